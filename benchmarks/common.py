"""The designs, the command line and the table writer that the studies share."""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from libpysal.weights import KNN, W, lat2W
from scipy import stats
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spreg_qr import Panel_IVQR_FE, SpregQRWarning, simulate_panel

RESULTS = Path(__file__).parents[1] / "docs" / "results"
Z_90 = stats.norm.ppf(0.95)
DEMAND = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"

ERRORS: dict[str, dict[str, Any]] = {
    "normal": {},
    "t(3)": {"errors": "t3"},
    "Cauchy": {"errors": "cauchy"},
    "heteroskedastic": {"hetero_unit": 0.5},
    "AR(1)": {"error_ar": 0.8, "x_ar": 0.8},
    "varying": {
        "rho": lambda tau: 0.4 + 0.4 * (tau - 0.5),
        "beta": lambda tau: 1 + 0.5 * (tau - 0.5),
        "x_law": stats.uniform(0, 4),
    },
}
PARAMETERS = {"lag": {"rho": 0.4}, "sarar": {"rho": 0.2, "lam": 0.5}}


@cache
def rook(rows: int, columns: int | None = None) -> W:
    w = lat2W(rows, columns or rows)
    w.transform = "r"
    return w


@cache
def knn(side: int) -> W:
    """Return the five nearest neighbours of ``side ** 2`` points in a square."""
    w = KNN.from_array(np.random.default_rng(0).random((side**2, 2)), k=5)
    w.transform = "r"
    return w


@dataclass(frozen=True)
class Design:
    """A panel with unit and period effects, and the model fitted to it."""

    model: str
    weights: str
    errors: str
    tau: float = 0.5
    side: int = 14
    periods: int = 10

    @property
    def labels(self) -> dict[str, str]:
        labels = {"Model": self.model, "Weights": self.weights, "Errors": self.errors}
        return labels | {"tau": f"{self.tau:g}"}

    def draw(self, seed: Any, **changes: Any) -> Any:
        w = {"rook": rook, "knn": knn}[self.weights](self.side)
        options = PARAMETERS[self.model] | ERRORS[self.errors] | changes
        return simulate_panel(w, self.periods, time_effects=True, seed=seed, **options)

    def fit(self, sample: Any, **options: Any) -> Panel_IVQR_FE:
        options = {"model": self.model, "time_effects": True, "m": sample.m} | options
        return Panel_IVQR_FE(sample.y, sample.x, sample.w, self.tau, **options)


@cache
def eigenvalues(design: Design) -> Any:
    return np.linalg.eigvals(design.draw(0).w.full()[0])


def arguments(description: str | None, reps: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=RESULTS, help="where to write")
    if reps is not None:
        parser.add_argument("--reps", type=int, default=reps, help="samples in a cell")
        parser.add_argument("--jobs", type=int, default=-1, help="cores; -1 for all")
    return parser


def repeat(
    task: Callable[[np.random.Generator], Mapping[str, Any]],
    label: object,
    options: argparse.Namespace,
) -> pd.DataFrame:
    """Return a row for each replication. A cell's label alone sets its seeds."""
    seeds = np.random.SeedSequence(list(str(label).encode())).spawn(options.reps)
    chunks = [seeds[i : i + 10] for i in range(0, len(seeds), 10)]
    pool = Parallel(options.jobs, return_as="generator")
    results = pool(delayed(_run)(task, chunk) for chunk in chunks)
    bar = tqdm(results, str(label), len(chunks), leave=False, disable=None)
    return pd.DataFrame([row for rows in bar for row in rows])


def _run(task: Callable[..., Any], seeds: list[np.random.SeedSequence]) -> list[Any]:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", SpregQRWarning)
        return [task(np.random.default_rng(seed)) for seed in seeds]


def flagged(value: float, low: float, high: float) -> str:
    """Format a rate, in bold if it is outside its target."""
    return f"{value:.3f}" if low <= value <= high else f"**{value:.3f}**"


def write_table(
    folder: Path, name: str, rows: Sequence[Mapping[str, Any]], note: str = ""
) -> None:
    """Write rows as a Markdown table, and print it."""
    frame = pd.DataFrame(rows).fillna("")
    lines = [list(frame), ["---"] * frame.shape[1], *frame.astype(str).to_numpy()]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    text += f"\n{note}\n" * bool(note)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(name, text, sep="\n", flush=True)
