"""Starts for the Newton steps, from the points that a search has solved already."""

import numpy as np

from spreg_qr._types import Array

_TIE = 1.001
"""A new node of a mesh is as near to each of the two or four that it lies between."""


class WarmStarts:
    """How far the roots lay from least squares, which changes slowly with the point."""

    def __init__(self, limits: Array) -> None:
        self._limits = limits
        self._points: list[Array] = []
        self._shifts: list[Array] = []

    def remember(self, points: Array, shifts: Array) -> None:
        self._points.append(points / self._limits)
        self._shifts.append(shifts)

    def at(self, points: Array) -> Array:
        """Return the mean shift of the nearest known points; no columns if none is."""
        if not self._points:
            return np.zeros((len(points), 0))
        gaps = (points / self._limits)[:, None] - np.vstack(self._points)
        distances = np.vecdot(gaps, gaps)
        nearest = distances <= _TIE * distances.min(1, keepdims=True)
        return nearest / nearest.sum(1, keepdims=True) @ np.vstack(self._shifts)
