"""Panels in which neighbours share shocks, with dense designs for their effects."""

from types import SimpleNamespace

import numpy as np

from spreg_qr import Panel_IVQR_FE
from tests.support import dense, dummies, quietly, rook


def blocks(side, count):
    bands = np.arange(side) * count // side
    return (count * bands[:, None] + bands).ravel()


def draw(side=12, t=10, shared="regions", rho=0.3, lam=0.0, gamma=0.0, seed=0):
    """Draw wide y and x, with beta = 1, and a shock that moves both."""
    rng, w, n = np.random.default_rng(seed), rook(side), side**2
    regions, series = blocks(side, 3), rng.normal(size=t)
    slopes = rng.normal(size=n)
    shock = {
        "none": np.zeros((n, t)),
        "regions": rng.normal(size=(9, t))[regions],
        "trend": np.outer(slopes, np.linspace(-2, 2, t)),
        "factor": np.outer(slopes, series),
    }[shared]
    x, e = rng.normal(size=(2, n, t))
    x += shock
    u = np.linalg.solve(np.eye(n) - lam * dense(w), e)
    right = x + 2 * shock + rng.normal(size=(n, 1)) + u
    spread, y = np.linalg.inv(np.eye(n) - rho * dense(w)), np.zeros((n, t))
    for s in range(t):
        y[:, s] = spread @ (right[:, s] + gamma * y[:, s - 1])
    weights = np.exp(0.7 * rng.normal(size=n))
    return SimpleNamespace(
        y=y, x=x, w=w, regions=regions, series=series, slopes=slopes, weights=weights
    )


def fit(sample, tau=0.3, estimator=Panel_IVQR_FE, **options):
    options = {"model": "lag", "time_effects": True} | options
    if estimator is Panel_IVQR_FE:
        options["tau"] = tau
    y, x = options.pop("y", sample.y), options.pop("x", sample.x)
    return quietly(estimator, y, x, sample.w, **options)


def long(wide):
    return wide.T.ravel()


def design(sample, regions=None, series=None):
    """Return the dummies of units and periods, and the units' columns of a series."""
    n, t = sample.y.shape
    members = np.ones((n, 1)) if regions is None else np.eye(regions.max() + 1)[regions]
    columns = [dummies(n, t), np.kron(np.eye(t), members)]
    if series is not None:
        columns.append(np.kron(series[:, None], np.eye(n)))
    return np.hstack(columns)


def errors_from(model, truth):
    """Return each coefficient's distance from the truth, in standard errors."""
    return np.abs(model.betas.ravel() - truth) / model.std_err
