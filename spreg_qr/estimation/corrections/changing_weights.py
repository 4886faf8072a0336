"""The score moments' expectation when the error weights change over time.

The unit effects must then leave before the filter, as F_t nu is no unit effect. That
takes each unit's mean error with them, which F_t turns into a correlation between
neighbours of order 1 / T. It is measured on normal errors and taken off.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from spreg_qr._types import Array
from spreg_qr.estimation.corrections.base import Correction, RawMoments
from spreg_qr.estimation.moments.neighbour_scores import ScoreMoments
from spreg_qr.panel.data import Panel
from spreg_qr.panel.settings import LIMIT
from spreg_qr.spatial.inverse import solve_spatial

_NODES = np.array([-LIMIT, -0.7, -0.35, 0.0, 0.35, 0.65, 0.85, LIMIT])
"""Where the bias is measured: closer near one, where it bends."""
_DRAWS = 8
"""Their noise is then about a tenth of a moment's standard error."""


class DemeaningBias(Correction):
    """The expected e'P e / e'e, as a function of lambda."""

    def __init__(self, panel: Panel, neighbours: ScoreMoments) -> None:
        shape = _DRAWS, *panel.y.shape
        wider, nodes = panel.effects.before_filter, _NODES / panel.m.radius
        e = wider.zero_unused(np.random.default_rng(0).standard_normal(shape))

        def ratio(lam: float) -> Array:
            periods = [
                solve_spatial(panel.m.in_period(t), lam, e[:, t])
                for t in range(panel.n_periods)
            ]
            u = wider.within(np.stack(periods, axis=1))
            found = panel.effects.within(u - lam * panel.m.lag(u))
            return neighbours.totals(found)[0].sum(0) / np.vdot(found, found)

        # At zero the same draws give pure noise, which is thereby taken out.
        ratios = np.array([ratio(lam) for lam in nodes])
        self._curve = PchipInterpolator(nodes, ratios - ratios[_NODES == 0])

    def quadratic(self, raw: RawMoments) -> RawMoments:
        # Scores are less correlated than their errors, by the efficiency of each.
        bias = raw.efficiency**2 * self._curve(raw.lam) * raw.squares
        return raw._replace(quadratic=raw.quadratic - bias)
