"""Thousands of units and few periods: the unit effects' bias, and its cures."""

import argparse
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.common import (
    Design,
    estimates,
    named_truth,
    repeat,
    rook,
    run,
    says,
    summarised,
)
from spreg_qr import Panel_IVQR_FE, simulate_panel

CELLS = [(5, 0.25), (10, 0.1), (10, 0.75), (20, 0.9)]
_VARYING = {"rho": lambda tau: 0.4 + 0.2 * (tau - 0.5), "x_law": stats.uniform(0, 3)}
_SCALE = _VARYING | {"hetero_x": 0.5}
LAWS: dict[str, dict[str, Any]] = {
    "normal": _SCALE,
    "logistic": _SCALE | {"errors": stats.logistic()},
    "t(3)": _SCALE | {"errors": "t3"},
    "chi2(3)": _SCALE | {"errors": stats.chi2(3)},
    "kink": _VARYING | {"beta": lambda tau: 1 + 2 * np.maximum(tau - 0.5, 0)},
    "constant": {"rho": 0.4, "x_law": stats.uniform(0, 3)},
}


def _county(
    law: str,
    model: str,
    periods: int,
    tau: float,
    correction: str | None,
    side: int,
    rng: np.random.Generator,
) -> dict[str, float]:
    lam = 0.2 * (model == "sarar")
    s = simulate_panel(
        rook(side), periods, lam=lam, time_effects=True, seed=rng, **LAWS[law]
    )
    fit = Panel_IVQR_FE(
        s.y,
        s.x,
        s.w,
        tau,
        model=model,
        time_effects=True,
        bias_correction=correction,
        spat_impacts=None,
    )
    return estimates(fit, named_truth(s, tau)) | {"warned": says(fit, "probably bias")}


def _rows(
    laws: list[str],
    models: list[str],
    corrections: list[str | None],
    options: argparse.Namespace,
) -> list[dict[str, str]]:
    rows = []
    for law, model, (periods, tau), correction in product(
        laws, models, CELLS, corrections
    ):
        case = law, model, periods, tau
        found = repeat(partial(_county, *case, correction, 55), case, options)
        labels = {"Design": law, "Model": model, "T, tau": f"{periods}, {tau}"}
        labels |= {
            "Correction": correction or "none",
            "Warned": f"{found['warned'].mean():.0%}",
        }
        rows.append(labels | summarised(found))
    return rows


def _smaller(
    design: Design, correction: str | None, rng: np.random.Generator
) -> dict[str, float]:
    sample = design.draw(rng)
    return estimates(
        design.fit(sample, bias_correction=correction), named_truth(sample, design.tau)
    )


def corrections_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for periods, correction in product((6, 10), (None, "rank", "jackknife")):
        design = Design("lag", "rook", "varying", 0.25, periods=periods)
        found = repeat(partial(_smaller, design, correction), design, options)
        rows.append(
            {"T": str(periods), "Correction": correction or "none"} | summarised(found)
        )
    return rows


def middling_table(options: argparse.Namespace) -> list[dict[str, str]]:
    """484 units and 12 periods, where the order is 1, and skewed errors."""
    rows = []
    for tau, correction in product((0.25, 0.75), (None, "auto")):
        task = partial(_county, "chi2(3)", "lag", 12, tau, correction, 22)
        labels = {"tau": str(tau), "Correction": correction or "none"}
        rows.append(labels | summarised(repeat(task, tau, options)))
    return rows


TABLES = {
    "short_default": (
        partial(_rows, ["normal", "logistic"], ["lag"], ["auto"]),
        60,
    ),
    "short_sarar": (partial(_rows, ["normal"], ["sarar"], ["auto"]), 40),
    "short_uncorrected": (partial(_rows, ["normal"], ["lag"], [None]), 30),
    "short_other_laws": (
        partial(_rows, ["t(3)", "chi2(3)", "kink"], ["lag"], ["auto"]),
        60,
    ),
    "short_cost": (partial(_rows, ["constant"], ["lag"], [None, "auto"]), 40),
    "short_484": (middling_table, 150),
    "short_196": (corrections_table, 100),
}

if __name__ == "__main__":
    run(__doc__, TABLES)
