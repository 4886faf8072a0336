"""rho, lambda or both held in common by several quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spreg_qr._parallel import thread_map
from spreg_qr._types import Array
from spreg_qr.estimation.corrections.short_panel import score_table
from spreg_qr.estimation.moments import Moments
from spreg_qr.estimation.problem import Estimate
from spreg_qr.estimation.search import basin
from spreg_qr.estimation.search.basin import Basin
from spreg_qr.estimation.search.mesh import Mesh
from spreg_qr.estimation.search.minima import basin_cells
from spreg_qr.estimation.search.refinement import refine

_SAMPLES = np.linspace(-1.0, 1.0, 97)
"""Along a free axis. They hold every node down to a sixteenth of the first cells."""
_MARGIN = 0.25
_MOST_HALVINGS = 5


@dataclass(frozen=True, eq=False)
class Pooled:
    """The estimate under the restriction."""

    points: Array
    """One row for each quantile."""
    shared: Basin
    """Of the common parameters. Its gain acts on the mean of the quantiles' moments."""
    own: Sequence[Basin | None]
    """Of each quantile's free parameter, given those."""
    rivals: Array
    """The bottoms of other basins that the data do not tell from the shared one."""


def pool(
    moments: Moments, estimates: Sequence[Estimate], common: list[int], n_jobs: int = 1
) -> Pooled:
    """Take the basin with the least sum of S, and its mean for the summed moments."""
    limits, taus = moments.space.limits, [estimate.tau for estimate in estimates]
    meshes = [_reopened(moments, estimate) for estimate in estimates]

    def stacked(points: Array) -> Array:
        if len(common) < len(limits):
            return np.hstack(
                thread_map(lambda m: _profile(m, common[0], points), meshes, n_jobs)
            )
        nodes = np.rint(meshes[0].positions(points)).astype(int)
        rows = thread_map(lambda mesh: mesh.visit(nodes), meshes, n_jobs)
        return np.hstack([mesh.values[r] for mesh, r in zip(meshes, rows, strict=True)])

    # The sum of S counts the same information once for each correlated quantile.
    spread, df = _dependence(moments, taus), moments.n_overidentifying * len(taus)
    mesh = Mesh(stacked, limits[common])
    refine(mesh, df, moments.panel.n_observations, spread=spread)
    pixels = basin.cover_basin(mesh, df, spread=spread)
    summed = pixels.moments.reshape(*pixels.points.shape[:-1], len(taus), -1).sum(-2)
    scale = np.sqrt(len(taus) * spread)
    shared = basin.basin_mean(
        basin.Pixels(pixels.points, summed / scale), moments.n_overidentifying
    )
    shared = shared._replace(gain=shared.gain * len(taus) / scale)

    cells = basin_cells(mesh)
    floor = mesh.lowest[cells] ** 2
    close = floor < floor[0] + basin.CORE * spread * basin.noise_scale(floor[0], df)
    rivals = mesh.coordinates(mesh.lowest_at[cells[close][1:]])
    if len(common) == len(limits):
        return Pooled(
            np.tile(shared.mean, (len(taus), 1)), shared, [None] * len(taus), rivals
        )
    own = thread_map(
        lambda t: _given(moments, t, common[0], shared.mean[0]), taus, n_jobs
    )
    points = np.insert([found.mean for found in own], common[0], shared.mean[0], axis=1)
    return Pooled(points, shared, own, rivals)


def _at(moments: Moments, tau: float) -> Callable[[Array], Array]:
    return lambda points: moments.evaluate(points, tau).iid


def _reopened(moments: Moments, estimate: Estimate) -> Mesh:
    assert estimate.mesh is not None
    return estimate.mesh.with_moments(_at(moments, estimate.tau))


def _dependence(moments: Moments, taus: list[float]) -> float:
    """Return the mean row sum of the moments' correlations across the quantiles."""
    panel = moments.panel
    if panel.effects.unit:
        tables = np.array(
            [score_table(panel.typical_periods, t, moments.order) for t in taus]
        )
        covariance = tables @ tables.T
    else:
        covariance = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    scale = np.sqrt(covariance.diagonal())
    correlation, share = (
        covariance / np.outer(scale, scale),
        moments.n_linear / moments.count,
    )
    # A score moment is a product of two scores.
    return float((share * correlation + (1 - share) * correlation**2).sum() / len(taus))


def _profile(mesh: Mesh, axis: int, values: Array) -> Array:
    """Return the moments at the best value of the other parameter, for each value."""
    lines = np.empty((len(values), len(_SAMPLES), 2))
    lines[..., axis], lines[..., 1 - axis] = values, _SAMPLES * mesh.limits[1 - axis]
    each = np.arange(len(values))
    for _ in range(_MOST_HALVINGS):
        found = mesh.moments_at(lines.reshape(-1, 2)).reshape(*lines.shape[:2], -1)
        starts, slopes = found[:, :-1], np.diff(found, axis=1)
        along = -np.vecdot(starts, slopes) / np.maximum(
            np.vecdot(slopes, slopes), 1e-30
        )
        along = np.clip(along, 0.0, 1.0)[..., None]
        least = starts + along * slopes
        best = np.round(np.vecdot(least, least), 7).argmin(1)
        points = (lines[:, :-1] + along * np.diff(lines, axis=1))[each, best]
        # Cells finer than those round the quantile's own estimate would add nothing.
        coarse = (mesh.margins > _MARGIN) & (mesh.sizes > 2 * mesh.sizes.min())
        if not mesh.split(
            coarse & np.isin(np.arange(len(coarse)), mesh.cells_at(points))
        ):
            break
    return least[each, best]


def _given(moments: Moments, tau: float, axis: int, value: float) -> Basin:
    """Estimate one parameter, with that on ``axis`` given."""
    evaluate, limits = _at(moments, tau), np.delete(moments.space.limits, axis)
    mesh = Mesh(lambda free: evaluate(np.insert(free, axis, value, axis=1)), limits)
    refine(mesh, moments.n_overidentifying + 1, moments.panel.n_observations)
    return basin.locate(mesh, moments.n_overidentifying + 1)
