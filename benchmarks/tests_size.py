"""The size of the rank-score tests for a lag and an error, and of the Wald tests."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import Design, arguments, repeat, write_table
from spreg_qr import Panel_IVQR_FE, quantile_process

SMALL = {"side": 7, "periods": 5}
DESIGNS = [
    Design("lag", "rook", "normal", 0.5, **SMALL),
    Design("lag", "knn", "Cauchy", 0.25, **SMALL),
    Design("lag", "knn", "t(3)", 0.75),
    Design("lag", "rook", "heteroskedastic", 0.25),
    Design("lag", "knn", "AR(1)", 0.5),
]
LOCAL = 4.0
"""A local value of rho or lambda is this over the root of N T."""
SLOPES = [1.0, -0.5]


def dependence(design: Design, rng: np.random.Generator) -> dict[str, float]:
    def tests(rho: float, lam: float) -> Any:
        sample = design.draw(rng, rho=rho, lam=lam, beta=SLOPES)
        return design.fit(
            sample, model="nonspatial", pilot=False
        ).specification_tests()["prob"]

    local = LOCAL / np.sqrt(design.side**2 * design.periods)
    null, with_error, with_lag = tests(0, 0), tests(0, local), tests(local, 0)
    lag, error = "Lag, robust to error", "Error, robust to lag"
    return {
        **null,
        f"{lag}, local lambda": with_error[lag],
        f"{error}, local rho": with_lag[error],
        f"Power: {lag.lower()}, local rho": with_lag[lag],
        f"Power: {error.lower()}, local lambda": with_error[error],
    }


def wald(design: Design, rng: np.random.Generator) -> dict[str, float]:
    def durbin(sample: Any) -> Panel_IVQR_FE:
        return design.fit(sample, slx_lags=1, name_x=["a", "b"], pilot=False)

    lag = durbin(design.draw(rng, beta=SLOPES))
    error = durbin(design.draw(rng, rho=0.0, lam=0.4, beta=SLOPES))
    process = quantile_process(lag, [0.25, 0.75])
    return {
        "One restriction": lag.wald_test("a + b = 0.5").prob,
        "Three restrictions": lag.wald_test("a = 1, b = -0.5, rho = 0.4").prob,
        "Slopes across quantiles": process.wald_test(
            "a[0.25] = a[0.75], b[0.25] = b[0.75]"
        ).prob,
        "rho across quantiles": process.wald_test("rho[0.25] = rho[0.75]").prob,
        "Durbin terms": lag.specification_tests().loc["Durbin terms", "prob"],
        "Common factor": error.specification_tests().loc["Common factor", "prob"],
    }


def main() -> None:
    options = arguments(__doc__, reps=300).parse_args()
    columns: dict[str, dict[str, str]] = {}
    for design in DESIGNS:
        name = (
            f"{design.side**2} x {design.periods}, {design.weights}, {design.errors}, "
            f"tau {design.tau:g}"
        )
        for task in (dependence, wald):
            found = repeat(partial(task, design), (task.__name__, design), options)
            for test, rate in (found < 0.05).mean().items():
                cell = f"{rate:.3f}"
                columns.setdefault(test, {})[name] = cell
    write_table(
        options.output,
        "tests_size",
        [{"Test": test, **cells} for test, cells in columns.items()],
        f"Rejection rates at 5% in {options.reps} samples, with two regressors and "
        f"both effects. A local "
        f"value is {LOCAL:g} / sqrt(N T). The Wald tests are in a Durbin lag model, on "
        "data with rho = 0.4; for the common factor, with lambda = 0.4.",
    )


if __name__ == "__main__":
    main()
