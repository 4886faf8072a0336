"""Ranks by sorting, which very long panels take, against those of the compiled loop."""

import numpy as np
from numpy.testing import assert_allclose

from spreg_qr.solver import ranks


def test_sorting_gives_the_scores_and_sums_of_comparing_every_two_periods(monkeypatch):
    rng = np.random.default_rng(0)
    # Rounded, so that there are ties.
    values, used = (
        rng.normal(size=(2, 12, 5)).round(1),
        1.0 * (rng.random((12, 5)) > 0.2),
    )
    tables, rows = rng.normal(size=(2, 13)).cumsum(1), np.arange(5, dtype=np.uint32) % 2
    ranking = ranks.Ranking(tables, rows, used, True)

    def scored():
        residuals = ranks.Residuals(
            values.copy(), np.ones((2, 12)), np.full((2, 5), 2.0)
        )
        return ranks.score(residuals, ranking, np.full(2, 1e-3), np.array([1.5, 3.0]))

    compared = scored()
    monkeypatch.setattr(ranks, "_VERY_LONG", 12)
    for found, expected in zip(scored(), compared, strict=True):
        assert_allclose(found, expected, atol=1e-6)
