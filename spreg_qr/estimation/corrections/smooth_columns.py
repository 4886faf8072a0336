"""Two terms that matter when many columns are smooth in space.

Fitting X takes v tr(P H) from a score moment, H being the hat matrix. And away from the
truth neighbours' scores correlate, which inflates the variance of Z'a. A weight that
ignored this would favour too much spatial dependence.
"""

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.corrections.base import Correction, RawMoments
from spreg_qr.estimation.spatial_filter import quadratic_in
from spreg_qr.panel.data import Panel


class SmoothColumns(Correction):
    """``forms`` holds the slices' products through each P, by power of lambda."""

    def __init__(self, panel: Panel, forms: Array) -> None:
        self._panel, self._forms = panel, forms

    def quadratic(self, raw: RawMoments) -> RawMoments:
        panel, k = self._panel, len(self._panel.x)
        v = raw.squares / (panel.n_units * panel.free_periods)
        forms = np.stack([quadratic_in(raw.lam, form) for form in self._forms], axis=1)
        # z'P z for each point, matrix and orthonormal column z.
        smoothness = np.vecdot(raw.maps[:, None] @ forms, raw.maps[:, None])
        of_regressors, of_instruments = smoothness[..., :k], smoothness[..., k:]

        mean = of_instruments.sum(-1) / max(of_instruments.shape[-1], 1)
        correlations = raw.quadratic / (panel.free_periods * v)
        # To first order this is one plus the product, but it stays positive.
        inflation = np.exp(np.tanh(np.vecdot(mean, correlations)))
        return raw._replace(
            quadratic=raw.quadratic + v * of_regressors.sum(-1),
            inflation=inflation[:, None],
        )
