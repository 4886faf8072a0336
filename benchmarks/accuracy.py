"""Bias and RMSE of the default estimator, and of the jackknife in short panels."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Z_90, Design, arguments, knn, repeat, rook, write_table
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


def _errors(model: Panel_IVQR_FE, sample: Any) -> dict[str, float]:
    errors = model.betas.ravel() - list(sample.truth(model.tau).values())[: model.k]
    return dict(zip(("beta", "rho", "lambda"), errors, strict=False))


def _cells(errors: pd.DataFrame) -> dict[str, str]:
    return {
        name: f"{column.mean():.3f} / {np.sqrt((column**2).mean()):.3f}"
        for name, column in errors.items()
    }


def _default_fit(design: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    s = simulate_panel(t=10, time_effects=True, seed=rng, **design)
    return _errors(Panel_IVQR_FE(s.y, s.x, s.w, m=s.m, time_effects=True), s)


def accuracy_table(options: argparse.Namespace) -> list[dict[str, str]]:
    return [
        {"Design": name, "True rho, lambda": f"{design['rho']}, {design['lam']}"}
        | _cells(repeat(partial(_default_fit, design), name, options))
        for name, design in _designs().items()
    ]


def _short_fit(
    design: Design, correction: str | None, rng: np.random.Generator
) -> dict[str, float]:
    sample = design.draw(rng)
    model = design.fit(sample, bias_correction=correction)
    errors = _errors(model, sample)
    inside = np.abs(list(errors.values())) <= Z_90 * model.std_err
    return errors | {"beta covered": inside[0], "rho covered": inside[1]}


def jackknife_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for periods in (6, 10, 30):
        design = Design("lag", "rook", "varying", 0.25, periods=periods)
        for correction in (None, "jackknife"):
            found = repeat(partial(_short_fit, design, correction), design, options)
            rates = found[["beta covered", "rho covered"]].mean()
            rows.append(
                {"T": str(periods), "Correction": correction or "none"}
                | _cells(found[["beta", "rho"]])
                | {"90% coverage": " / ".join(f"{rate:.3f}" for rate in rates)}
            )
    return rows


def main() -> None:
    options = arguments(__doc__, reps=1000).parse_args()
    note = f"Bias / RMSE over {options.reps:,} replications in each row."
    write_table(options.output, "accuracy", accuracy_table(options), note)
    note += " Coverage is that of beta / rho."
    write_table(options.output, "jackknife", jackknife_table(options), note)


if __name__ == "__main__":
    main()
