"""Standard errors where they are hardest: own slopes, few treated units, regions."""

import argparse
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.common import (
    Design,
    coverage,
    estimates,
    knn,
    named_truth,
    repeat,
    rook,
    run,
    summarised,
)
from spreg_qr import Panel_IVQR_FE, simulate_panel


def _spread(w: Any, parameter: float, values: Any) -> Any:
    """Return (I - parameter W)^-1 times each row of T x N values."""
    return spsolve(sparse.eye(w.n, format="csc") - parameter * w.sparse, values.T).T


def _own_slopes(options: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    w, lam = knn(14), 0.3 * (options["model"] == "sarar")
    x = 0.6 * rng.normal(size=(8, w.n)).cumsum(0)
    e = rng.normal(size=x.shape) + 0.7 * rng.normal(size=w.n) * (
        x - lam * x @ w.sparse.T
    )
    y = _spread(w, 0.4, 2 * x + _spread(w, lam, e))
    model = Panel_IVQR_FE(
        y.T,
        x.T,
        w,
        time_effects=True,
        seed=rng,
        spat_impacts=None,
        pilot=False,
        **options,
    )
    return estimates(model, {"beta": 2, "rho": 0.4, "lambda": lam})


def bootstrap_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for model in ("lag", "sarar"):
        for name, chosen in {
            "clustered": {},
            "bootstrap": {"robust": "bootstrap"},
            "`qml`": {"method": "qml"},
        }.items():
            found = repeat(
                partial(_own_slopes, {"model": model} | chosen), model, options
            )
            cells = {
                n: f"{found[f'{n} se'].mean() / found[n].std():.2f} / "
                f"{coverage(found, n):.2f}"
                for n in ("beta", "rho", "lambda")
                if n in found
            }
            rows.append({"Model": model, "Errors": name} | cells)
    return rows


def _small(design: Design, method: str, rng: np.random.Generator) -> dict[str, float]:
    sample = design.draw(rng)
    model = design.fit(sample, method=method, seed=sample.seed, pilot=False)
    return estimates(model, named_truth(sample, design.tau))


def methods_table(options: argparse.Namespace) -> list[dict[str, str]]:
    designs = [
        Design("lag", "rook", law, side=7, periods=5) for law in ("normal", "Cauchy")
    ]
    return [
        design.labels
        | {"Method": f"`{method}`"}
        | summarised(repeat(partial(_small, design, method), design, options))
        for design in [*designs, Design("lag", "knn", "persistent", side=14, periods=5)]
        for method in ("score", "qml", "three_step")
    ]


def _treated(count: int, rng: np.random.Generator) -> dict[str, float]:
    s = simulate_panel(rook(8), 8, rho=0.4, beta=[2, -1], seed=rng)
    dummy = np.outer(np.arange(8) > 3, rng.permutation(64) < count).ravel()
    model = Panel_IVQR_FE(
        s.y, np.c_[s.x, dummy], s.w, model="lag", time_effects=True, pilot=False
    )
    return {
        "size": model.output["prob"][2] < 0.05,
        "effective": model.effective_clusters.iloc[2],
    }


def treated_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for count in (1, 2, 3, 6, 24):
        size, effective = repeat(partial(_treated, count), count, options).mean()
        rows.append(
            {
                "Treated units": str(count),
                "Effective clusters": f"{effective:.1f}",
                "Size": f"{size:.3f}",
            }
        )
    return rows


def _regions(model: str, clustered: bool, rng: np.random.Generator) -> dict[str, float]:
    w, lam = rook(20, 40), 0.3 * (model == "sarar")
    row, column = np.divmod(np.arange(w.n), 40)
    region = row // 4 * 8 + column // 5
    shocks = rng.normal(size=(2, 6, 40))[..., region]
    x, e = (rng.normal(size=shocks.shape) + shocks) / np.sqrt(2)
    y = _spread(w, 0.4, x + _spread(w, lam, e))
    fit = Panel_IVQR_FE(
        y.T,
        x.T,
        w,
        model=model,
        time_effects=True,
        cluster=region if clustered else None,
        pilot=False,
        spat_impacts=None,
    )
    return estimates(fit, {"beta": 1, "rho": 0.4, "lambda": lam})


def regions_table(options: argparse.Namespace) -> list[dict[str, str]]:
    return [
        {"Model": model, "Clusters": "regions" if clustered else "units"}
        | summarised(repeat(partial(_regions, model, clustered), model, options))
        for model, clustered in [("lag", False), ("lag", True), ("sarar", True)]
    ]


TABLES = {
    "errors_bootstrap": (bootstrap_table, 200),
    "errors_methods": (methods_table, 250),
    "errors_treated": (treated_table, 400),
    "errors_regions": (regions_table, 300),
}

if __name__ == "__main__":
    run(__doc__, TABLES)
