"""Scores of the ranks within a unit that aim at tau, however short the panel.

With unit effects the rank scores are a function J0 of a residual's rank in its unit,
and estimate an average of beta(u) that is off centre by O(1/T). The scores of order
d are the nearest to J0 whose average has its first d moments about tau at zero, with
the normal as a working law.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from spreg_qr._types import Array
from spreg_qr.panel.data import Panel
from spreg_qr.panel.settings import Settings
from spreg_qr.solver.ranks import Ranking

_UNITS_PER_PERIOD = (20, 50, 150)
"""From these values of N / T, the order is 1, 2 and 3.

Bias over standard error grows as sqrt(N / T), and each order costs variance.
"""

_NORMAL_NODES = np.linspace(-8.0, 8.0, 3201)


def correction_order(settings: Settings, panel: Panel) -> int:
    """Return the order that the settings ask for on this panel; 0 is no correction."""
    if settings.rank_correction is None or not panel.effects.unit:
        return 0
    periods = panel.typical_periods
    order = sum(
        panel.n_observations >= ratio * periods**2 for ratio in _UNITS_PER_PERIOD
    )
    if settings.rank_correction == "rank":
        order = max(order, 1)
    return max(min(order, periods - 2), 0)


@lru_cache(maxsize=512)
def score_table(n_periods: int, tau: float, order: int) -> Array:
    """Return the score of each rank, from the lowest. Do not write to it."""
    ranks = np.arange(1, n_periods + 1)
    plain = np.clip(ranks - tau * n_periods, 0.0, 1.0) - (1 - tau)
    if not order:
        return plain
    z, k = _NORMAL_NODES, ranks[:-1, None]
    # phi(z) Beta(u; k, T - k) du, up to a constant, with u = Phi(z).
    weights = np.exp(
        (k - 1) * special.log_ndtr(z)
        + (n_periods - k - 1) * special.log_ndtr(-z)
        - special.betaln(k, n_periods - k)
        - z * z
    )
    powers = (z[:, None] - special.ndtri(tau)) ** np.arange(1, order + 1)
    # Summing by parts turns a condition on J(k + 1) - J(k) into one on J.
    conditions = np.diff(weights @ powers, axis=0, prepend=0.0, append=0.0)
    basis = np.linalg.qr(conditions)[0]
    return plain - basis @ (basis.T @ plain)


@dataclass(frozen=True, eq=False)
class ScoreLaw:
    """A panel's scores at one quantile, and what they are like under N(0, 1) errors."""

    tau: float
    ranking: Ranking
    corrected: bool
    """Whether they are not J0. At the median, the first order is met by symmetry."""
    covariance: float
    """The expected e'a."""
    slope: float
    """Of a score in its error."""
    variance: float

    @property
    def efficiency(self) -> float:
        """The correlation of a score with its error."""
        return self.slope / self.variance**0.5

    @classmethod
    def of(cls, panel: Panel, tau: float, order: int) -> "ScoreLaw":
        used, periods = panel.effects.used, panel.n_periods
        if not panel.effects.unit:
            rows = np.zeros(panel.n_units, np.uint32)
            ranking = Ranking(tau + np.array([[-1.0, 0, 0]]), rows, used, False)
            density = float(np.exp(-(special.ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi))
            total = density * panel.n_observations
            return cls(tau, ranking, False, total, density, tau * (1 - tau))
        lengths = panel.periods_per_unit
        counts = np.bincount(lengths)
        distinct = np.flatnonzero(counts)
        tables = np.zeros((len(distinct), periods + 1))
        covariance, squares, corrected = 0.0, 0.0, False
        for row, length in zip(tables, distinct.tolist(), strict=True):
            if length > 1:
                table = score_table(length, tau, min(order, length - 2))
                row[:], row[:length] = table[-1], table
                covariance += counts[length] * _normal_covariance(table)
                squares += counts[length] * table @ table
                corrected |= np.abs(table - score_table(length, tau, 0)).max() > 1e-9
        rows = np.searchsorted(distinct, lengths).astype(np.uint32)
        free = panel.n_units * panel.free_periods
        ranking = Ranking(tables, rows, used, True)
        return cls(
            tau, ranking, bool(corrected), covariance, covariance / free, squares / free
        )


def _normal_covariance(table: Array) -> float:
    """Return the expected sum of error times score in a unit, for N(0, 1) errors.

    Over T - 1 it is also the slope of the scores in the errors, by Stein's lemma.
    """
    # Blom's approximation to the expected order statistics.
    positions = (np.arange(len(table)) + 0.625) / (len(table) + 0.25)
    return float(special.ndtri(positions) @ table)
