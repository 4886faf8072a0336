"""Weighted least squares on unit terms and on period effects by region.

Each unit's own terms are eliminated first. That leaves one T x T system for each
region, since no effect is shared between regions.
"""

import numpy as np
from scipy import sparse

from spreg_qr._types import Array, Indices

_FLAT = 1e-12
"""Of a matrix scaled to a unit diagonal, an eigenvalue that is only rounding."""


class RegionalFit:
    """``weights`` is T x N, and zero where there is no equation.

    Each unit has its own coefficients on the columns of ``terms``, which is T x q.
    ``regions`` numbers the units' regions from zero; None means no period effects.
    """

    def __init__(self, weights: Array, terms: Array, regions: Indices | None) -> None:
        self._weights, self._terms, self._regions = weights, terms, regions
        n_periods, n_units = weights.shape
        products = np.einsum("tp,tq->tpq", terms, terms)
        own = np.tensordot(weights, products, (0, 0))
        root = _inverse_root(own, np.diagonal(own, 0, 1, 2))
        self._own_inverse = root @ root.mT
        if regions is None:
            return
        self._members = sparse.csr_array(
            (np.ones(n_units), (regions, np.arange(n_units)))
        )
        totals = self._members @ weights.T
        # What each unit's own terms take from its region's system, as a square root.
        taken = (weights.T[..., None] * (terms @ root)).mT
        system = totals[..., None] * np.eye(n_periods)
        for region, units in enumerate(
            np.split(self._members.indices, self._members.indptr[1:-1])
        ):
            rows = taken[units].reshape(-1, n_periods)
            system[region] -= rows.T @ rows
        self._root = _inverse_root(system, totals)

    def region_sums(self, values: Array) -> Array:
        """Sum ... x T x N values over each region's units: ... x R x T."""
        flat = values.reshape(-1, values.shape[-1])
        sums = (self._members @ flat.T).T.reshape(
            *values.shape[:-1], self._members.shape[0]
        )
        return sums.mT

    def whiten(self, sums: Array) -> Array:
        """Standardise ... x R x T sums of weighted values that have no unit terms."""
        return (sums[..., None, :] @ self._root)[..., 0, :]

    def period_effects(self, sums: Array) -> Array:
        """Return the period effects that such sums give: ... x R x T."""
        return (self._root @ self.whiten(sums)[..., None])[..., 0]

    def spread(self, periods: Array) -> Array:
        """Give each cell its region's effect: ... x T x N."""
        assert self._regions is not None
        return np.take(periods.mT, self._regions, axis=-1)

    def coefficients(self, values: Array) -> tuple[Array, Array | None]:
        """Return the units' (... x q x N) and the periods' for ... x T x N values."""
        if self._regions is None:
            return self._own(values), None
        rest = values - self._terms @ self._own(values)
        periods = self.period_effects(self.region_sums(self._weights * rest))
        return self._own(values - self.spread(periods)), periods

    def residuals(self, values: Array) -> Array:
        own, periods = self.coefficients(values)
        rest = values - self._terms @ own
        return rest if periods is None else rest - self.spread(periods)

    def _own(self, values: Array) -> Array:
        sums = self._terms.T @ (self._weights * values)
        return np.einsum("npq,...qn->...pn", self._own_inverse, sums)


def _inverse_root(matrices: Array, diagonals: Array) -> Array:
    """Return R such that R R' solves with each matrix, though it may be singular."""
    scale = np.where(diagonals > 0, diagonals, np.inf) ** -0.5
    scaled = matrices * scale[:, None] * scale[..., None]
    if scaled.shape[-1] == 1:
        return (
            np.where(scaled > _FLAT, np.maximum(scaled, _FLAT) ** -0.5, 0.0)
            * scale[..., None]
        )
    sizes, axes = np.linalg.eigh(scaled)
    sizes = np.where(sizes > _FLAT, sizes, np.inf)
    return scale[..., None] * axes / np.sqrt(sizes)[:, None]
