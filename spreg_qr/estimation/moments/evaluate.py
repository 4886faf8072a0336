"""The standardised moments at many values of rho and lambda."""

from collections.abc import Iterable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.batches import in_batches
from spreg_qr.estimation.corrections.changing_weights import DemeaningBias
from spreg_qr.estimation.corrections.nickell import Nickell
from spreg_qr.estimation.corrections.short_panel import ScoreLaw, correction_order
from spreg_qr.estimation.instruments import Design
from spreg_qr.estimation.moments.equations import Roots, ScoreEquations
from spreg_qr.estimation.moments.instrument_map import (
    RIDGE,
    InstrumentMap,
    inverse_root,
)
from spreg_qr.estimation.moments.neighbour_scores import ScoreMoments
from spreg_qr.estimation.moments.roots import RootFinder
from spreg_qr.estimation.moments.warm_starts import WarmStarts
from spreg_qr.estimation.parameter_space import ParameterSpace
from spreg_qr.estimation.spatial_filter import (
    FilteredColumns,
    FilteredResponse,
    filter_pair,
    loadings,
    quadratic_in,
)
from spreg_qr.panel.data import PeriodWeights
from spreg_qr.panel.settings import Settings
from spreg_qr.solver.gram import gram
from spreg_qr.solver.regression import Solutions, solve
from spreg_qr.solver.screening.scorer import LOOSE, Scorer

# From this size, Newton steps give a search point's moments to about a tenth of their
# standard error, and are the faster.
_NEWTON_CELLS = 4000
_NEWTON_UNITS = 200
_NEWTON_BATCH = (8, 32)
"""Points share each pass over the columns, so a batch has about a point for each."""
# Warm starts leave steps to spare. A smaller panel's scores are rougher, and use them.
_FULL_SLACK_CELLS, _LEAST_SLACK = 60_000, 0.1
_LONG = 50
"""From this T, steps refit the period effects far faster than the programme does."""


class Evaluation(NamedTuple):
    """The moments at B points. The squared length of a row is S."""

    iid: Array
    """Standardised by their variance under independent, identical errors."""
    clustered: Array
    """Standardised by their clustered variance."""
    betas: Array
    """Coefficients on the orthonormal regressors."""

    def tested(self, settings: Settings) -> Array:
        """Return the moments in the form that tests and confidence sets use."""
        return self.iid if settings.robust is None else self.clustered


class _Sums(NamedTuple):
    """What the moments need of the rank scores a, at B points."""

    betas: Array
    jacobian: Array
    unmet: Array
    squares: Array
    """a'a."""
    shared: Array
    """What period effects spread over the pairs of units: a'a, unless clustered."""
    linear: Array
    """[F X, F Z]'a."""
    by_unit: Array
    """The sum of the outer products of each cluster's share of that."""
    quadratic: Array
    """a'P a."""
    by_pair: Array
    """The same for each pair of clusters' share of that."""
    shifts: Array
    """From least squares to the root, if the steps began there."""


class Moments:
    """Everything about the moments that does not depend on the quantile."""

    def __init__(self, design: Design, settings: Settings) -> None:
        self.panel = panel = design.panel
        self._settings, self.k = settings, len(panel.x)
        self.space = ParameterSpace.of(panel, settings)
        self.response = FilteredResponse(panel)
        pair = (design.basis,) * 2
        if settings.has_lambda:
            pair = design.basis, filter_pair(panel, design.unfiltered)[1]
        self.columns = FilteredColumns(panel, *pair)
        self.instruments = InstrumentMap(design, symmetric=settings.smooth)
        self.neighbours = ScoreMoments(panel, settings)
        self.n_linear = len(design.names) - len(panel.endogenous)
        self.count = self.n_linear + len(self.neighbours.names)
        self.spare = self.count - len(self.space.names)
        """The number of over-identifying moments."""
        self.order = correction_order(settings, panel)
        biased = panel.time_lags and panel.effects.unit
        self.nickell = Nickell(design) if biased and settings.rank_correction else None
        self.equations = self._equations()
        self.is_regression = self.equations.is_regression
        large = panel.n_observations >= _NEWTON_CELLS and panel.n_units >= _NEWTON_UNITS
        # Equations that are no regression's end in Newton steps whatever the start.
        stepped = (settings.smooth and large) or not self.is_regression
        self._skips_programme = stepped and panel.effects.unit
        # Other equations may have several roots, or none, so their start is fixed.
        self._warm = (
            settings.fine_search and self._skips_programme and self.is_regression
        )
        self._forms = self.neighbours.forms(self.columns) if settings.smooth else None
        changing = isinstance(panel.m, PeriodWeights) and settings.has_lambda
        self._demeaning = (
            DemeaningBias(panel, self.neighbours)
            if changing and panel.effects.unit
            else None
        )

    def _equations(self) -> ScoreEquations:
        return ScoreEquations(
            self.panel, self.response, self.columns, self.instruments, self.nickell
        )

    def law(self, tau: float, order: int | None = None) -> ScoreLaw:
        return ScoreLaw.of(self.panel, tau, self.order if order is None else order)

    def with_order(self, order: int) -> "Moments":
        """Return the same moments under another order of the short-panel correction."""
        other = copy(self)
        other.order = order
        return other

    def with_response(self, response: FilteredResponse) -> "Moments":
        other = copy(self)
        other.response = response
        other.equations = other._equations()
        return other

    def solve(self, points: Array, tau: float) -> Solutions:
        """Regress F (I - rho W) y on F X and the effects at each point, in full."""
        (rho, lam), law = self.space.split(points), self.law(tau)
        y, x = self.response.at(rho, lam), self.columns.at(lam, self.k)
        effects, loading = self.panel.effects, loadings(self.panel, lam)
        fit = solve(y, x, tau, effects, loading)
        if self.is_regression and not law.corrected:
            return fit
        start = self.equations.from_regression(lam, y, x, fit)
        roots = self.equations.solve(rho, lam, law, start)
        rest = y - np.einsum("bk,bktn->btn", roots.betas, x)
        e = solve(rest, x[:, :0], tau, effects, loading).residuals
        return Solutions(roots.betas, e, roots.scores)

    def rescore(
        self, e: Array, lam: Array, law: ScoreLaw, scale: float, scorer: Scorer
    ) -> Array:
        """Return the scores of B x T x N residuals, with only the effects refitted."""
        if self._warm and self.panel.n_periods >= _LONG:
            return self.equations.refitted_scores(e, lam, law, scale)
        nothing = np.zeros((len(e), 0, *e.shape[1:]))
        if not law.corrected:
            return scorer(e, nothing, loadings(self.panel, lam))[1]
        e = scorer.solve(e, nothing, loadings(self.panel, lam)).residuals
        return self.equations.scores(e, lam, law, scale)

    def evaluate(
        self,
        points: Array,
        tau: float,
        tolerance: float = LOOSE,
        n_jobs: int = 1,
        starts: WarmStarts | None = None,
    ) -> Evaluation:
        """Solve at each point and return the standardised moments.

        A search passes the same ``starts`` each time. Below the usual ``tolerance``,
        each point begins with its linear programme and is solved far more closely.
        """
        (rho, lam), law = self.space.split(points), self.law(tau)
        cells = max(self.panel.y.size, self.neighbours.footprint)
        fast = self._skips_programme and tolerance >= LOOSE
        starts = starts if fast and self._warm else None
        slack = min(tolerance / LOOSE, 1.0) ** 2
        if starts is not None:
            share = self.panel.n_observations / _FULL_SLACK_CELLS
            slack = float(np.clip(share, _LEAST_SLACK, 1.0))
        scorer = Scorer(tau, self.panel.effects, tolerance)
        task = partial(self._sums, RootFinder(self.equations, law, scorer, slack), fast)
        rows = np.column_stack([rho, lam, *([starts.at(points)] if starts else [])])
        least = int(np.clip(len(self.columns.plain), *_NEWTON_BATCH)) if fast else 1
        parts = in_batches(task, rows, cells, n_jobs, least)
        sums = _Sums(*map(np.concatenate, zip(*parts, strict=True)))
        if starts is not None:
            starts.remember(points, sums.shifts)
        return self._standardise(sums, lam, law)

    def _sums(self, finder: RootFinder, fast: bool, rows: Array) -> _Sums:
        """``rows`` holds rho, lambda and any shifts of the start."""
        panel, (rho, lam), shifts = self.panel, rows[:, :2].T.copy(), rows[:, 2:]
        if fast:
            roots, shifts = finder.by_steps(rho, lam, shifts)
        else:
            roots = finder.by_programme(rho, lam)
        a = roots.scores
        squares = shared = gram(a.reshape(len(a), 1, -1))[:, 0] + RIDGE
        if panel.clusters is not None:
            sizes = np.bincount(panel.clusters)
            ratio = (
                panel.n_units * (panel.n_units - 1) / (panel.n_units**2 - sizes @ sizes)
            )
            shared = ratio * np.square(panel.by_cluster(a)).sum((1, 2))[:, None]
        return _Sums(
            roots.betas,
            roots.jacobian,
            roots.unmet,
            squares,
            shared,
            *self._linear_sums(lam, roots),
            *self.neighbours.totals(a),
            shifts,
        )

    def _linear_sums(self, lam: Array, roots: Roots) -> tuple[Array, Array]:
        """Return [F X, F Z]'a, and the outer products of each cluster's share of it."""
        runs: Iterable[Array] = (
            run if self.nickell is None else run + roots.offsets[..., units]
            for units, run in self.columns.unit_products(lam, roots.scores)
        )
        if self.panel.clusters is not None:
            runs = [self.panel.by_cluster(np.dstack(list(runs)))]
        size = len(self.columns.plain)
        sums, squares = np.zeros((len(lam), size)), np.zeros((len(lam), size, size))
        for run in runs:
            sums += run @ np.ones(run.shape[-1])
            squares += run @ run.mT
        return sums, squares

    def _standardise(self, sums: _Sums, lam: Array, law: ScoreLaw) -> Evaluation:
        periods = self.panel.free_periods
        v = sums.squares / (self.panel.n_units * periods)
        products = self.columns.gram(lam)
        maps = self.instruments.at(products)
        partial_out = maps[:, self.k :]
        if not self.is_regression:
            partial_out = self.instruments.profiled(maps, products, sums.jacobian)
        linear = (partial_out @ sums.linear[..., None])[..., 0]
        shift, traces = self.neighbours.centring(lam)
        centred = sums.quadratic + shift * sums.shared
        if self._demeaning is not None:
            centred -= law.efficiency**2 * self._demeaning(lam) * sums.squares
        fitted, inflation = self._second_order(lam, maps, centred / (periods * v))
        quadratic = _whiten(centred + v * fitted, traces)
        variance = partial_out @ sums.by_unit @ partial_out.mT
        clustered: Array
        if self._settings.smooth:
            clustered = (inverse_root(variance) @ linear[..., None])[..., 0]
        else:
            clustered = _whiten(linear, variance)
        iid = [linear / np.sqrt(v * inflation), quadratic / (np.sqrt(2 * periods) * v)]
        return Evaluation(
            iid=_lengthened(np.hstack(iid), sums.unmet),
            clustered=_lengthened(
                np.hstack([clustered, _whiten(quadratic, sums.by_pair)]), sums.unmet
            ),
            betas=sums.betas,
        )

    def unmet(self, point: Array, tau: float) -> float:
        """Return the squared standard errors by which the slopes' equations fail."""
        if self.is_regression:
            return 0.0
        finder = RootFinder(
            self.equations, self.law(tau), Scorer(tau, self.panel.effects)
        )
        return float(finder.by_programme(*self.space.split(point[None])).unmet[0])

    def _second_order(
        self, lam: Array, maps: Array, correlations: Array
    ) -> tuple[Array | float, Array | float]:
        """Return two terms that matter with many spatially smooth columns.

        Fitting X takes v tr(P H) from a score moment, H being the hat matrix. And away
        from the truth neighbours' scores correlate, which inflates the variance of Z'a.
        A weight that ignored this would favour too much spatial dependence.
        """
        if self._forms is None or not len(self._forms):
            return 0.0, 1.0
        forms = np.stack([quadratic_in(lam, form) for form in self._forms], axis=1)
        smoothness = np.vecdot(maps[:, None] @ forms, maps[:, None])
        mean = smoothness[..., self.k :].sum(-1) / max(self.n_linear, 1)
        # To first order this is one plus the product, but it stays positive.
        inflation = np.exp(np.tanh(np.vecdot(mean, correlations)))
        return smoothness[..., : self.k].sum(-1), inflation[:, None]


def _whiten(values: Array, variances: Array) -> Array:
    ridge = RIDGE * (1 + np.trace(variances, axis1=1, axis2=2))[:, None, None]
    factor = np.linalg.cholesky(variances + ridge * np.eye(values.shape[1]))
    return np.linalg.solve(factor, values[..., None])[..., 0]


def _lengthened(moments: Array, unmet: Array) -> Array:
    """Add to S what the slopes' own equations leave."""
    return moments * np.sqrt(1 + unmet / (np.vecdot(moments, moments) + RIDGE))[:, None]
