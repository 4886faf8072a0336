"""The law of the errors that the rank correction takes as given.

The rank correction needs the errors' density f and quantile function Q only to weigh
the quantiles near tau, so a rough law will do.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from spreg_qr._types import Array
from spreg_qr.panel.data import Panel

_SHAPES = np.linspace(-0.6, 1.0, 161)
"""The values of a and b that are tried: from a tail with no variance to a uniform's."""
_L_MOMENTS = 4
"""The second, third and fourth are matched, which takes four periods."""


@dataclass(frozen=True)
class WorkingLaw:
    """The normal law. Its methods take z, the normal quantile of u."""

    def quantile(self, z: Array) -> Array:
        return z

    def log_density(self, z: Array) -> Array:
        """Return log f(Q(u)), up to a constant."""
        return -z * z / 2


@dataclass(frozen=True)
class LambdaLaw(WorkingLaw):
    """The generalised lambda law Q(u) = (u^a - 1) / a - ((1 - u)^b - 1) / b.

    a shapes the lower tail and b the upper. Both are 0 for the logistic, and about
    0.14 for the normal.
    """

    a: float
    b: float

    def quantile(self, z: Array) -> Array:
        lower = special.boxcox(special.ndtr(z), self.a)
        return lower - special.boxcox(special.ndtr(-z), self.b)

    def log_density(self, z: Array) -> Array:
        lower = (self.a - 1) * special.log_ndtr(z)
        return -np.logaddexp(lower, (self.b - 1) * special.log_ndtr(-z))


def unit_l_moments(panel: Panel, residuals: Array) -> Array:
    """Return each unit's L-moments two to four, which its effect does not move.

    They are zero for a unit with too few periods.
    """
    lengths = panel.periods_per_unit
    ordered = np.sort(np.where(panel.mask, residuals, np.inf), axis=0)
    found = np.zeros((_L_MOMENTS - 1, panel.n_units))
    for length in np.unique(lengths[lengths >= _L_MOMENTS]).tolist():
        units = lengths == length
        found[:, units] = _l_weights(length) @ ordered[:length, units] / length
    return found


def fit_law(panel: Panel, residuals: Array) -> WorkingLaw:
    """Match the ratios of the L-moments, summed over the units."""
    sums = unit_l_moments(panel, residuals) @ panel.periods_per_unit
    if sums[0] <= 0:
        return WorkingLaw()
    distances = np.square(_ratios() - sums[1:] / sums[0]).sum(-1)
    a, b = _SHAPES[list(np.unravel_index(distances.argmin(), distances.shape))]
    return LambdaLaw(float(a), float(b))


def _l_weights(length: int) -> Array:
    """Return what multiplies the order statistics, for L-moments two to four.

    These are the polynomials that are orthogonal over the ranks, and one at the top.
    """
    polynomials = legendre.legvander(np.linspace(-1, 1, length), _L_MOMENTS - 1)
    orthogonal = np.linalg.qr(polynomials)[0]
    return (orthogonal / orthogonal[-1]).T[1:]


@cache
def _ratios() -> Array:
    """Return the L-skewness and L-kurtosis for each a and b."""
    second = 1 / ((_SHAPES + 1) * (_SHAPES + 2))
    third = second * (_SHAPES - 1) / (_SHAPES + 3)
    fourth = third * (_SHAPES - 2) / (_SHAPES + 4)
    higher = np.dstack([np.subtract.outer(third, third), np.add.outer(fourth, fourth)])
    return higher / np.add.outer(second, second)[..., None]
