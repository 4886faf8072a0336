"""Newton steps on the coefficients that are concentrated out at each rho and lambda.

A quantile regression solves X'a = 0 for the scores a. The same equations with other
scores, instruments or expectations are no linear programme, but their Jacobian is
nearly a multiple of that of least squares. On a large panel a few steps are also far
cheaper than the programme.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spreg_qr._compile import kernel
from spreg_qr._types import Array, Indices, Mask
from spreg_qr.estimation.corrections.nickell import Nickell
from spreg_qr.estimation.corrections.short_panel import ScoreLaw
from spreg_qr.estimation.moments.instrument_map import RIDGE, InstrumentMap
from spreg_qr.estimation.spatial_filter import (
    FilteredColumns,
    FilteredResponse,
    loadings,
)
from spreg_qr.panel.data import Panel
from spreg_qr.panel.projection import within
from spreg_qr.solver.ranks import Residuals, Scored, score
from spreg_qr.solver.regression import Solutions

_MAX_PASSES = 12
_CAP = 3.0
"""Residuals count towards their scale up to this many scales."""
# The squared standard errors that may be left: in all, for each slope, and for each
# period effect. The last step takes them up, and the moments feel them to second order.
_ENOUGH, _ENOUGH_EACH, _ENOUGH_PER_PERIOD = 0.2, 0.05, 0.1
# In a smaller panel a standard error changes more of the scores, so less may be left.
_LARGE, _LEAST_SHARE = 30_000, 0.15
_SECANT = (0.4, 2.5)
"""The most that one step's outcome may change the scores' slope."""
_MOST_FEEDBACK = 0.8
"""The share of the Jacobian that Nickell's term may cancel; near a unit root, all."""
_FADE = 8
"""A term that is held at its limit no longer moves with the coefficients."""


class Start(NamedTuple):
    """Where the steps begin, at B points."""

    betas: Array
    periods: Array
    scale: Array
    """Of the residuals, roughly."""

    def row(self) -> Array:
        """Return all three side by side, the scale in logs."""
        return np.column_stack([self.betas, self.periods, np.log(self.scale + 1e-100)])

    def shifted(self, shifts: Array) -> "Start":
        """Return the start whose `row` is larger by ``shifts``, if there are any."""
        if not shifts.size:
            return self
        betas, periods, scale = np.split(shifts, [self.betas.shape[1], -1], axis=1)
        return Start(
            self.betas + betas, self.periods + periods, self.scale * np.exp(scale[:, 0])
        )


class Roots(NamedTuple):
    """The equations solved at B points."""

    betas: Array
    scores: Array
    converged: Mask
    offsets: Array
    """B x slices x N to add to each unit's moments: Nickell's term, or empty."""
    jacobian: Array
    """B x slices x k: the fall in the moments per unit slope, up to a factor."""
    unmet: Array
    """The squared standard errors by which the equations miss zero, if they have no
    root. Nickell's term leaves none near a unit root, or far from the true rho."""
    ends: Array
    """The `Start.row` at which the steps ended, or empty."""

    @classmethod
    def exact(cls, betas: Array, scores: Array) -> "Roots":
        """Return a regression's solutions, which need no steps."""
        count = len(betas)
        nothing, met = np.zeros((count, 0, 0)), np.ones(count, bool)
        return cls(
            betas, scores, met, nothing, nothing, np.zeros(count), np.zeros((count, 0))
        )

    def replace_rows(self, rows: Indices | Mask, others: "Roots") -> None:
        for whole, part in zip(self, others, strict=True):
            if part.size:
                whole[rows] = part


class _Points(NamedTuple):
    """The state of the steps, with a row for each point."""

    rho: Array
    lam: Array
    betas: Array
    periods: Array
    scale: Array
    gram: Array
    """Slices x k."""
    first: Array
    """The map from the leading slices to the instruments of the slopes."""
    inverse: Array
    """Of their Jacobian, without Nickell's term."""
    means: Array
    """The leading slices' period effects."""
    secant: Array
    """The scores' slope, as a multiple of that under normal errors."""
    gradient: Array
    """The standardised equations, before the last step."""


class ScoreEquations:
    """The equations for the k slopes and the period effects."""

    def __init__(
        self,
        panel: Panel,
        response: FilteredResponse,
        columns: FilteredColumns,
        instruments: InstrumentMap,
        nickell: Nickell | None,
    ) -> None:
        self.panel, self.response, self.columns = panel, response, columns
        self._instruments, self._nickell, self._k = instruments, nickell, len(panel.x)
        self.is_regression = not panel.endogenous and nickell is None
        """Whether the slopes solve X'a = 0, which is orthogonal to the moments."""
        regressors = columns.plain[: self._k]
        leverages = np.einsum("ktn,ktn->tn", regressors, regressors)
        # One change of order moves the equations by a leverage: less is not to be had.
        self._granularity = 2 * float(np.vdot(leverages, leverages))

    @cached_property
    def _cross_products(self) -> tuple[Array, ...]:
        """The response's parts times themselves, x, M x, 1 and M 1."""
        parts, k, panel = self.response.parts, self._k, self.panel
        flat, columns = parts.reshape(4, -1), self.columns
        return (
            flat @ flat.T,
            flat @ columns.plain[:k].reshape(k, panel.y.size).T,
            flat @ columns.lagged[:k].reshape(k, panel.y.size).T,
            parts.sum(-1),
            parts @ (1 - loadings(panel, np.array(1.0))),
        )

    def least_squares(self, rho: Array, lam: Array) -> Start:
        """Return the start that costs no pass over the data."""
        k, weights, share = self._k, self.response.weights(rho, lam), lam[:, None]
        squares, plain, lagged, ones, sums = (weights @ p for p in self._cross_products)
        totals = ones - share * sums
        periods = self._whitened(lam, self._whitened(lam, totals))
        means = self.columns.period_effects(lam)[:, :k]
        moments = plain - share * lagged - _times(means, totals)
        gram = self.columns.gram(lam)[:, :k, :k]
        betas = np.linalg.solve(gram, moments[..., None])[..., 0]
        total = np.vecdot(squares, weights)
        rest = total - np.vecdot(periods, totals) - np.vecdot(betas, moments)
        scale = np.sqrt(np.maximum(rest, 1e-12 * total) / self.panel.n_observations)
        return Start(betas, periods - _times(means.mT, betas), scale)

    def from_regression(self, lam: Array, y: Array, x: Array, fit: Solutions) -> Start:
        """Return the start that a quantile regression of y on x gives."""
        panel = self.panel
        effects = y - np.einsum("bk,bktn->btn", fit.betas, x) - fit.residuals
        if (cells := panel.effects.cells) is not None:
            periods = cells.effects(effects, panel.effects.unit, panel.effects.time)[1]
        else:
            periods = self._period_means(lam, effects)
            periods -= periods.mean(1, keepdims=True) * panel.effects.unit
        return Start(fit.betas, periods, np.abs(panel.used(fit.residuals)).mean(1))

    def solve(
        self, rho: Array, lam: Array, law: ScoreLaw, start: Start, slack: float = 1.0
    ) -> Roots:
        """Step from ``start`` to the root; ``slack`` scales what may be left."""
        k, count, gram = self._k, len(lam), self.columns.gram(lam)
        first = self._instruments.identifying(gram)
        inverse, gram = first.mT, gram[..., :k]
        if not self.is_regression:
            inverse = self._inverse(first, gram)
        means = self.columns.period_effects(lam)[:, : first.shape[-1]]
        history = np.ones(count), np.zeros((count, k + self.panel.n_periods))
        points = _Points(rho, lam, *start, gram, first, inverse, means, *history)
        points, roots = self._step(points, law, slack)
        on = np.arange(count)
        for _ in range(_MAX_PASSES - 1):
            if not (left := ~roots.converged[on]).any():
                break
            on = on[left]
            points, found = self._step(_Points(*(p[left] for p in points)), law, slack)
            if len(on) == count:
                roots = found
            else:
                roots.replace_rows(on, found)
        return roots._replace(scores=self._centred(lam, roots.scores))

    def _step(self, at: _Points, law: ScoreLaw, slack: float) -> tuple[_Points, Roots]:
        """Score the residuals, and take one step."""
        panel, k = self.panel, self._k
        n_effects = panel.n_periods * panel.effects.time
        allowed = law.variance * np.clip(panel.n_observations / _LARGE, _LEAST_SHARE, 1)
        enough = allowed * (_ENOUGH + _ENOUGH_EACH * k) + self._granularity
        before = at.scale + 1e-100
        found = self._score(self._residuals(at), law, before)
        scale = np.maximum(found.clipped / law.covariance, before / 100)
        sums = self._products(at, found)

        offsets, jacobian, withheld = self._lag_term(at, found, scale / law.slope)
        inverse = at.inverse
        if self._nickell is not None:
            sums += offsets[:, : sums.shape[1]].sum(-1)
            inverse = self._inverse(at.first, jacobian)
        linear, white = _times(at.first, sums), self._whitened(at.lam, found.periods)
        unmet, gradient = np.vecdot(linear, linear), np.hstack([linear, white])
        secant = at.secant * _secant(at.gradient, gradient, 4 * enough + n_effects)
        if not self.is_regression:
            # Such equations may have no root, and must not be chased ever faster.
            secant = np.maximum(secant, _SECANT[0])

        reach = (scale / (law.slope * secant))[:, None]
        step = reach * _times(inverse, linear)
        # A weak instrument can ask to move the residuals by more than their scale.
        move = np.sqrt(np.vecdot(step, step) / panel.n_observations)
        step /= np.maximum(move / scale, 1.0)[:, None]
        periods = at.periods + reach * self._whitened(at.lam, white)
        periods -= _times(at.means[:, :k].mT, step)
        converged = (
            (unmet <= slack * enough)
            & (
                np.vecdot(white, white)
                <= slack * _ENOUGH_PER_PERIOD * allowed * n_effects
            )
            # A start that outliers have misled makes the ranks far too soft.
            & (scale > before / 2)
        )
        unmet = np.maximum(unmet - 4 * enough, 0.0) + withheld
        unmet *= (not self.is_regression) / law.variance
        betas = at.betas + step
        after = at._replace(
            betas=betas, periods=periods, scale=scale, secant=secant, gradient=gradient
        )
        ends = Start(betas, periods, scale).row()
        return after, Roots(
            betas, found.scores, converged, offsets, jacobian, unmet, ends
        )

    def _lag_term(
        self, at: _Points, found: Scored, per_score: Array
    ) -> tuple[Array, Array, Array]:
        """Return Nickell's term by unit, the Jacobian, and the part withheld."""
        if self._nickell is None:
            count = len(at.lam)
            return np.zeros((count, 0, 0)), at.gram.copy(), np.zeros(count)
        width, per_score = at.first.shape[-1], per_score[:, None, None]
        terms, feedback = self._nickell.terms(
            at.rho, at.betas, found.units, found.scores
        )
        term = _times(at.first, terms[:, :width].sum(-1))
        share = self._nickell.allowed(_times(per_score * at.inverse, term))
        feedback *= per_score * share[:, None, None] ** _FADE
        ratio = at.inverse @ at.first @ feedback[:, :width]
        excess = np.linalg.eigvals(ratio).real.max(1) / _MOST_FEEDBACK
        return (
            share[:, None, None] * terms,
            at.gram - feedback / np.maximum(excess, 1.0)[:, None, None],
            (1 - share) ** 2 * np.vecdot(term, term),
        )

    def _inverse(self, first: Array, jacobian: Array) -> Array:
        block = first @ jacobian[:, : first.shape[-1]]
        return np.linalg.inv(block + RIDGE * np.eye(self._k))

    @cached_property
    def _data(self) -> Array:
        """T x rows x N: the response's parts, then the leading slices' in turn.

        Products with one period's block stay in the cache, and serve many points.
        """
        width, parts = self._instruments.width, self.columns.parts
        rows = [*self.response.parts, *(p[j] for j in range(width) for p in parts)]
        return np.stack(rows, axis=1)

    def _filter(self, lam: Array) -> Array:
        """Return what multiplies the parts of a slice: B x 1 x parts."""
        return (-lam[:, None, None]) ** np.arange(len(self.columns.parts))

    def _residuals(self, at: _Points) -> Residuals:
        count = len(at.lam)
        slopes = (at.betas[..., None] * self._filter(at.lam)).reshape(count, -1)
        weights = np.hstack([self.response.weights(at.rho, at.lam), -slopes])
        values = np.empty((count, *self.panel.y.shape))
        np.matmul(weights, self._data[:, : weights.shape[1]], values.swapaxes(0, 1))
        return Residuals(values, at.periods, loadings(self.panel, at.lam))

    def _products(self, at: _Points, found: Scored) -> Array:
        """Return the leading slices times the scores, the effects partialled out."""
        shares = self._filter(at.lam)
        sums = (found.scores.swapaxes(0, 1) @ self._data[:, 4:].mT).sum(0)
        sums = sums.reshape(*at.means.shape[:2], shares.shape[-1])
        return np.vecdot(sums, shares) - _times(at.means, found.periods)

    def scores(self, e: Array, lam: Array, law: ScoreLaw, scale: float) -> Array:
        """Return the scores of B x T x N residuals."""
        residuals = Residuals(
            np.array(e, order="C"), np.zeros(e.shape[:2]), loadings(self.panel, lam)
        )
        found = self._score(residuals, law, np.full(len(e), scale))
        return self._centred(lam, found.scores)

    def refitted_scores(
        self, e: Array, lam: Array, law: ScoreLaw, scale: float
    ) -> Array:
        """Do the same after steps on the period effects, which must be near zero."""
        panel, scales = self.panel, np.full(len(e), scale)
        periods, before = np.zeros((2, *e.shape[:2]))
        slopes, loading = np.full(len(e), law.slope / scale), loadings(panel, lam)
        enough = _ENOUGH_PER_PERIOD * law.variance * panel.n_periods
        for _ in range(_MAX_PASSES):
            found = self._score(Residuals(e.copy(), periods, loading), law, scales)
            white = self._whitened(lam, found.periods)
            if (np.vecdot(white, white) <= enough).all():
                break
            slopes *= _secant(before, white, 4 * enough)
            periods, before = (
                periods + self._whitened(lam, white) / slopes[:, None],
                white,
            )
        return self._centred(lam, found.scores)

    def _score(self, residuals: Residuals, law: ScoreLaw, scale: Array) -> Scored:
        # Softening over one standard error of a slope moves nothing to first order.
        widths = scale / np.sqrt(self.panel.n_observations)
        return score(residuals, law.ranking, widths, _CAP * scale)

    def _centred(self, lam: Array, scores: Array) -> Array:
        panel = self.panel
        if panel.effects.cells is not None:
            return within(scores, panel.effects)
        if panel.effects.time:
            _subtract_outer(
                scores, self._period_means(lam, scores), loadings(panel, lam)
            )
        return scores

    def _period_means(self, lam: Array, values: Array) -> Array:
        totals = _times(values, loadings(self.panel, lam))
        return self._whitened(lam, self._whitened(lam, totals))

    def _whitened(self, lam: Array, totals: Array) -> Array:
        """Standardise sums by period. Done twice, it gives the period effects."""
        effects = self.panel.effects
        if not effects.time:
            return np.zeros_like(totals)
        if effects.cells is not None:
            return totals @ effects.cells.period_root(effects.unit)
        return totals / np.sqrt(self.columns.squared_loadings(lam)[:, 0])


@kernel
def _subtract_outer(values: Array, periods: Array, loading: Array) -> None:
    for b in range(len(values)):
        for t in range(values.shape[1]):
            value = periods[b, t]
            for i in range(values.shape[2]):
                values[b, t, i] -= value * loading[b, i]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _secant(before: Array, after: Array, noise: float) -> Array:
    """Return the factor by which the last step misjudged the slope.

    A small step says little, and may only raise the slope, which damps the next.
    """
    size = np.vecdot(before, before)
    factor = 1 - np.vecdot(before, after) / np.maximum(size, 1e-300)
    return np.clip(factor, np.where(size > noise, _SECANT[0], 1.0), _SECANT[1])
