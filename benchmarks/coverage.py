"""Coverage of intervals and sets, and the size and power of the tests."""

import argparse
from functools import partial

import numpy as np

from benchmarks.common import (
    Z_90,
    Design,
    eigenvalues,
    estimates,
    named_truth,
    repeat,
    run,
    says,
    summarised,
)
from spreg_qr import quantile_process

LEVEL = 0.9
REGIONAL = {"side": 10, "periods": 5}

WALD = [
    Design("lag", "rook", "normal", 0.25),
    Design("lag", "knn", "t(3)", 0.5),
    Design("lag", "rook", "heteroskedastic", 0.5),
    Design("lag", "knn", "AR(1)", 0.75),
    Design("lag", "rook", "varying", 0.25),
    Design("lag", "knn", "varying", 0.5),
    Design("sarar", "rook", "normal", 0.5),
    Design("sarar", "knn", "normal", 0.75),
    Design("sarar", "knn", "t(3)", 0.25),
    Design("sarar", "rook", "heteroskedastic", 0.75),
    Design("sarar", "rook", "AR(1)", 0.5),
    Design("sarar", "knn", "varying", 0.75),
    Design("lag", "knn", "persistent", 0.25, **REGIONAL),
    Design("sarar", "knn", "persistent", 0.5, **REGIONAL),
    Design("lag", "knn", "persistent", 0.5, side=20),
]
SMALL = [
    Design(model, weights, errors, tau, side=7, periods=5)
    for model, weights, errors, tau in [
        ("lag", "rook", "normal", 0.75),
        ("lag", "knn", "Cauchy", 0.5),
        ("lag", "rook", "varying", 0.25),
        ("sarar", "rook", "normal", 0.5),
        ("sarar", "rook", "Cauchy", 0.5),
        ("sarar", "knn", "Cauchy", 0.25),
        ("sarar", "knn", "t(3)", 0.75),
        ("sarar", "rook", "heteroskedastic", 0.25),
        ("sarar", "knn", "AR(1)", 0.5),
    ]
]
QUARTILES, DECILES = (0.25, 0.5, 0.75), tuple(k / 10 for k in range(1, 10))
CONSTANCY = [
    (Design("lag", "rook", "normal"), QUARTILES),
    (Design("lag", "knn", "AR(1)"), QUARTILES),
    (Design("lag", "knn", "t(3)"), DECILES),
    (Design("sarar", "rook", "normal"), QUARTILES),
    (Design("sarar", "knn", "heteroskedastic"), QUARTILES),
    (Design("lag", "knn", "persistent", **REGIONAL), QUARTILES),
    (Design("sarar", "knn", "persistent", **REGIONAL), QUARTILES),
    (Design("lag", "rook", "varying"), QUARTILES),
]


def covered(design: Design, rng: np.random.Generator) -> dict[str, bool]:
    """Return whether each interval holds its truth, and the tests' verdicts."""
    sample = design.draw(rng)
    model, truth = design.fit(sample), named_truth(sample, design.tau)
    found, beta, rho = estimates(model, truth), truth["beta"], truth["rho"]
    direct = beta * np.mean(1 / (1 - rho * eigenvalues(design))).real
    impacts, total = model.impacts().iloc[0], beta / (1 - rho)
    for name, true in {
        "direct": direct,
        "indirect": total - direct,
        "total": total,
    }.items():
        found |= {name: impacts[name] - true, f"{name} se": impacts[f"{name}_se"]}
    inside = {
        n: abs(v) <= Z_90 * found[f"{n} se"]
        for n, v in found.items()
        if f"{n} se" in found
    }
    return inside | {
        "robust set": model.confidence_set(LEVEL).contains(
            rho=rho, lam=truth["lambda"]
        ),
        "over-id": model.overid.prob < 0.05,
        "sent to the set": says(model, "Report confidence_set()"),
    }


def _rates(
    design: Design, names: list[str], options: argparse.Namespace
) -> dict[str, str]:
    rates = repeat(partial(covered, design), design, options).mean()
    return design.labels | {n: f"{rates[n]:.2f}" if n in rates else "" for n in names}


def wald_table(options: argparse.Namespace) -> list[dict[str, str]]:
    names = ["beta", "rho", "lambda", "direct", "indirect", "total", "robust set"]
    return [_rates(design, [*names, "over-id"], options) for design in WALD]


def small_table(options: argparse.Namespace) -> list[dict[str, str]]:
    names = ["rho", "lambda", "robust set", "sent to the set"]
    return [_rates(design, names, options) for design in SMALL]


def rejected(
    design: Design, taus: tuple[float, ...], rng: np.random.Generator
) -> dict[str, bool]:
    process = quantile_process(design.fit(design.draw(rng)), taus)
    rejects = process.test_constant()["prob"] < 0.05
    names = {"var_1": "beta", "W_dep_var": "rho", "lambda": "lambda", "joint": "joint"}
    return {name: rejects[row] for row, name in names.items() if row in rejects}


def constancy_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for design, taus in CONSTANCY:
        rates = repeat(partial(rejected, design, taus), (design, taus), options).mean()
        labels = design.labels | {
            "tau": "quartiles" if taus == QUARTILES else "deciles"
        }
        labels["Rate"] = "power" if design.errors == "varying" else "size"
        names = "beta", "rho", "lambda", "joint"
        rows.append(
            labels | {n: f"{rates[n]:.3f}" if n in rates else "" for n in names}
        )
    return rows


def _pooled(
    design: Design, common: str | None, rng: np.random.Generator
) -> dict[str, float]:
    sample = design.draw(rng)
    model = design.fit(sample, common=common)
    return estimates(model, named_truth(sample, design.tau))


def common_table(options: argparse.Namespace) -> list[dict[str, str]]:
    design = Design("sarar", "knn", "normal", 0.25, side=10)
    return [
        {"`common`": str(common)}
        | summarised(repeat(partial(_pooled, design, common), design, options))
        for common in (None, "lambda", "both")
    ]


def _overid(
    model: str, rho: float, lam: float, rng: np.random.Generator
) -> dict[str, bool]:
    design = Design("lag", "rook", "normal")
    return {
        "rate": design.fit(
            design.draw(rng, rho=rho, lam=lam), model=model, pilot=False
        ).overid.prob
        < 0.05
    }


def overid_table(options: argparse.Namespace) -> list[dict[str, str]]:
    cases = [
        ("lag", 0.4, 0.2),
        ("lag", 0.4, 0.4),
        ("error", 0, 0.4),
        ("error", 0.2, 0.4),
    ]
    rows = []
    for model, rho, lam in cases:
        found = repeat(partial(_overid, model, rho, lam), (model, rho, lam), options)
        labels = {"Model fitted": model, "True rho, lambda": f"{rho}, {lam}"}
        rows.append(labels | {"Rejected": f"{found['rate'].mean():.3f}"})
    return rows


TABLES = {
    "coverage_wald": (wald_table, 150),
    "coverage_small": (small_table, 100),
    "coverage_constancy": (constancy_table, 100),
    "coverage_common": (common_table, 100),
    "coverage_overid": (overid_table, 200),
}

if __name__ == "__main__":
    run(__doc__, TABLES)
