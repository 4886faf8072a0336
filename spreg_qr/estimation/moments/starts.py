"""Where the Newton steps begin: at least squares, at a regression, or near a root."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.spatial_filter import FilteredColumns, FilteredResponse
from spreg_qr.panel.data import Panel
from spreg_qr.solver.regression import Solutions

_TIE = 1.001
"""A new node of a mesh is as near to each of the two or four that it lies between."""


class Start(NamedTuple):
    """The coefficients at B points."""

    betas: Array
    periods: Array
    scale: Array
    """Of the residuals, roughly."""

    @classmethod
    def from_regression(
        cls, panel: Panel, lam: Array, y: Array, x: Array, fit: Solutions
    ) -> "Start":
        """Return the start that a quantile regression of y on x gives."""
        rest = panel.effects.unscale(y - np.einsum("bk,bktn->btn", fit.betas, x))
        periods = panel.effects.periods_of(rest - fit.residuals, panel.loadings(lam))
        scale = np.abs(panel.effects.select(fit.residuals)).mean(1)
        return cls(fit.betas, periods, scale)

    @classmethod
    def of_row(cls, rows: Array, k: int) -> "Start":
        """Undo `row`, given the number of slopes."""
        betas, periods, scale = np.split(rows, [k, -1], axis=1)
        return cls(betas, periods, np.exp(scale[:, 0]))

    def row(self) -> Array:
        """Return all three side by side, the scale in logs."""
        return np.column_stack([self.betas, self.periods, np.log(self.scale + 1e-100)])

    def shifted(self, shifts: Array) -> "Start":
        """Return the start whose `row` is larger by ``shifts``, if there are any."""
        if not shifts.size:
            return self
        betas, periods, scale = Start.of_row(shifts, self.betas.shape[1])
        return Start(self.betas + betas, self.periods + periods, self.scale * scale)


class LeastSquares:
    """Least squares at any rho and lambda, with no further pass over the data."""

    def __init__(
        self, panel: Panel, response: FilteredResponse, columns: FilteredColumns
    ) -> None:
        self._panel, self._response, self._columns = panel, response, columns

    @cached_property
    def _cross_products(self) -> tuple[Array, ...]:
        """The response's parts times themselves, x, M x, 1 and M 1."""
        panel, parts, k = self._panel, self._response.parts, len(self._panel.x)
        flat = parts.reshape(len(parts), -1)
        return (
            flat @ flat.T,
            flat @ self._columns.plain[:k].reshape(k, panel.y.size).T,
            flat @ self._columns.lagged[:k].reshape(k, panel.y.size).T,
            panel.effects.period_sums(parts, np.ones(panel.n_units)),
            panel.effects.period_sums(parts, 1 - panel.loadings(np.array(1.0))),
        )

    def at(self, rho: Array, lam: Array) -> Start:
        panel, k = self._panel, len(self._panel.x)
        weights = self._response.weights(rho, lam)
        squares, plain, lagged, ones, sums = (weights @ p for p in self._cross_products)

        totals = ones - lam[:, None] * sums
        periods = panel.effects.period_effects(totals, panel.loadings(lam))
        means = self._columns.period_effects(lam)[:, :k]
        moments = plain - lam[:, None] * lagged - times(means, totals)
        gram = self._columns.gram(lam)[:, :k, :k]
        betas = np.linalg.solve(gram, moments[..., None])[..., 0]

        total = np.vecdot(squares, weights)
        rest = total - np.vecdot(periods, totals) - np.vecdot(betas, moments)
        # Rounding can make the sum of squares of a near-exact fit negative.
        scale = np.sqrt(np.maximum(rest, 1e-12 * total) / panel.n_observations)
        return Start(betas, periods - times(means.mT, betas), scale)


class WarmStarts:
    """How far the roots lay from least squares, which changes slowly with the point."""

    def __init__(self, limits: Array) -> None:
        self._limits = limits
        self._points: list[Array] = []
        self._shifts: list[Array] = []

    def remember(self, points: Array, shifts: Array) -> None:
        self._points.append(points / self._limits)
        self._shifts.append(shifts)

    def at(self, points: Array) -> Array:
        """Return the mean shift of the nearest known points; no columns if none is."""
        if not self._points:
            return np.zeros((len(points), 0))
        gaps = (points / self._limits)[:, None] - np.vstack(self._points)
        distances = np.vecdot(gaps, gaps)
        nearest = distances <= _TIE * distances.min(1, keepdims=True)
        return nearest / nearest.sum(1, keepdims=True) @ np.vstack(self._shifts)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each of a stack of matrices by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]
