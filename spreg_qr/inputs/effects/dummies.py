"""Dummies that stand for period effects by region, which can be absorbed instead."""

import numpy as np

from spreg_qr.inputs.variables import Variables

_MANY = 200
"""So many dummies take about a hundred times as long to fit as to absorb."""


def describe_period_dummies(variables: Variables) -> list[str]:
    """Return a warning if many regressors are each zero outside one period."""
    if len(variables.x.names) < _MANY:
        return []
    periods = np.count_nonzero(variables.x.values.any(axis=2), axis=1)
    count = np.count_nonzero(periods == 1)
    if count < _MANY:
        return []
    return [
        f"{count:,} regressors are each zero outside one period. If they are dummies "
        "for region and period, time_effects_by= absorbs them in a small share of the "
        "time and memory."
    ]
