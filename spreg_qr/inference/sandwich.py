"""The influence functions behind each method's sandwich covariance."""

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.problem import Estimate, Problem
from spreg_qr.estimation.spatial_filter import loadings
from spreg_qr.estimation.spatial_inverse import solve_spatial
from spreg_qr.inference.influence import Influence
from spreg_qr.inference.slopes import Linearisation, score_slopes
from spreg_qr.panel.projection import within


def score_influence(
    problem: Problem, estimate: Estimate, near: Linearisation | None
) -> Influence:
    """Return the GMM influence of beta and, given ``near``, of rho and lambda."""
    panel, moments, k = problem.panel, problem.moments, problem.moments.k
    lam = np.array([estimate.lam or 0.0])
    columns = within(moments.columns.at(lam)[0], panel.effects, loadings(panel, lam[0]))
    to_orthonormal = moments.orthonormaliser(lam)[0]
    jacobian = _products(columns, score_slopes(panel, estimate, columns[:k]))
    # Each map below acts on the moments [F X, F Z]'a at the true coefficients.
    unit = np.eye(len(columns))
    beta = np.linalg.pinv(jacobian[:k]) @ unit[:k]
    quadratic = np.zeros((k, len(moments.neighbours.names)))
    linear, steps = beta, np.zeros((k, 2))
    if near is not None:
        periods = panel.free_periods
        v = np.vdot(estimate.scores, estimate.scores) / (panel.n_units * periods)
        profiled = to_orthonormal[k:] @ (unit - jacobian @ beta) / np.sqrt(v)
        gain = -np.linalg.solve(
            _information(near.slope.iid, moments.space.limits), near.slope.iid.T
        )
        spatial = gain[:, : moments.n_linear] @ profiled
        spatial_quadratic = gain[:, moments.n_linear :] / (np.sqrt(2 * periods) * v)
        linear = np.vstack([beta + near.slope.betas @ spatial, spatial])
        quadratic = np.vstack([near.slope.betas @ spatial_quadratic, spatial_quadratic])
        steps = gain @ np.column_stack([near.level.iid, near.wide_level])
        steps = np.vstack([near.slope.betas @ steps, steps])
    to_user = _to_user_scale(problem, len(linear))
    rows = np.tensordot(to_user @ linear, columns, 1)
    jag, drift = (to_user @ steps).T
    return Influence(estimate.scores, rows, to_user @ quadratic, jag, drift)


def _information(jacobian: Array, limits: Array) -> Array:
    # The ridge turns a flat direction into a huge error instead of a failure.
    return jacobian.T @ jacobian + np.diag(1e-12 / limits**2)


def three_step_influence(problem: Problem, estimate: Estimate) -> Influence:
    """Return the influence in Theorem 2.2 of Dai, Yan, Tian and Tang."""
    panel, step = problem.panel, problem.step_one
    lam = np.array([estimate.lam or 0.0])
    if step.over_rho:
        endogenous = step.response.parts[1]
    else:
        # With alpha* restricted, lambda multiplies M u rather than M y.
        unfiltered = estimate.residuals + np.tensordot(
            estimate.gamma, step.columns.plain[step.first_instrument :], 1
        )
        endogenous = panel.m.lag(solve_spatial(panel.m, lam[0], unfiltered))
    columns = np.concatenate([step.columns.at(lam)[0], endogenous[None]])
    columns = within(columns, panel.effects, loadings(panel, lam[0]))
    lengths = np.sqrt((columns**2).sum((1, 2)))
    columns /= lengths[:, None, None]

    jacobian = _products(columns[:-1], score_slopes(panel, estimate, columns))
    inverse, j_lambda = np.linalg.pinv(jacobian[:, :-1]), jacobian[:, -1:]
    first = step.first_instrument
    j_gamma = inverse[first:] / lengths[first:-1, None]
    h = j_gamma.T @ step.weighting(estimate.point)[0] @ j_gamma
    searched = j_lambda.T @ h / (j_lambda.T @ h @ j_lambda)
    others = inverse[:first] - inverse[:first] @ j_lambda @ searched
    linear = np.vstack([others / lengths[:first, None], searched / lengths[-1]])
    count = len(linear)
    rows = np.tensordot(_to_user_scale(problem, count) @ linear, columns[:-1], 1)
    zero = np.zeros(count)
    return Influence(estimate.scores, rows, np.zeros((count, 0)), zero, zero)


def _products(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, ((1, 2), (1, 2)))


def _to_user_scale(problem: Problem, count: int) -> Array:
    k = len(problem.panel.x)
    scale = np.eye(count)
    scale[:k, :k] = problem.design.to_beta
    return scale
