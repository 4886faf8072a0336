"""Bias and RMSE of the default estimator on the paper's designs."""

import argparse
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.common import estimates, knn, named_truth, repeat, rook, run, summarised
from spreg_qr import Panel_IVQR_FE, simulate_panel


def _islands() -> Any:
    links = rook(14).full()[0] > 0
    links[::10] = links[:, ::10] = False
    return links / np.maximum(links.sum(1, keepdims=True), 1)


def _designs() -> dict[str, dict[str, Any]]:
    w = rook(14)
    return {
        "The paper's first": {"w": w, "rho": 0.2, "lam": 0.5},
        "The paper's second": {"w": w, "rho": 0.5, "lam": 0.2},
        "Negative": {"w": w, "rho": -0.5, "lam": -0.2},
        "M is knn": {"w": w, "m": knn(14), "rho": 0.2, "lam": 0.5},
        "W = M is knn": {"w": knn(14), "rho": 0.2, "lam": 0.5},
        "Binary weights": {"w": 1.0 * (w.full()[0] > 0), "rho": 0.05, "lam": 0.125},
        "20 islands": {"w": _islands(), "rho": 0.2, "lam": 0.5},
    }


def _default_fit(design: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    s = simulate_panel(time_effects=True, seed=rng, **{"t": 10} | design)
    model = Panel_IVQR_FE(s.y, s.x, s.w, m=s.m, time_effects=True)
    return estimates(model, named_truth(s, 0.5))


def accuracy_table(options: argparse.Namespace) -> list[dict[str, str]]:
    return [
        {"Design": name, "True rho, lambda": f"{design['rho']}, {design['lam']}"}
        | summarised(repeat(partial(_default_fit, design), name, options))
        for name, design in _designs().items()
    ]


def small_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for errors, (rho, lam) in product(("normal", "cauchy"), ((0.2, 0.5), (0.5, 0.2))):
        design = {"w": rook(7), "t": 5, "rho": rho, "lam": lam, "errors": errors}
        labels = {"Errors": errors, "True rho, lambda": f"{rho}, {lam}"}
        found = repeat(partial(_default_fit, design), (errors, rho), options)
        rows.append(labels | summarised(found))
    return rows


if __name__ == "__main__":
    run(
        __doc__,
        {"accuracy": (accuracy_table, 200), "accuracy_small": (small_table, 300)},
    )
