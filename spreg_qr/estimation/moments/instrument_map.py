"""From the design's slices to orthonormal instruments, at each lambda."""

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.instruments import Design

RIDGE = 1e-12
"""Keeps a singular matrix of order one invertible, and changes no other."""


class InstrumentMap:
    """The first k instruments identify the slopes, and the others give moments.

    An endogenous regressor's instrument is its least-squares fit on x and q, all
    filtered. The spatial lags stay out of that fit: they are many and mostly weak for
    it, and would pull its coefficient towards the uninstrumented one.
    """

    def __init__(self, design: Design, symmetric: bool) -> None:
        self._k, self._symmetric = len(design.panel.x), symmetric
        k, count, size = self._k, len(design.panel.endogenous), len(design.basis)
        self._endogenous = np.arange(k - count, k)
        outside = np.arange(k, k + design.n_outside)
        self._first_stage = np.concatenate([np.arange(k - count), outside])
        self.width = k + design.n_outside
        """The number of leading slices that identify the slopes."""
        self._rows = np.delete(np.eye(size), np.s_[k : k + count], axis=0)
        if count:
            # The combinations of q that the fit does not use at lambda = 0.
            fit = np.tensordot(
                design.basis[outside], design.basis[self._endogenous], ((1, 2),) * 2
            )
            unused = np.linalg.qr(fit, mode="complete")[0][:, count:].T
            self._rows[k : k + len(unused)] = unused @ np.eye(size)[outside]
            self._rows[self._endogenous] = 0.0

    def at(self, gram: Array) -> Array:
        """Return B x instruments x slices maps, from the filtered slices' products."""
        k, exogenous = self._k, self._first_stage
        if not len(self._endogenous):
            maps = np.linalg.inv(np.linalg.cholesky(gram))
        else:
            rows = np.tile(self._rows, (len(gram), 1, 1))
            block = gram[:, exogenous]
            fit = np.linalg.solve(block[..., exogenous], block[..., self._endogenous])
            rows[:, self._endogenous[:, None], exogenous] = fit.mT
            products = rows @ gram @ rows.mT + RIDGE * np.eye(len(self._rows))
            maps = np.linalg.solve(np.linalg.cholesky(products), rows)
        if self._symmetric:
            # Unlike Cholesky's, this root does not depend on the instruments' order.
            left, _, right = np.linalg.svd(maps[:, k:] @ self._rows[k:].T)
            maps[:, k:] = (left @ right).mT @ maps[:, k:]
        return maps

    def identifying(self, gram: Array) -> Array:
        """Return the first k rows of `at`, cut to the slices that they use."""
        if not len(self._endogenous):
            return np.linalg.inv(np.linalg.cholesky(gram[:, : self._k, : self._k]))
        return self.at(gram)[:, : self._k, : self.width]

    def profiled(self, maps: Array, gram: Array, jacobian: Array) -> Array:
        """Return the moments' maps, net of what the slopes' errors add to them.

        ``jacobian`` is B x slices x k: the fall in each slice's sum per unit slope.
        """
        first, rest = maps[:, : self._k], maps[:, self._k :]
        rest = rest - rest @ jacobian @ np.linalg.pinv(first @ jacobian) @ first
        return inverse_root(rest @ gram @ rest.mT) @ rest


def inverse_root(variances: Array) -> Array:
    """Return the symmetric inverse square roots of a stack of matrices."""
    sizes, axes = np.linalg.eigh(variances)
    sizes = np.abs(sizes) + RIDGE * (1 + sizes.sum(-1, keepdims=True))
    return axes / np.sqrt(sizes)[..., None, :] @ axes.mT
