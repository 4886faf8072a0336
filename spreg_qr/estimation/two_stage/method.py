"""The second stage: a local search at one quantile, and its sampling error."""

from dataclasses import replace

import numpy as np

from spreg_qr._types import Array, Mask, Signs
from spreg_qr.estimation.influence import (
    Influence,
    gain,
    moment_influence,
    slope_jacobian,
    to_user_scale,
)
from spreg_qr.estimation.methods.base import ProfileTest, SamplingError
from spreg_qr.estimation.methods.score import Evaluated, Located, RankScore
from spreg_qr.estimation.moments import Moments
from spreg_qr.estimation.problem import Estimate, Problem
from spreg_qr.estimation.search.basin import basin_mean, cover_basin
from spreg_qr.estimation.search.mesh import Mesh
from spreg_qr.estimation.search.refinement import refine
from spreg_qr.estimation.slopes import Linearisation, linearise
from spreg_qr.estimation.two_stage.problem import TwoStageProblem

_REACH = 5.5
"""Half the first box, in the quantile's standard errors: the basin's radius of 3.5,
and two for its distance from the pilot."""
_FIRST_CELLS = {1: 4, 2: 2}
"""On each axis, for one and two parameters: 9 and 25 points."""
_TOLERANCE = 0.1
"""The error that interpolation may leave, in standard errors: 1% of the variance."""
_CUT = 0.02
"""A basin that comes within this share of a box's side may go on beyond it."""


class SecondStage(RankScore):
    def searched(self, problem: Problem, tau: float) -> Moments:
        assert isinstance(problem, TwoStageProblem)
        return problem.moments.near(problem.pilot.estimate.point, tau)

    def linearise(self, problem: Problem, estimate: Estimate) -> Linearisation:
        assert isinstance(problem, TwoStageProblem)
        pilot, tau = problem.pilot, estimate.tau
        assert pilot.error.local is not None
        # The quantile's error ellipse is nearly the pilot's, widened.
        steps = pilot.error.local.steps / problem.moments.law(tau).efficiency
        return linearise(problem.moments, estimate, steps)

    def locate(self, problem: Problem, tau: float, moments: Evaluated) -> Located:
        """Find the mean of the basin nearest the pilot, in a box that holds it."""
        assert isinstance(problem, TwoStageProblem)
        start, free = problem.pilot.estimate.point, _free(problem)
        point, limits = start.copy(), problem.space.limits[free]
        if not free.any():
            moments(point[None])
            return Located(point)

        def of_free(values: Array) -> Array:
            points = np.tile(start, (len(values), 1))
            points[:, free] = values
            return moments(points)

        df = problem.moments.count - free.sum()
        centre, reach = start[free], _REACH * _likely_errors(problem, tau)[free]
        while True:
            low = np.maximum(centre - reach, -limits)
            high = np.minimum(centre + reach, limits)
            mesh = Mesh(
                of_free, (high - low) / 2, (high + low) / 2, _FIRST_CELLS[len(low)]
            )
            refine(mesh, df, _TOLERANCE)
            pixels = cover_basin(mesh, df, start[free])
            basin = basin_mean(pixels, df, start[free], mesh.lowest.min() ** 2)

            points, margin = pixels.points.reshape(-1, len(low)), _CUT * (high - low)
            cut_below = (points.min(0) < low + margin) & (low > -limits)
            cut_above = (points.max(0) > high - margin) & (high < limits)
            if not (cut_below | cut_above).any():
                point[free] = basin.mean
                return Located(point, basin=basin)
            centre, reach = basin.bottom, 2 * reach

    def profile_test(self, problem: Problem, estimate: Estimate) -> ProfileTest:
        return ProfileTest(estimate.profile["clustered"], problem.moments.count)

    def sampling_error(
        self, problem: Problem, estimate: Estimate, signs: Signs
    ) -> SamplingError:
        """Return the error as a part in the quantile's scores and one in the pilot's.

        With r = a - kappa s, the estimating moments are Z'r and s'P r, plus E times
        the pilot's error. Shared volatility makes neighbours' r correlated but not
        their s, so s'P r is taken as linear in s, with P r as its instrument.
        """
        assert isinstance(problem, TwoStageProblem)
        moments, pilot, a = problem.moments, problem.pilot, estimate.scores
        k, split, free = moments.k, moments.n_linear, _free(problem)
        local = self.linearise(problem, estimate)
        slopes, limits = local.slope.iid, problem.space.limits

        # From the moments to rho and lambda, and from those to every coefficient.
        step = np.zeros(slopes.T.shape)
        step[free] = gain(slopes[:, free], limits[free], estimate.basin)
        scale = to_user_scale(problem, k + len(free))
        spread = scale @ np.vstack([local.slope.betas, np.eye(len(free))])
        response = spread @ step

        jacobian = slope_jacobian(problem, estimate)
        linear = np.zeros((len(scale), k + moments.count))
        linear[:, k : k + split] = response[:, :split]
        through_z = moment_influence(problem, estimate, linear, jacobian).linear
        linear[:, :k] = scale[:, :k]
        own = moment_influence(problem, estimate, linear, jacobian).linear
        deviation = np.sqrt(np.vdot(a, a) / moments.free_cells)
        on_neighbours = response[:, split:] / deviation

        s, kappa = pilot.instrument.scores, moments.kappa(a)
        lags = moments.lags((a - kappa * s)[None])[0]
        direct = np.tensordot(on_neighbours, lags, 1) - kappa * through_z

        correlation = kappa * np.sqrt(np.vdot(s, s) / np.vdot(a, a))
        both_sides = (lags - kappa * moments.neighbour_columns) / deviation
        e = np.vstack(
            [
                -correlation * pilot.slopes[:split],
                np.tensordot(both_sides, pilot.instrument.score_slopes, ((1, 2),) * 2),
            ]
        )
        held = np.diag(~free).astype(float)
        on_pilot = spread @ (step @ (e + slopes @ held) + held)

        of_quantile = Influence.of_scores(a, own, on_neighbours)
        of_direct = Influence.of_scores(pilot.estimate.scores, direct)
        carried = pilot.instrument.influence.mapped(on_pilot)
        draws = sum(
            t.perturbed(signs, moments.neighbours) for t in (of_quantile, of_direct)
        )
        draws = draws + pilot.error.draws[:, k:] @ on_pilot.T
        of_pilot = replace(carried, linear=carried.linear + direct)
        return SamplingError(of_quantile, draws, local, of_pilot)


def _free(problem: TwoStageProblem) -> Mask:
    return np.array([name not in problem.common for name in problem.space.names])


def _likely_errors(problem: TwoStageProblem, tau: float) -> Array:
    """Return about the largest standard errors that the quantile can have.

    Its score moments have 1 / sqrt(2) of the pilot's slope, times its efficiency.
    """
    pilot = problem.pilot
    step = gain(pilot.slopes, problem.space.limits, pilot.estimate.basin)
    of_pilot = np.linalg.norm(step, axis=1)
    return np.sqrt(2) * of_pilot / problem.moments.law(tau).efficiency
