"""The search's S against the least S on a grid of step 0.01 over the whole range."""

import argparse
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import DEMAND, Design, arguments, knn, repeat, write_table
from spreg_qr import Panel_IVQR_FE, datasets

_STEPS = np.linspace(-1, 1, 199)
_SMALL = {"side": 7, "periods": 5}
_SCREENED = {"side": 24, "periods": 5}
# Tighter than the search's own, which also turns the screening of units off.
_TOLERANCE = 1e-4

# Each entry: the design, what differs from it, and its share of --reps.
CASES: dict[str, tuple[Design, dict[str, Any], float]] = {
    "M = W, two minima, 49 x 5": (
        Design("sarar", "rook", "normal", **_SMALL),
        {"rho": 0.7, "lam": -0.2, "beta": 0.3},
        1,
    ),
    "The paper's design, 49 x 5": (
        Design("sarar", "rook", "normal", 0.25, **_SMALL),
        {},
        1,
    ),
    "Cauchy errors, 49 x 5": (Design("sarar", "rook", "Cauchy", **_SMALL), {}, 1),
    "Weak instruments, 49 x 5": (
        Design("sarar", "knn", "normal", 0.75, **_SMALL),
        {"beta": 0.05},
        1,
    ),
    "M is not W, strong x, 49 x 5": (
        Design("sarar", "rook", "t(3)", **_SMALL),
        {"m": knn(7), "beta": 20},
        1,
    ),
    "Lag model, Cauchy errors, 49 x 5": (
        Design("lag", "rook", "Cauchy", **_SMALL),
        {},
        1,
    ),
    "Cauchy errors, 196 x 10": (Design("sarar", "rook", "Cauchy"), {}, 0.2),
    "M = W, two minima, 625 x 10": (
        Design("sarar", "rook", "normal", side=25),
        {"rho": 0.7, "lam": -0.2, "beta": 0.1},
        0.1,
    ),
    "Screened, two minima, 576 x 5": (
        Design("sarar", "rook", "normal", **_SCREENED),
        {"rho": 0.7, "lam": -0.2, "beta": 0.1},
        0.2,
    ),
    "Screened, Cauchy errors, 576 x 5": (
        Design("sarar", "rook", "Cauchy", 0.25, **_SCREENED),
        {},
        0.2,
    ),
}


def excess(model: Panel_IVQR_FE) -> dict[str, float]:
    """Return how far S at the estimate lies above the grid's least."""
    moments, point = model._fit.problem.moments, model._fit.estimate.point
    grid = np.array(list(product(_STEPS, repeat=len(point)))) * moments.space.limits
    found = moments.evaluate(np.vstack([point, grid]), model.tau, _TOLERANCE)
    squares = (found.iid**2).sum(1)
    return {"excess": squares[0] - squares[1:].min(), "points": len(model.profile)}


def _simulated(
    design: Design, changes: dict[str, Any], rng: np.random.Generator
) -> dict[str, float]:
    return excess(design.fit(design.draw(rng, **changes)))


def _cigarettes() -> pd.DataFrame:
    cigar = datasets.load_cigarettes()
    fit = partial(
        Panel_IVQR_FE.from_formula, DEMAND, cigar.data, cigar.w, "state", "year"
    )
    cells = product((0.25, 0.5, 0.75), (True, False))
    return pd.DataFrame(excess(fit(tau, time_effects=both)) for tau, both in cells)


def main() -> None:
    options = arguments(__doc__, reps=60).parse_args()
    found = {}
    for name, (design, changes, share) in CASES.items():
        reps = max(1, round(share * options.reps))
        fewer = argparse.Namespace(reps=reps, jobs=options.jobs)
        found[name] = repeat(partial(_simulated, design, changes), name, fewer)
    found["Cigarettes, 3 quantiles x 2 sets of effects"] = _cigarettes()
    found["All"] = pd.concat(found.values())
    rows = [
        {
            "Panels": name,
            "Count": len(runs),
            "Within 1": int((runs["excess"] <= 1).sum()),
            "Largest excess": f"{runs['excess'].max():.2f}",
            "Median solves": int(runs["points"].median()),
        }
        for name, runs in found.items()
    ]
    write_table(options.output, "search", rows)


if __name__ == "__main__":
    main()
