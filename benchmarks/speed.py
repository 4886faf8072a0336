"""Time the package beside R's quantreg, HiGHS and statsmodels. Needs Rscript."""

import os
import platform
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import arguments, rook, write_table
from benchmarks.rivals import fastest, run_highs, run_quantreg, run_statsmodels
from spreg_qr import (
    Panel_IVQR_FE,
    SpregQRWarning,
    fit_quantile,
    quantile_process,
    simulate_panel,
)

Row = dict[str, str]

_FIRST_FIT = """
import os, time
import spreg
from libpysal.weights import lat2W
w = lat2W(*[int(os.environ["SIDE"])] * 2)
w.transform = "r"
start = time.perf_counter()
import spreg_qr
s = spreg_qr.simulate_panel(w, 5, seed=1)
spreg_qr.Panel_IVQR_FE(s.y, s.x, w, time_effects=True)
print(time.perf_counter() - start)
"""
_PEAK_MEMORY = """
import re
from benchmarks.speed import default_fit, draw
default_fit(draw((250, 400), 10, 3))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def draw(lattice: tuple[int, int], periods: int, k: int) -> Any:
    options = {"rho": 0.2, "lam": 0.5, "beta": [1.0] * k, "time_effects": True}
    return simulate_panel(rook(*lattice), periods, seed=1, **options)


def default_fit(sample: Any, **options: Any) -> Panel_IVQR_FE:
    return Panel_IVQR_FE(sample.y, sample.x, sample.w, time_effects=True, **options)


def _time(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _row(work: str, measured: str, target: str, met: bool) -> Row:
    verdict = "met" if met else "**missed**"
    return {"Work": work, "Measured": measured, "Target": target, "": verdict}


def _python(code: str, **environment: str) -> float:
    command = [sys.executable, "-W", "ignore", "-c", code]
    return float(subprocess.check_output(command, env=os.environ | environment))


def solver_rows() -> list[Row]:
    rows = []
    for lattice, periods, target, repeats in [
        ((2, 23), 30, 12, 50),
        ((55, 55), 10, 35, 5),
        ((100, 100), 20, 35, 3),
    ]:
        s, n = draw(lattice, periods, 6), lattice[0] * lattice[1]
        (r,) = run_quantreg([np.c_[s.y, s.x]], n, repeats)
        seconds, fit = fastest(partial(fit_quantile, s.y, s.x, n, 0.5, True), repeats)
        np.testing.assert_allclose(fit.loss, r.loss, rtol=1e-7)
        ratio = r.seconds / seconds
        row = {
            "N x T": f"{n:,} x {periods}",
            "`fit_quantile`": _time(seconds),
            "`rq.fit.sfn`": _time(r.seconds),
            "Ratio": f"{ratio:.1f}",
            "Target": f"{target}, {'met' if ratio >= target else '**missed**'}",
        }
        for name, run in (("HiGHS", run_highs), ("statsmodels", run_statsmodels)):
            rival = run(s.y, s.x, n)
            row[name] = _time(rival.seconds) if rival else "-"
            if rival:
                np.testing.assert_allclose(rival.loss, fit.loss, rtol=1e-5)
        rows.append(row)
    return rows


def _step_one(sample: Any, grid: Any) -> list[Any]:
    """Return the three-step regression at each lambda: F (y, X, W y), and y(t-1)."""
    n = sample.w.n
    lag = sparse.block_diag([sample.w.sparse] * (len(sample.y) // n - 1))
    columns = np.c_[sample.y[n:], sample.x[n:], lag @ sample.y[n:]]
    return [np.c_[columns - lam * (lag @ columns), sample.y[:-n]] for lam in grid]


def county_rows() -> list[Row]:
    """3,025 x 10 is about the counties of the United States over a decade."""
    s = draw((55, 55), 10, 3)
    r = run_quantreg([np.c_[s.y, s.x]], 3025, 5)[0].seconds
    single, model = fastest(partial(default_fit, s), 5)
    taus = np.arange(1, 20) / 20
    process, _ = fastest(partial(quantile_process, model, taus, n_jobs=2), 3)

    three_step, fit = fastest(partial(default_fit, s, method="three_step"), 5)
    loop = run_quantreg(_step_one(s, fit.profile["lambda"]), 3025, 1)
    np.testing.assert_allclose(fit.profile["loss"], [t.loss for t in loop], rtol=1e-3)
    total = sum(timing.seconds for timing in loop)
    return [
        _row(
            "Default fit, 3,025 x 10",
            f"{_time(single)}: {single / r:.1f} `rq.fit.sfn` solves of {_time(r)}",
            "4 solves",
            single <= 4 * r,
        ),
        _row(
            "`three_step`, 199 points, 3,025 x 10",
            f"{_time(three_step)}: {total / three_step:.0f} x as fast as R's loop "
            f"({_time(total)})",
            "50 x",
            total >= 50 * three_step,
        ),
        _row(
            "19 quantiles, 3,025 x 10, `n_jobs=2`",
            f"{_time(process)}: {process / single:.1f} single fits",
            "10 fits",
            process <= 10 * single,
        ),
    ]


def scaling_rows() -> list[Row]:
    def seconds(lattice: tuple[int, int], periods: int) -> float:
        return fastest(partial(default_fit, draw(lattice, periods, 3)), 3)[0]

    small, large = seconds((100, 100), 10), seconds((250, 400), 10)
    wide, long = seconds((40, 50), 200), seconds((10, 20), 2000)
    peak = _python(_PEAK_MEMORY) * 1024 / 1e9
    return [
        _row(
            "Default fit, 100,000 x 10",
            f"{_time(large)}: {large / small:.1f} x 10,000 x 10 ({_time(small)})",
            "15 x",
            large <= 15 * small,
        ),
        _row("Its process's peak memory", f"{peak:.2f} GB", "2 GB", peak <= 2),
        _row(
            "Default fit, 200 x 2,000",
            f"{_time(long)}: {long / wide:.1f} x 2,000 x 200 ({_time(wide)})",
            "2 x",
            long <= 2 * wide,
        ),
    ]


def start_up_rows() -> list[Row]:
    """The larger panel also compiles the screening of units."""
    rows = []
    for side in (7, 24):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(_python, _FIRST_FIT, NUMBA_CACHE_DIR=cache, SIDE=str(side))
            first, later = run(), min(run() for _ in range(3))
        work = f"Import and first fit, {side**2} x 5, with compilation"
        rows += [
            _row(work, _time(first), "15 s", first <= 15),
            _row("The same in a later process", _time(later), "1 s", later <= 1),
        ]
    return rows


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = next(
        (x.split(": ")[1] for x in lines if "model name" in x), platform.machine()
    )
    query = 'cat(format(packageVersion("quantreg")))'
    quantreg = subprocess.check_output(["Rscript", "-e", query], text=True)
    packages = ", ".join(f"{p} {version(p)}" for p in ("numba", "scipy", "statsmodels"))
    return (
        f"Hardware: {os.cpu_count()} cores of an {cpu}. Python "
        f"{platform.python_version()}, {packages}, quantreg {quantreg}."
    )


def main() -> None:
    folder = arguments(__doc__, reps=None).parse_args().output
    warnings.simplefilter("ignore", SpregQRWarning)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
    default_fit(draw((7, 7), 5, 1))
    write_table(folder, "speed_solver", solver_rows())
    rows = [*county_rows(), *scaling_rows(), *start_up_rows()]
    write_table(folder, "speed_fits", rows, hardware())


if __name__ == "__main__":
    main()
