"""One stage's estimate against the basin's mean from exact solves on a full grid."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.common import Design, knn, repeat, run, says
from spreg_qr import Panel_IVQR_FE

_SMALL = {"side": 7, "periods": 5}
_LARGE = {"side": 30, "periods": 5}
# Tighter than the search's own, so that each point starts from a linear programme,
# and corrected scores are solved to a tenth of the usual error.
_TOLERANCE = 1e-4
_POINTS = {1: (199, 151), 2: (25, 20, 48)}
"""For one and two parameters, the points on an axis of each grid in turn."""

# Each entry: the design, what differs from it, and its share of the samples.
CASES: dict[str, tuple[Design, dict[str, Any], float]] = {
    "The paper's design, 49 x 5": (
        Design("sarar", "rook", "normal", 0.25, **_SMALL),
        {},
        1,
    ),
    "Cauchy errors, 49 x 5": (Design("sarar", "rook", "Cauchy", **_SMALL), {}, 1),
    "M is not W, strong x, 49 x 5": (
        Design("sarar", "rook", "t(3)", **_SMALL),
        {"m": knn(7), "beta": 20},
        1,
    ),
    "Lag, eight persistent regressors, 100 x 5": (
        Design("lag", "knn", "persistent", side=10, periods=5),
        {},
        1,
    ),
    "Lag, 900 x 5": (Design("lag", "knn", "t(3)", 0.25, **_LARGE), {}, 1),
    "Lag, eight persistent regressors, 900 x 5": (
        Design("lag", "knn", "persistent", **_LARGE),
        {},
        1,
    ),
    "Lag, Cauchy errors, 900 x 5": (Design("lag", "rook", "Cauchy", **_LARGE), {}, 0.5),
    "SARAR, 900 x 5": (Design("sarar", "rook", "normal", 0.25, **_LARGE), {}, 0.75),
    "Lag, 3,025 x 10": (Design("lag", "rook", "varying", 0.75, side=55), {}, 0.25),
    "SARAR, 3,025 x 10": (Design("sarar", "rook", "normal", side=55), {}, 0.1),
}


def _exact_mean(model: Panel_IVQR_FE) -> Any:
    """Find the basin on a grid over the whole range, then close in on it."""
    moments = model._fit.problem.moments
    limits = moments.space.limits
    low, high = -limits, limits
    for count in _POINTS[len(limits)]:
        steps = (high - low) / count
        axes = low + (np.arange(count)[:, None] + 0.5) * steps
        grid = np.stack(np.meshgrid(*axes.T, indexing="ij"), -1)
        found = moments.evaluate(grid.reshape(-1, len(limits)), model.tau, _TOLERANCE)
        s = np.square(found.iid).sum(1).reshape(grid.shape[:-1])
        rise = (s - s.min()) / max(1, s.min() / max(moments.n_overidentifying, 1))
        labels = ndimage.label(rise < 12, np.ones((3,) * rise.ndim))[0]
        inside = labels == labels.flat[rise.argmin()]
        low = np.maximum(grid[inside].min(0) - 1.5 * steps, -limits)
        high = np.minimum(grid[inside].max(0) + 1.5 * steps, limits)
    mean = np.average(grid[inside], axis=0, weights=np.exp(-rise[inside] / 2))
    if rise.flat[np.square(grid - mean).sum(-1).argmin()] <= 6:
        return mean
    core = grid[inside & (rise <= 6)]
    return core[np.square(core - mean).sum(1).argmin()]


def _gap(
    design: Design, changes: dict[str, Any], rng: np.random.Generator
) -> dict[str, float]:
    model = design.fit(design.draw(rng, **changes), spat_impacts=None, pilot=False)
    exact = _exact_mean(model)
    gaps = (model.betas[-len(exact) :, 0] - exact) / model.std_err[-len(exact) :]
    silent = not says(model, "confidence_set()") and not says(model, "second solution")
    return {"gap": np.abs(gaps).max(), "points": len(model.profile), "silent": silent}


def search_table(options: argparse.Namespace) -> list[dict[str, str]]:
    found = {}
    for name, (design, changes, share) in CASES.items():
        fewer = argparse.Namespace(
            reps=max(1, round(share * options.reps)), jobs=options.jobs
        )
        found[name] = repeat(partial(_gap, design, changes), name, fewer)
    found["All"] = pd.concat(found.values())
    return [
        {
            "Panels": name,
            "Count": str(len(runs)),
            "Within 0.2": str((runs["gap"] <= 0.2).sum()),
            "Beyond, with no warning": str(
                ((runs["gap"] > 0.2) & runs["silent"]).sum()
            ),
            "Median gap": f"{runs['gap'].median():.2f}",
            "Largest gap": f"{runs['gap'].max():.2f}",
            "Median points": f"{runs['points'].median():.0f}",
        }
        for name, runs in found.items()
    ]


if __name__ == "__main__":
    run(__doc__, {"search": (search_table, 40)})
