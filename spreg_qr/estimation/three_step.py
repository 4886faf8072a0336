"""The three-step estimator of Dai, Yan, Tian and Tang."""

from functools import partial

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.batches import in_batches
from spreg_qr.estimation.problem import Estimate, Problem, check_instrument_count
from spreg_qr.estimation.search import basin_bottoms
from spreg_qr.estimation.step_one import StepOne, Summary
from spreg_qr.solver.regression import TIGHT

_GRID_POINTS = 199
_ROUGH = 1e-4
_CONTENDERS = 0.15
"""Points whose root objective is this near the least are solved in full."""


def estimate_three_step(problem: Problem, tau: float, n_jobs: int = 1) -> Estimate:
    """Keep the grid point that puts the instruments' coefficients nearest zero."""
    design, settings = problem.design, problem.settings
    check_instrument_count(len(design.names), 1, design.dropped)
    step, grid = problem.step_one, _grid(problem)
    found, objective, wald = _scan(step, grid, tau, n_jobs)
    best = np.round(objective, 7).argmin()
    neighbours = np.column_stack([np.arange(len(grid) - 1), np.arange(1, len(grid))])
    dips = basin_bottoms(np.round(wald, 7), neighbours)

    k, first = len(problem.panel.x), step.first_instrument
    profile = {"rho": found.betas[:, k]} if first > k else {}
    profile |= {
        problem.space.names[-1]: grid,
        "objective": objective,
        "wald": wald,
        "loss": found.loss,
    }
    for j, name in enumerate(design.names, first):
        profile[f"gamma_{name}"] = found.betas[:, j]
    fit = step.solve(grid[best : best + 1], tau)
    return Estimate(
        tau=tau,
        beta=design.to_beta @ fit.betas[0, :k],
        rho=float(profile["rho"][best]) if settings.has_rho else None,
        lam=float(grid[best]) if settings.has_lambda else None,
        residuals=fit.residuals[0],
        scores=fit.scores[0],
        point=grid[best : best + 1],
        profile=profile,
        other_minima=grid[[i for i in dips if i != best], None],
        gamma=fit.betas[0, first:],
    )


def _grid(problem: Problem) -> Array:
    if problem.settings.grid is not None:
        return np.array(problem.settings.grid)
    shares = np.linspace(-1, 1, _GRID_POINTS).round(15)
    return (shares * problem.space.limits[-1]).round(12)


def _scan(
    step: StepOne, grid: Array, tau: float, n_jobs: int
) -> tuple[Summary, Array, Array]:
    """Return the regressions over the grid, gamma'A gamma, and gamma's Wald test."""

    def summarise(points: Array, tolerance: float) -> Summary:
        task = partial(step.summarise, tau, tolerance)
        parts = in_batches(task, points, step.panel.y.size, n_jobs)
        return Summary(*map(np.concatenate, zip(*parts, strict=True)))

    found, weightings = summarise(grid, _ROUGH), step.weighting(grid)
    gamma = found.betas[:, step.first_instrument :]

    def wald() -> Array:
        return found.precision * np.einsum("bi,bij,bj->b", gamma, weightings, gamma)

    # One A serves the whole grid, or the noise in its density would pick the point.
    pilot = np.round(wald(), 7).argmin()
    a = found.precision[pilot] * weightings[pilot]
    settled = np.zeros(len(grid), dtype=bool)
    while True:
        objective = np.einsum("bi,ij,bj->b", gamma, a, gamma)
        roots = np.sqrt(objective)
        pending = ~settled & (roots <= roots.min() + _CONTENDERS)
        if not pending.any():
            return found, objective, wald()
        for column, exact in zip(found, summarise(grid[pending], TIGHT), strict=True):
            column[pending] = exact
        settled |= pending
