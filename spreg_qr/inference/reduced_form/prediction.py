"""The reduced form, (I - rho W)^-1 (X beta + effects), at any values of x."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph

from spreg_qr._types import Array
from spreg_qr.estimation.fitted import Coefficients
from spreg_qr.inference.reduced_form.networks import networks
from spreg_qr.inference.reduced_form.stability import time_lag_coefficients
from spreg_qr.panel.data import Panel, Weights
from spreg_qr.spatial.inverse import solve_spatial, spatial_solver


def predict(panel: Panel, found: Coefficients, effects: Array, x: Array) -> Array:
    """Return T x N predictions from the effects and the unlagged regressors ``x``.

    y(t-1) is the observed one, plus whatever the change in x has done to it. A
    prediction is NaN where its unit is absent, or where it depends on a NaN.
    """
    rest, fitted_x = effects.copy(), panel.masked(panel.x[panel.unlagged])
    for j, term in enumerate(panel.terms):
        if term.is_constant or term.is_time_lag:
            rest += found.beta[j] * panel.masked(panel.x[j], panel.complete)
    lacking = np.isnan(rest)
    if (lacking).any():
        # One unit with no effect, or no past, would make all the others NaN. Its y
        # gives the sum of those and its error, which serves for its neighbours.
        y = panel.masked(panel.y)
        spillover = found.rho * panel.w.lag(y) if found.rho else 0.0
        rest[lacking] = (y - spillover - _regression(panel, found, fitted_x))[lacking]
    systematic = rest + _regression(panel, found, x)
    if panel.time_lags:
        change = np.nan_to_num(x - fitted_x)
        if change.any():
            systematic += _carried_over(panel, found, _regression(panel, found, change))
    y = np.full(panel.y.shape, np.nan)
    for network in networks(panel.w, panel.present):
        rows = y[network.periods]
        known = systematic[network.periods][:, network.units]
        rows[:, network.units] = _solve(network.w, found.rho or 0.0, known)
        y[network.periods] = rows
    return np.where(lacking, np.nan, y)


def _regression(panel: Panel, found: Coefficients, x: Array) -> Array:
    """Return the part of X beta that is made of ``x`` and its spatial lags."""
    latest = dict(zip((panel.terms[j].name for j in panel.unlagged), x, strict=True))
    total = np.zeros(panel.y.shape)
    for term, beta in zip(panel.terms, found.beta, strict=True):
        if term.variable is not None:
            if term.order:
                latest[term.variable] = panel.w.lag(latest[term.variable])
            total += beta * latest[term.variable]
    return total


def _carried_over(panel: Panel, found: Coefficients, impulse: Array) -> Array:
    """Return gamma + delta W times the last period's response to the impulses."""
    gamma, delta = time_lag_coefficients(panel.terms, found.beta)
    carried, last = np.zeros_like(impulse), None
    solve: Callable[[Array], Array]
    for t in range(panel.n_periods - 1):
        w = panel.w.in_period(t)
        if (w) is not last:
            solve, last = spatial_solver(w, found.rho or 0.0), w
        response = solve(impulse[t] + carried[t])
        if panel.present is not None:
            response *= panel.present.used[t]
        carried[t + 1] = gamma * response + delta * w.lag(response)
    return carried


def _solve(w: Weights, rho: float, rows: Array) -> Array:
    """Solve for y, with NaN for each unit that has a path to one that is NaN."""
    unknown = np.isnan(rows)
    if not unknown.any():
        return solve_spatial(w, rho, rows)
    if rho:
        links = (w.matrix != 0).T.tocsr()
        for row in unknown:
            if row.any():
                steps = csgraph.dijkstra(
                    links, indices=np.flatnonzero(row), unweighted=True, min_only=True
                )
                row[:] = np.isfinite(steps)
    if unknown.all():
        return np.full_like(rows, np.nan)
    return np.where(unknown, np.nan, solve_spatial(w, rho, np.nan_to_num(rows)))
