"""Central differences in rho and lambda, along the axes of their error ellipse.

Along the parameters themselves, the noise in two nearly equal columns would pass for
information that tells them apart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spreg_qr._types import Array

_WIDEST = 0.4
"""The longest step, as a share of the range's limit. The moments are far from
linear over a longer one."""


class Differences(NamedTuple):
    slopes: Array
    """One column for each parameter."""
    level: Array
    """The values' mean over the points, carried back to the centre."""
    steps: Array
    """The ellipse's axes in rows, as shares of the limits."""


@dataclass(frozen=True, eq=False)
class EllipseDifferences:
    """Each pass takes its steps from the slopes that the last one found."""

    whiten: Array
    """Standardises the leading values, which are those that set the ellipse."""
    reach: float
    """How far a step moves those, either way."""
    settled: float
    """The passes end once no step changes by this factor."""
    passes: int

    def at(
        self,
        values: Callable[[Array], Array],
        point: Array,
        limits: Array,
        first: float,
    ) -> Differences:
        """``values`` gives a row for each point, and ``first`` is the first step."""
        count, centre = len(limits), point / limits
        steps = np.eye(count) * min(first, _WIDEST)
        for done in range(self.passes):
            bound = 1 - np.abs(steps).max(0)
            points = np.clip(centre, -bound, bound) + np.vstack([steps, -steps])
            rows = values(points * limits)
            slopes = np.linalg.solve(2 * steps * limits, rows[:count] - rows[count:]).T
            white = self.whiten @ slopes[: len(self.whiten)] * limits
            _, strengths, axes = np.linalg.svd(white, full_matrices=False)
            lengths = self.reach / np.maximum(strengths, self.reach / _WIDEST)
            change = np.linalg.svd(axes * lengths[:, None] @ np.linalg.inv(steps))[1]
            steps = axes * lengths[:, None]
            if done and np.abs(np.log(change)).max() < np.log(self.settled):
                break
        level = rows.mean(0) + slopes @ ((centre - points.mean(0)) * limits)
        return Differences(slopes, level, steps)
