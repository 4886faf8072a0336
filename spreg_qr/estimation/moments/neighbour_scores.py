"""The score moments, sum_t a_t' P_t a_t + c a'a: neighbours' scores as instruments."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spreg_qr._compile import kernel
from spreg_qr._types import Array, Indices, Signs
from spreg_qr.estimation.moments.links import DenseLinks, Matrix, SparseLinks
from spreg_qr.estimation.spatial_filter import (
    FilteredColumns,
    product_by_power,
    quadratic_in,
)
from spreg_qr.panel.data import Panel, Weights
from spreg_qr.panel.settings import Settings
from spreg_qr.solver.gram import gram

_DEGENERATE = 1e-8
_MANY_UNITS = 1500
_FEW_UNITS = 256
"""Up to so many, a list of the links is the faster even if the weights are dense."""


@kernel
def _add_shares(
    products: Array, weights: Array, start: int, sums: Array, squares: Array
) -> None:
    """Add the products, weighted by each matrix, and their cross products."""
    first = np.uint64(start)
    for b in range(len(products)):
        for p in range(len(weights)):
            for q in range(p + 1):
                total = cross = 0.0
                for e in range(np.uint64(products.shape[1])):
                    share = products[b, e] * weights[p, first + e]
                    total += share
                    cross += share * products[b, e] * weights[q, first + e]
                sums[b, p] += total * (p == q)
                squares[b, p, q] = squares[b, q, p] = squares[b, p, q] + cross


class ScoreMoments:
    """The matrices P, held as weights on the links i < j that any of them has.

    A link joins two units, or in an unbalanced panel two cells of one period. Links
    within a cluster are left out, as their scores may correlate whatever rho is.
    """

    def __init__(self, panel: Panel, settings: Settings) -> None:
        self._panel = panel
        named = _matrices(panel, settings)
        self._links, weights = _weighted_links(panel, list(named.values()))
        self._width = self._links.width
        self._first, self._second = self._links.first, self._links.second
        self._groups, self._members = self._grouping(panel.clusters)
        for row in weights:
            row /= np.sqrt(2 * (row @ row)) or 1.0
        self._use(weights)

        kept: list[int] = []
        traces = self.centring(np.zeros(1))[1][0]
        for j in range(len(named)):
            block = traces[np.ix_([*kept, j], [*kept, j])]
            if np.linalg.eigvalsh(block)[0] > _DEGENERATE * traces.max():
                kept.append(j)
        names = [f"{name}_scores" for name in named]
        self.names = tuple(names[j] for j in kept)
        self.dropped = tuple(f"{n} (collinear)" for n in names if n not in self.names)
        # Orthonormal matrices span the same moments and are better conditioned.
        factor = np.linalg.cholesky(self._raw_traces[np.ix_(kept, kept)])
        self._use(np.linalg.inv(factor) @ weights[kept])

    def _grouping(
        self, clusters: Indices | None
    ) -> tuple[sparse.csr_array | None, tuple[Indices, Indices]]:
        """Return the sum of links by pair of clusters, and two units of each pair."""
        n = self._panel.n_units
        if clusters is None and self._width == n:
            return None, (self._first, self._second)
        units = np.array([self._first, self._second], dtype=np.int64) % n
        low, high = np.sort(units if clusters is None else clusters[units], axis=0)
        _, examples, groups = np.unique(
            low * n + high, return_index=True, return_inverse=True
        )
        entries = np.ones(len(groups)), (groups, np.arange(len(groups)))
        summing = sparse.csr_array(entries, (len(examples), len(groups)))
        return summing, (units[0, examples], units[1, examples])

    def _use(self, weights: Array) -> None:
        self.weights = weights
        """One row for each matrix, one column for each link."""
        if self._panel.effects.cells is not None:
            self._use_cells(weights)
            return
        self._raw_traces = 2 * weights @ weights.T
        # P 1 and P M 1 give P l for any loading l = 1 - lambda M 1.
        vectors = np.stack([np.ones(self._width), self._panel.m.row_sums])
        images = self._times(vectors.T).transpose(2, 0, 1)
        self._norms = product_by_power(vectors[:, None], vectors[:, None])
        self._forms = product_by_power(images, vectors[:, None])
        self._image_products = product_by_power(images, images)

    def _use_cells(self, weights: Array) -> None:
        """Find the traces, per free period, when each unit has its own periods."""
        panel, cells = self._panel, self._panel.effects.cells
        assert cells is not None
        shares = panel.effects.unit / np.maximum(cells.per_unit, 1)
        first, second = (
            shares[end % panel.n_units] for end in (self._first, self._second)
        )
        by_pair, (one, other) = self._grouping(None)
        assert by_pair is not None
        totals = weights @ by_pair.T
        traces = weights * (1 - first - second) @ weights.T
        traces += totals * shares[one] * shares[other] @ totals.T
        self._raw_traces = 2 * traces / panel.free_periods

        sizes = np.maximum(cells.used.sum(1), 2)
        images = self._times(np.ones((self._width, 1))).reshape(-1, *panel.y.shape)
        forms = images.sum(-1) / sizes
        lost = 2 * np.einsum("ptn,qtn,t->pq", images, images, 1 / sizes)
        lost -= forms * (sizes - 2) / (sizes - 1) @ forms.T
        shift = forms.sum(1) / (sizes - 1).sum()
        self._centred = shift, self._raw_traces - lost / panel.n_periods

    def _times(self, columns: Array) -> Array:
        """Return each P times some columns."""
        halves = map(self._links.matrix, self.weights)
        images = [half @ columns + half.T @ columns for half in halves]
        return np.reshape(images, (-1, *columns.shape))

    def shares(self, scores: Array) -> Iterator[tuple[slice, Array]]:
        """Yield runs of pairs of clusters, with each pair's share of a'P a.

        The shares are uncorrelated. B x T x N scores give B x matrices x pairs.
        """
        runs = (
            (links, 2 * products[:, None] * self.weights[:, links])
            for links, products in self._links.products(scores)
        )
        if self._groups is None:
            yield from runs
            return
        shares = np.concatenate([run for _, run in runs], axis=-1)
        flat = shares.reshape(len(scores) * len(self.weights), len(self._first))
        summed = np.ascontiguousarray((self._groups @ flat.T).T)
        yield slice(None), summed.reshape(*shares.shape[:2], self._groups.shape[0])

    @property
    def footprint(self) -> int:
        """The number of values that `totals` holds for each set of scores."""
        return 0 if self._groups is None else len(self._first)

    def totals(self, scores: Array) -> tuple[Array, Array]:
        """Return the sum of the `shares`, and that of their outer products."""
        if self._groups is not None:
            ((_, shares),) = self.shares(scores)
            return shares.sum(-1), gram(shares)
        count, size = len(scores), len(self.weights)
        sums, squares = np.zeros((count, size)), np.zeros((count, size, size))
        for links, products in self._links.products(scores):
            _add_shares(products, self.weights, links.start, sums, squares)
        return 2 * sums, 4 * squares

    def perturbed(self, scores: Array, signs: Signs) -> Array:
        """Return the moments with each pair's share times its units' signs."""
        moments = np.zeros((len(signs), len(self.weights)))
        for pairs, (shares,) in self.shares(scores[None]):
            first, second = (members[pairs] for members in self._members)
            for total, row in zip(moments, signs, strict=True):
                total += shares @ (row.take(first) * row.take(second))
        return moments

    def forms(self, columns: FilteredColumns) -> Array:
        """Return the columns' cross products through each P, by power of lambda."""
        halves = columns.through([self._links.matrix(row) for row in self.weights])
        return halves + halves.mT

    def centring(self, lam: Array) -> tuple[Array, Array]:
        """Return c, and the traces of the products of the centred matrices.

        With J the projection off the loading l, the moment is the quadratic form
        of J (P + c I) J, and c = l'P l / (l'l (N - 1)) makes its trace zero.
        """
        count, n = len(self.weights), self._panel.n_units
        shape = len(lam), count, count
        traces = np.broadcast_to(self._raw_traces, shape)
        if not self._panel.effects.time:
            return np.zeros(shape[:2]), traces
        if self._panel.effects.cells is not None:
            shift, traces = self._centred
            return np.broadcast_to(shift, shape[:2]), np.broadcast_to(traces, shape)
        norms = quadratic_in(lam, self._norms)
        form = quadratic_in(lam, self._forms) / norms
        traces = traces - 2 * quadratic_in(lam, self._image_products) / norms
        traces += form @ form.swapaxes(1, 2) * (n - 2) / (n - 1)
        return form[..., 0] / (n - 1), traces


def _matrices(panel: Panel, settings: Settings) -> dict[str, Matrix]:
    if "scores" not in settings.instruments:
        return {}
    w = _by_period(panel, panel.w)
    m = w if panel.m is panel.w else _by_period(panel, panel.m)
    if settings.model == "lag":
        return {"W": w}
    if settings.model == "error":
        return {"M": m}
    if panel.m is panel.w:
        return {"W": w, "W2": _product(w, w)}
    return {"W": w, "M": m, "MW": _product(m, w)}


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Any matrix makes a valid moment, so a large dense one needs few digits."""
    if sparse.issparse(left) or sparse.issparse(right) or len(left) <= _MANY_UNITS:
        return left @ right
    single = _single(left)
    return single @ (single if right is left else _single(right))


def _single(matrix: Array) -> Array:
    # Entries whose products would underflow are slow, and count for nothing.
    scaled = (matrix / max(matrix.max(), -matrix.min())).astype(np.float32)
    return np.where(np.abs(scaled) > 1e-15, scaled, 0)


def _by_period(panel: Panel, weights: Weights) -> Matrix:
    if panel.effects.cells is None:
        return weights.for_products
    blocks = [weights.in_period(t).matrix for t in range(panel.n_periods)]
    return sparse.csr_array(sparse.block_diag(blocks))


def _weighted_links(panel: Panel, matrices: list[Matrix]) -> tuple[SparseLinks, Array]:
    """Return the links that count, and each matrix's P + P' on them."""
    n, cells = panel.n_units, panel.effects.cells
    dense = n > _FEW_UNITS and any(isinstance(p, np.ndarray) for p in matrices)
    links, weights = (DenseLinks if dense else SparseLinks).of(
        matrices, n if cells is None else panel.y.size
    )
    if cells is not None:
        used = cells.mask.ravel()
        links, weights = links.only(used[links.first] & used[links.second], weights)
    if (clusters := panel.clusters) is not None:
        apart = clusters[links.first % n] != clusters[links.second % n]
        links, weights = links.only(apart, weights)
    return links, weights
