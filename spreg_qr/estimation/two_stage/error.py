"""A quantile's sampling error: a part in its own scores a, and one in the pilot's s.

With r = a - kappa s, the estimating moments are Z'r and s'P r, plus E times the pilot's
error. Shared volatility makes neighbours' r correlated but not their s, so s'P r is
taken as linear in s, with P r as its instrument.
"""

from dataclasses import replace

import numpy as np

from spreg_qr._types import Array, Signs
from spreg_qr.estimation.influence import (
    Influence,
    cross_products,
    gain,
    moment_influence,
    slope_jacobian,
    to_user_scale,
)
from spreg_qr.estimation.methods.base import SamplingError
from spreg_qr.estimation.problem import Estimate
from spreg_qr.estimation.slopes import Linearisation
from spreg_qr.estimation.two_stage.problem import TwoStageProblem


def sampling_error(
    problem: TwoStageProblem, estimate: Estimate, local: Linearisation, signs: Signs
) -> SamplingError:
    moments, pilot, a = problem.moments, problem.pilot, estimate.scores
    k, split, free = moments.k, moments.n_linear, problem.free
    kappa = moments.kappa(a)
    deviation = np.sqrt(np.vdot(a, a) / moments.free_cells)
    lags_of_r = moments.lags((a - kappa * pilot.instrument.scores)[None])[0]

    # From the moments to rho and lambda, and from those to every coefficient.
    slopes = local.slope.iid
    step = np.zeros(slopes.T.shape)
    step[free] = gain(slopes[:, free], problem.space.limits[free], estimate.basin)
    scale = to_user_scale(problem, k + len(free))
    to_coefficients = scale @ np.vstack([local.slope.betas, np.eye(len(free))])
    response = to_coefficients @ step

    # What multiplies a: through Z'a, and through the slopes' own equations.
    jacobian = slope_jacobian(problem, estimate)
    outer = np.zeros((len(scale), k + moments.count))
    outer[:, k : k + split] = response[:, :split]
    through_z = moment_influence(problem, estimate, outer, jacobian).linear
    outer[:, :k] = scale[:, :k]
    on_a = moment_influence(problem, estimate, outer, jacobian).linear
    on_neighbours = response[:, split:] / deviation
    own = Influence.of_scores(a, on_a, on_neighbours)

    # What multiplies s: P r, and the part of Z'r that is -kappa Z's.
    on_s = np.tensordot(on_neighbours, lags_of_r, 1) - kappa * through_z
    direct = Influence.of_scores(pilot.estimate.scores, on_s)

    # What multiplies the pilot's error. A common parameter has just that error.
    held = np.diag(~free).astype(float)
    e = _slopes_in_pilot(problem, lags_of_r, kappa, deviation)
    on_pilot = to_coefficients @ (step @ (e + slopes @ held) + held)
    carried = pilot.instrument.influence.mapped(on_pilot)

    draws = pilot.error.draws[:, k:] @ on_pilot.T
    for term in own, direct:
        draws += term.perturbed(signs, moments.neighbours)
    return SamplingError(
        own, draws, local, replace(carried, linear=carried.linear + on_s)
    )


def _slopes_in_pilot(
    problem: TwoStageProblem, lags_of_r: Array, kappa: Array, deviation: float
) -> Array:
    """Return E, the standardised moments' derivatives in the pilot's parameters."""
    moments, pilot = problem.moments, problem.pilot
    s = pilot.instrument.scores
    correlation = kappa * np.sqrt(np.vdot(s, s) / moments.free_cells) / deviation
    of_linear = -correlation * pilot.slopes[: moments.n_linear]
    # s is on both sides of s'P (a - kappa s).
    both_sides = (lags_of_r - kappa * moments.neighbour_columns) / deviation
    of_scores = cross_products(both_sides, pilot.instrument.score_slopes)
    return np.vstack([of_linear, of_scores])
