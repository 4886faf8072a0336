"""The interface of a correction to the moments.

A correction overrides the methods for the moments that it changes. The rank correction
for short panels is not one of these: it changes the scores themselves.
"""

from typing import NamedTuple

from spreg_qr._types import Array


class Trial(NamedTuple):
    """What a Newton step knows at B points, once it has scored the residuals."""

    rho: Array
    betas: Array
    scores: Array
    unit_products: Array
    """B x N: each unit's e'a."""
    per_score: Array
    """The move in the residuals that changes their scores by one."""
    first: Array
    """The map from the leading slices to the instruments of the slopes."""
    inverse: Array
    """Of the uncorrected equations' Jacobian."""


class LinearTerm(NamedTuple):
    """What corrections add to the linear moments at B points."""

    offsets: Array
    """B x slices x N, to add to each unit's moments; empty if there is nothing."""
    jacobian: Array
    """B x slices x k: the fall in the moments per unit slope, up to a factor."""
    withheld: Array
    """The squared length of any part of the term that was too large to apply."""


class SlopeJacobian(NamedTuple):
    """At an estimate: the columns [F X, F Z], and their sums' fall per unit slope."""

    columns: Array
    jacobian: Array


class Solution(NamedTuple):
    """The equations' root at an estimate."""

    rho: Array
    betas: Array
    """1 x k, on the orthonormal regressors."""
    residuals: Array
    """T x N, with their least-squares effects taken off."""
    scores: Array


class RawMoments(NamedTuple):
    """The score moments at B points, before they are standardised."""

    lam: Array
    maps: Array
    """From the design's slices to orthonormal instruments."""
    squares: Array
    """B x 1: a'a."""
    efficiency: float
    """The correlation of a score with its error."""
    quadratic: Array
    """B x matrices: a'P a, centred."""
    inflation: Array | float = 1.0
    """What multiplies the linear moments' variance under independent errors."""


class Correction:
    """A term that takes a known expectation off the moments. This one is zero."""

    moves_slopes = False
    """Whether it enters the equations that the slopes solve."""

    def linear(self, term: LinearTerm, trial: Trial) -> LinearTerm:
        """Add to the linear moments, within a Newton step."""
        return term

    def linearised(self, found: SlopeJacobian, root: Solution) -> SlopeJacobian:
        """Add the same to the columns and the Jacobian of the standard errors.

        The Jacobian so far holds only the fall that is not through the scores.
        """
        return found

    def quadratic(self, raw: RawMoments) -> RawMoments:
        """Add to the score moments."""
        return raw
