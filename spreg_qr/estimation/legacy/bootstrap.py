"""The bootstrap of ``smooth=False``: shift each unit's errors in time, and refit."""

from dataclasses import replace
from functools import partial

import numpy as np

from spreg_qr._parallel import parallel_map
from spreg_qr._types import Array
from spreg_qr.estimation.corrections.jackknife import combine, estimate_parts
from spreg_qr.estimation.fitted import Coefficients, FittedValues, fitted_values
from spreg_qr.estimation.problem import Problem
from spreg_qr.spatial.inverse import spatial_solver

_DRAWS_PER_TASK = 5


def residual_bootstrap(
    problem: Problem, tau: float, found: Coefficients, e: Array, n_jobs: int
) -> Array:
    """Return the coefficients of each draw, one in each row.

    Draw b depends on the seed and b alone, so all quantiles see the same shifts.
    """
    settings = problem.settings
    if not found.is_stable(problem.panel.w):
        raise ValueError(
            f"rho = {found.rho:.4f} is outside its range, so the bootstrap cannot "
            'rebuild y from the model. Use robust="cluster", or method="score".'
        )
    draws = range(settings.n_boot)
    tasks = [draws[i : i + _DRAWS_PER_TASK] for i in draws[::_DRAWS_PER_TASK]]
    results = parallel_map(
        partial(_refit, problem, tau, found, fitted_values(problem.panel, found, e)),
        tasks,
        n_jobs,
        progress=f"Bootstrap, tau={tau:g}" if settings.progress else None,
    )
    return np.vstack([np.zeros((0, len(found.vector))), *results])


def _refit(
    problem: Problem,
    tau: float,
    found: Coefficients,
    fitted: FittedValues,
    draws: range,
) -> Array:
    source = problem.source
    unfilter = spatial_solver(source.m, found.lam or 0.0)
    spread = spatial_solver(source.w, found.rho or 0.0)
    rows = []
    for draw in draws:
        rng = np.random.default_rng([problem.settings.seed, draw])
        e = _reshuffle(fitted.e, source.effects.unit, rng)
        # A period that only supplies lags keeps its observed values.
        y = np.vstack([source.y[: -len(e)], spread(fitted.systematic + unfilter(e))])
        rows.append(
            combine(estimate_parts(problem.on(replace(source, y=y)), tau)).vector
        )
    return np.array(rows)


def _reshuffle(e: Array, unit_effects: bool, rng: np.random.Generator) -> Array:
    """Without unit effects the errors' levels count too, so units are also redrawn."""
    n_periods, n_units = e.shape
    periods = np.arange(n_periods)[:, None] + rng.integers(n_periods, size=n_units)
    units = np.arange(n_units) if unit_effects else rng.integers(n_units, size=n_units)
    return e[periods % n_periods, units]
