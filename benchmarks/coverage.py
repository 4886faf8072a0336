"""Coverage of intervals and sets, and the size and power of the tests."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import (
    Z_90,
    Design,
    arguments,
    eigenvalues,
    flagged,
    repeat,
    write_table,
)
from spreg_qr import quantile_process

LEVEL = 0.9
COVERAGE, SIZE = (0.86, 0.94), (0.02, 0.09)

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
    (Design("lag", "rook", "varying"), QUARTILES),
]
QML = [Design("lag", "rook", law, side=7, periods=5) for law in ("Cauchy", "normal")]


def covered(design: Design, rng: np.random.Generator, **options: Any) -> dict[str, Any]:
    """Return whether each interval holds its truth, and the tests' verdicts."""
    sample = design.draw(rng)
    model, (beta, rho, lam) = (
        design.fit(sample, **options),
        sample.truth(design.tau).values(),
    )
    direct, total = (
        beta * np.mean(1 / (1 - rho * eigenvalues(design))).real,
        beta / (1 - rho),
    )
    impacts = model.impacts().to_numpy()[0]
    names = [*["beta", "rho", "lambda"][: model.k], "direct", "indirect", "total"]
    truth = [*[beta, rho, lam][: model.k], direct, total - direct, total]
    errors = np.append(model.betas, impacts[:3]) - truth
    inside = np.abs(errors) <= Z_90 * np.append(model.std_err, impacts[3:])
    return dict(zip(names, inside, strict=True)) | {
        "robust set": model.confidence_set(LEVEL).contains(rho=rho, lam=lam),
        "over-id": model.overid.prob < 0.05,
        "advised": "confidence_set()" in model.summary,
    }


def wald_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    names = ["beta", "rho", "lambda", "direct", "indirect", "total", "robust set"]
    for design in WALD:
        rates = repeat(partial(covered, design), design, options).mean()
        cells = {n: flagged(rates[n], *COVERAGE) if n in rates else "" for n in names}
        rows.append(
            design.labels | cells | {"over-id": flagged(rates["over-id"], *SIZE)}
        )
    return rows


def corrected_table(options: argparse.Namespace) -> list[dict[str, str]]:
    """The last Wald design again, on the same samples, with the jackknife."""
    design = WALD[-1]
    task = partial(covered, design, bias_correction="jackknife")
    rates = repeat(task, design, options).mean().iloc[:6]
    return [design.labels | {n: flagged(rate, *COVERAGE) for n, rate in rates.items()}]


def small_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for design in SMALL:
        rates = repeat(partial(covered, design), design, options).mean()
        wald = {
            f"Wald, {n}": f"{rates[n]:.3f}" if n in rates else ""
            for n in ("rho", "lambda")
        }
        rows.append(
            design.labels
            | {"robust set": flagged(rates["robust set"], *COVERAGE)}
            | wald
            | {"Sent to the set": f"{rates['advised']:.0%}"}
        )
    return rows


def rejected(
    design: Design, taus: tuple[float, ...], rng: np.random.Generator
) -> dict[str, bool]:
    tests = quantile_process(design.fit(design.draw(rng)), taus).test_constant()
    names = [*["beta", "rho", "lambda"][: len(tests) - 1], "joint"]
    return dict(zip(names, tests["prob"] < 0.05, strict=True))


def constancy_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for design, taus in CONSTANCY:
        rates = repeat(partial(rejected, design, taus), (design, taus), options).mean()
        null = design.errors != "varying"
        cells = {
            n: flagged(rates[n], *(SIZE if null else (0, 1))) if n in rates else ""
            for n in ("beta", "rho", "lambda", "joint")
        }
        labels = design.labels | {
            "tau": "quartiles" if taus == QUARTILES else "deciles"
        }
        rows.append(labels | {"Rate": "size" if null else "power"} | cells)
    return rows


def overid_power_table(options: argparse.Namespace) -> list[dict[str, str]]:
    design = Design("lag", "rook", "normal")

    def rejects(lam: float, rng: np.random.Generator) -> dict[str, bool]:
        return {"power": design.fit(design.draw(rng, lam=lam)).overid.prob < 0.05}

    return [
        {
            "Omitted lambda": f"{lam:g}",
            "Power": f"{repeat(partial(rejects, lam), lam, options).mean().item():.3f}",
        }
        for lam in (0.2, 0.4)
    ]


def qml_errors(design: Design, rng: np.random.Generator) -> dict[str, float]:
    sample = design.draw(rng)
    model = design.fit(sample, method="qml", n_boot=99, seed=sample.seed)
    errors = model.betas.ravel() - list(sample.truth().values())[:2]
    beta, rho = np.abs(errors) <= Z_90 * model.std_err
    score = design.fit(sample).rho - sample.truth()["rho"]
    return {"qml": errors[1] ** 2, "score": score**2, "beta": beta, "rho": rho}


def qml_table(options: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for design in QML:
        means = repeat(partial(qml_errors, design), design, options).mean()
        rows.append(
            {"Errors": design.errors}
            | {f"RMSE of rho, {n}": f"{means[n] ** 0.5:.3f}" for n in ("qml", "score")}
            | {f"Coverage, {n}": flagged(means[n], *COVERAGE) for n in ("beta", "rho")}
        )
    return rows


TABLES = {
    "wald": wald_table,
    "corrected": corrected_table,
    "small": small_table,
    "constancy": constancy_table,
    "overid_power": overid_power_table,
    "qml": qml_table,
}


def main() -> None:
    parser = arguments(__doc__, reps=1000)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.only:
        note = f"{options.reps:,} replications in each row."
        write_table(options.output, f"coverage_{name}", TABLES[name](options), note)


if __name__ == "__main__":
    main()
