"""Which cells of a mesh to halve, until a basin's mean is known well enough."""

import numpy as np

from spreg_qr._types import Array, Mask
from spreg_qr.estimation.search.basin import DEPTH, noise_scale
from spreg_qr.estimation.search.mesh import Mesh
from spreg_qr.estimation.search.minima import MAX_POINTS, RESOLVED, RIVAL_GAP

TOLERANCE = 0.035
"""The error that interpolation may leave in the mean, in its standard errors. It
keeps 97% of estimates within 0.2 of them of a full grid's: see benchmarks/search.py."""
_SPLIT_SHARE = 0.5
"""Each round halves the cells whose error is above this share of the largest."""
_ACCURATE = {1: 0.04, 2: 0.08}
"""For one and two parameters, the margin at which a cell is not worth halving."""
# More cells average more of the roughness away, and its variance falls as the root of
# the number of observations.
_CELLS_AT_5000 = {1: 64, 2: 80}
_CELLS_RANGE = {1: (16, 64), 2: (32, 160)}


def cell_budget(n_parameters: int, n_observations: int) -> float:
    """Return the cells that a basin needs when S is as rough as a quantile's is."""
    cells = _CELLS_AT_5000[n_parameters] * np.sqrt(5000 / n_observations)
    return float(np.clip(cells, *_CELLS_RANGE[n_parameters]))


def refine(mesh: Mesh, df: int, tolerance: float, budget: float = 0.0) -> None:
    """Refine until no cell hides a basin, and the mean is within the ``tolerance``.

    ``df`` counts the moments less the parameters. The basins also get their ``budget``
    of cells.
    """
    count = len(mesh.limits)
    # Roughness, which no refinement removes, adds up over the moments.
    resolved = RESOLVED * max(1.0, df / RIVAL_GAP * 2) ** 0.5
    while len(mesh.nodes) < MAX_POINTS:
        least = min(mesh.squares.min(), (mesh.lowest + mesh.margins).min() ** 2)
        scale = noise_scale(float(least), df)
        rise = (np.maximum(mesh.lowest - mesh.margins, 0.0) ** 2 - least) / scale
        errors = mesh.margins / np.sqrt(scale)
        chosen = (rise < RIVAL_GAP) & (errors > resolved)
        if not chosen.any():
            chosen = _by_error(mesh, scale, rise < DEPTH, tolerance)
        if not chosen.any() and np.count_nonzero(rise < DEPTH) < budget:
            shares = errors * np.exp(-np.maximum(rise, 0.0) / 4) * mesh.sizes
            shares[(rise >= DEPTH) | (errors < _ACCURATE[count])] = 0.0
            chosen = shares > _SPLIT_SHARE * shares.max()
        if not mesh.split(chosen):
            return


def _by_error(mesh: Mesh, scale: float, inside: Mask, tolerance: float) -> Mask:
    """Choose the cells that add most to the mean's error; none if that is small.

    An error e in the m moments g moves a cell's log weight by g'e, which is about
    |g| |e| / sqrt(m). The cell lies about sqrt(1 + D) standard errors from the mean.
    """
    squares = mesh.lowest**2 / scale
    rise = squares - squares.min()
    weights = np.where(inside, np.exp(-rise / 2) * _volumes(mesh, scale), 0.0)
    count, dimension = mesh.values.shape[1], len(mesh.limits)
    moves = np.sqrt((squares + dimension) * (1 + rise) / (count * scale)) * mesh.margins
    errors = moves * weights / max(weights.sum(), 1e-300)
    if np.linalg.norm(errors) < tolerance:
        return np.zeros(len(errors), dtype=bool)
    return errors > _SPLIT_SHARE * errors.max()


def _volumes(mesh: Mesh, scale: float) -> Array:
    """Return each cell's size, less where the weight falls off within the cell."""
    slopes, dimension = mesh.slopes, len(mesh.limits)
    narrowing = np.eye(dimension) + slopes @ slopes.mT / (2 * np.pi * scale)
    return mesh.sizes.astype(float) ** dimension / np.sqrt(np.linalg.det(narrowing))
