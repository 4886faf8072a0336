"""Fits of several quantiles that draw on one estimate pooled across them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from spreg_qr._parallel import thread_map
from spreg_qr._types import Array
from spreg_qr.estimation.corrections.base import SlopeJacobian
from spreg_qr.estimation.corrections.jackknife import Part
from spreg_qr.estimation.influence import (
    Influence,
    gain,
    moment_influence,
    slope_jacobian,
    to_user_scale,
)
from spreg_qr.estimation.problem import Estimate, Problem
from spreg_qr.estimation.search.basin import locate
from spreg_qr.estimation.search.minima import other_bottoms
from spreg_qr.estimation.search.pooled import Pooled
from spreg_qr.estimation.slopes import Linearisation, linearise
from spreg_qr.inference.fit import Fit, complete, linear_covariance


def can_pool(fit: Fit) -> bool:
    """Whether the fit is one basin's mean, with the moments kept."""
    return fit.estimate.mesh is not None and not fit.problem.settings.jackknife


def in_basin_of(fit: Fit, point: Array) -> Fit:
    """Return the fit in the basin nearest ``point``, of those that the data allow."""
    problem, found = fit.problem, fit.estimate
    assert found.mesh is not None
    home = locate(found.mesh, problem.moments.n_overidentifying, point)
    if np.allclose(home.mean, found.point):
        return fit
    others = other_bottoms(found.mesh, home.bottom)
    moved = replace(_at(problem, found, home.mean), basin=home, other_minima=others)
    return replace(complete([Part(problem, moved, 1.0, 0)]), moved=True)


def _at(problem: Problem, free: Estimate, point: Array) -> Estimate:
    solved = problem.moments.solve(point[None], free.tau)
    return problem.estimate(free.tau, point, solved, free.profile, mesh=free.mesh)


@dataclass(frozen=True, eq=False)
class Restricted:
    """Each quantile's estimate at the pooled point, and the moments round it."""

    problem: Problem
    pooled: Pooled
    estimates: list[Estimate]
    locals: list[Linearisation]
    jacobians: list[SlopeJacobian]

    @classmethod
    def of(cls, fits: Sequence[Fit], pooled: Pooled, n_jobs: int = 1) -> "Restricted":
        problem, pairs = fits[0].problem, zip(fits, pooled.points, strict=True)
        estimates = thread_map(
            lambda p: _at(problem, p[0].estimate, p[1]), pairs, n_jobs
        )
        local = thread_map(partial(linearise, problem.moments), estimates, n_jobs)
        jacobians = thread_map(partial(slope_jacobian, problem), estimates, n_jobs)
        return cls(problem, pooled, estimates, local, jacobians)

    def influences(
        self, gains: Sequence[Array], jacobians: Sequence[SlopeJacobian]
    ) -> list[Influence]:
        """Return those of beta with the point held, and of a gain times the moments."""
        to_beta = self.problem.design.to_beta
        return [
            moment_influence(self.problem, estimate, block_diag(to_beta, rows), known)
            for estimate, rows, known in zip(
                self.estimates, gains, jacobians, strict=True
            )
        ]

    def common_jacobians(self) -> list[SlopeJacobian]:
        """Return the slopes' Jacobians as they are if no coefficient varies.

        They are then multiples of one matrix. Left free, their noise would pass for
        differences between the quantiles' errors, and make the test conservative.
        """
        problem, k = self.problem, self.problem.moments.k
        each = self.jacobians
        mean = np.mean([own.jacobian for own in each], axis=0)
        lam = np.array([self.estimates[0].lam or 0.0])
        rows = problem.moments.instruments.at(problem.moments.columns.gram(lam))[0, :k]
        inverse = np.linalg.pinv(rows @ mean) @ rows
        ratios = [np.trace(inverse @ own.jacobian) / max(k, 1) for own in each]
        return [
            SlopeJacobian(own.columns, r * mean)
            for own, r in zip(each, ratios, strict=True)
        ]

    def responses(self) -> list[Array]:
        """Return how all of each quantile's coefficients move with rho and lambda."""
        count, k = len(self.problem.space.names), self.problem.moments.k
        scale = to_user_scale(self.problem, k + count)
        return [
            scale @ np.vstack([at.slope.betas, np.eye(count)]) for at in self.locals
        ]


def one_step(restricted: Restricted) -> tuple[Array, Array]:
    """Return each quantile's Newton step from the pooled point, and their covariance.

    The steps share one set of slopes, so testing that they are equal is a score test:
    no quantile's own choice of basin enters. Only differences have this covariance.
    """
    problem, count = restricted.problem, len(restricted.estimates)
    slopes = [at.slope.iid for at in restricted.locals]
    mean = np.mean(slopes, axis=0)
    step = gain(mean, problem.space.limits)
    response, k = np.mean(restricted.responses(), axis=0), problem.moments.k
    values = [
        e.vector
        + response @ step @ problem.moments.evaluate(e.point[None], e.tau).iid[0]
        for e in restricted.estimates
    ]
    own = np.hstack([np.eye(len(response), k), response])
    # A quantile whose slopes differ from the mean feels the pooled point's error.
    split = problem.moments.n_linear
    felt = [response + response @ step @ _multiples(mean, g, split) for g in slopes]
    pooled_error = np.tile(np.eye(len(response))[k:] / count, count)
    outer = block_diag(*[own] * count) + np.vstack(felt) @ pooled_error
    influences = [
        [term]
        for term in restricted.influences([step] * count, restricted.common_jacobians())
    ]
    return np.array(values), outer @ linear_covariance(problem, influences) @ outer.T


def _multiples(mean: Array, own: Array, split: int) -> Array:
    """Fit ``own`` by multiples of the linear rows and the score rows of ``mean``."""
    blocks = zip(np.split(mean, [split]), np.split(own, [split]), strict=True)
    return np.vstack([m * np.vdot(m, g) / (np.vdot(m, m) + 1e-300) for m, g in blocks])


def common_fits(restricted: Restricted, common: list[int]) -> tuple[list[Fit], Array]:
    """Return the fits under the restriction, and their joint covariance."""
    problem, count = restricted.problem, len(restricted.estimates)
    limits, k = problem.space.limits, problem.moments.k
    free = [j for j in range(len(limits)) if j not in common]
    slopes = [at.slope.iid for at in restricted.locals]
    free_gains = [
        gain(g[:, free], limits[free], own)
        for g, own in zip(slopes, restricted.pooled.own, strict=True)
    ]
    # Each of these takes the moments to what is left once the free parameter is fitted.
    profiles = [
        np.eye(len(g)) + g[:, free] @ rows
        for g, rows in zip(slopes, free_gains, strict=True)
    ]
    profiled = [p @ g[:, common] for p, g in zip(profiles, slopes, strict=True)]
    shared_gain = gain(
        np.mean(profiled, axis=0), limits[common], restricted.pooled.shared
    )
    gains = np.empty((count, len(limits), problem.moments.count))
    gains[:, free], gains[:, common] = free_gains, [shared_gain @ p for p in profiles]
    influences = restricted.influences(list(gains), restricted.jacobians)

    size = k + len(limits)
    shared_error = np.tile(np.eye(size)[k:][common] / count, count)
    own, felt = [], []
    for response, g, rows in zip(
        restricted.responses(), slopes, free_gains, strict=True
    ):
        own.append(
            np.eye(size, k) @ np.eye(k, size)
            + response[:, free] @ np.eye(size)[k:][free]
        )
        felt.append(response[:, common] + response[:, free] @ rows @ g[:, common])
    outer = block_diag(*own) + np.vstack(felt) @ shared_error
    vm = outer @ linear_covariance(problem, [[term] for term in influences]) @ outer.T

    names = tuple(problem.space.names[j] for j in common)
    blocks = vm.reshape(count, size, count, size)
    fits = [
        Fit(
            problem,
            e,
            e.with_vector(e.vector),
            e.residuals,
            at,
            [term],
            np.zeros((0, size)),
            common=names,
            pooled_vm=blocks[j, :, j],
        )
        for j, (e, at, term) in enumerate(
            zip(restricted.estimates, restricted.locals, influences, strict=True)
        )
    ]
    return fits, vm
