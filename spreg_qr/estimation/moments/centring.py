"""How the effects change the score moments' mean and variance.

Period effects make the scores of a period correlated. With C the projection off their
loading l, a moment is the quadratic form of C (P + c I) C, and c makes its trace zero.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from spreg_qr._types import Array, Mask
from spreg_qr.estimation.moments.links import Matrix, SparseLinks
from spreg_qr.estimation.spatial_filter import product_by_power, quadratic_in
from spreg_qr.panel.data import Panel, Weights
from spreg_qr.panel.effects import Effects, UnbalancedEffects


class Centring(Protocol):
    """The traces of the matrices P that some ``weights`` on the links make."""

    raw_traces: Array
    """tr(P Q) for each free period, before any period effects."""

    def __init__(self, panel: Panel, links: SparseLinks, weights: Array) -> None: ...

    @staticmethod
    def matrix(panel: Panel, weights: Weights) -> Matrix:
        """Return W on whatever the links join."""

    @staticmethod
    def in_use(panel: Panel) -> Mask:
        """Mark those of the things that the links join that have an equation."""

    def at(self, lam: Array) -> tuple[Array, Array]:
        """Return c, and the traces of the products of the centred matrices."""


class _OverUnits:
    """In a balanced panel a link joins two units, and serves every period."""

    @staticmethod
    def matrix(panel: Panel, weights: Weights) -> Matrix:
        return weights.for_products

    @staticmethod
    def in_use(panel: Panel) -> Mask:
        return np.ones(panel.n_units, dtype=bool)

    def __init__(self, panel: Panel, links: SparseLinks, weights: Array) -> None:
        self._n_units = panel.n_units
        self.raw_traces: Array = 2 * weights @ weights.T
        # P 1 and P M 1 give P l for any loading l = 1 - lambda M 1.
        vectors = np.stack([np.ones(panel.n_units), panel.m.row_sums])
        images = links.times(weights, vectors.T).transpose(2, 0, 1)
        self._norms = product_by_power(vectors[:, None], vectors[:, None])
        self._forms = product_by_power(images, vectors[:, None])
        self._image_products = product_by_power(images, images)

    def at(self, lam: Array) -> tuple[Array, Array]:
        n, norms = self._n_units, quadratic_in(lam, self._norms)
        # l'P l / l'l, and (P l)'(Q l) / l'l.
        forms = quadratic_in(lam, self._forms) / norms
        image_products = quadratic_in(lam, self._image_products) / norms
        traces = self.raw_traces - 2 * image_products
        traces += forms @ forms.mT * (n - 2) / (n - 1)
        return forms[..., 0] / (n - 1), traces


class _OverCells:
    """In an unbalanced panel a link joins two cells of one period."""

    @staticmethod
    def matrix(panel: Panel, weights: Weights) -> Matrix:
        blocks = [weights.in_period(t).matrix for t in range(panel.n_periods)]
        return sparse.csr_array(sparse.block_diag(blocks))

    @staticmethod
    def in_use(panel: Panel) -> Mask:
        return panel.mask.ravel()

    def __init__(self, panel: Panel, links: SparseLinks, weights: Array) -> None:
        # A unit effect takes this share of each of its unit's errors.
        shares = panel.effects.unit / np.maximum(panel.periods_per_unit, 1)
        first, second = shares[links.units(panel.n_units)]
        by_pair, (one, other) = links.grouped(np.arange(panel.n_units))
        totals = weights @ by_pair.T
        traces = weights * (1 - first - second) @ weights.T
        traces += totals * shares[one] * shares[other] @ totals.T
        self.raw_traces = 2 * traces / panel.free_periods

        # The formula of the balanced panel, period by period, with l = 1.
        sizes = np.maximum(panel.mask.sum(1), 2)
        images = links.times(weights, np.ones((links.width, 1)))
        images = images.reshape(-1, *panel.y.shape)
        forms = images.sum(-1) / sizes
        lost = 2 * np.einsum("ptn,qtn,t->pq", images, images, 1 / sizes)
        lost -= forms * (sizes - 2) / (sizes - 1) @ forms.T
        self._shift = forms.sum(1) / (sizes - 1).sum()
        self._traces = self.raw_traces - lost / panel.n_periods

    def at(self, lam: Array) -> tuple[Array, Array]:
        count = len(lam)
        return np.tile(self._shift, (count, 1)), np.tile(self._traces, (count, 1, 1))


CENTRING: dict[type[Effects], type[Centring]] = {
    Effects: _OverUnits,
    UnbalancedEffects: _OverCells,
}
