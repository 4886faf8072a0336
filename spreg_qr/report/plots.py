"""Figures of one fit. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import griddata
from scipy.special import chdtri

from spreg_qr._types import Array
from spreg_qr.estimation.methods.base import ProfileTest
from spreg_qr.estimation.problem import Estimate
from spreg_qr.inference.confidence_set import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SYMBOLS = {"rho": r"$\rho$", "lambda": r"$\lambda$"}
INK, ACCENT = "#1f4e79", "#c0392b"
_PIXELS = 400
_OBJECTIVE = "#b9770e"
_RISES = (2.0, 6.0, 20.0)
"""Above the objective's least value, the heights of its contours."""


def pyplot_module() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot


def _one_axes(ax: "Axes | None") -> "Axes":
    return ax or pyplot_module().subplots(layout="constrained")[1]


def plot_set(
    region: ConfidenceSet,
    estimate: dict[str, float],
    profile: dict[str, Array],
    ax: "Axes | None",
) -> "Axes":
    """Draw S and the objective over the parameters, with the set and the estimate."""
    ax = _one_axes(ax)
    axes = [np.linspace(low, high, _PIXELS) for low, high in _view(region, estimate)]
    points = np.stack(np.meshgrid(*axes), axis=-1)
    s = region._statistic(points.reshape(-1, len(axes))).reshape(points.shape[:-1])
    label = f"{100 * region.level:g}% confidence set" + ", empty" * region.is_empty
    names, values = list(estimate), list(estimate.values())
    is_clustered, is_score = region._problem.settings.robust, "clustered" in profile
    name = "clustered S" if is_clustered else "S"
    other = (
        "the estimate's objective" if is_score else "quasi-likelihood ratio, minimised"
    )
    differs = is_clustered or not is_score or region._problem.settings.pilot
    # Parameters that are taken from the pilot are not searched.
    differs = differs and all(np.ptp(profile[name]) for name in names)
    if len(axes) == 1:
        _curve(ax, axes[0], s, region.critical_value, values[0], label, name)
        if differs:
            objective = _objective(profile, names, points)
            ax.plot(axes[0], objective, color=_OBJECTIVE, linestyle=":", label=other)
            highest = max(s.max(), 2 * profile["objective"].min())
            _scale(ax, float(highest), region.critical_value)
    else:
        _surface(ax, axes, s, region.critical_value, label)
        ax.plot(*values, "+", color="black", markersize=10, label="estimate")
        ax.plot([], [], color="0.55", linewidth=0.7, label=name)
        if differs:
            levels = profile["objective"].min() + np.array(_RISES)
            style: dict[str, Any] = {"colors": _OBJECTIVE, "linestyles": ":"}
            objective = _objective(profile, names, points)
            lines = ax.contour(*axes, objective, levels, linewidths=1.2, **style)
            ax.clabel(lines, fmt="%.0f", fontsize=8)
            ax.plot([], [], color=_OBJECTIVE, linestyle=":", label=other)
        ax.set_ylabel(SYMBOLS[names[1]])
    ax.set_xlabel(SYMBOLS[names[0]])
    ax.legend(loc="best", fontsize="small")
    return ax


def _objective(profile: dict[str, Array], names: list[str], points: Array) -> Array:
    """Interpolate between the points searched; the root is the nearer to linear."""
    roots = np.sqrt(np.maximum(profile["objective"], 0.0))
    nodes = np.column_stack([profile[name] for name in names])
    return griddata(nodes, roots, points).reshape(points.shape[:-1]) ** 2


def _view(region: ConfidenceSet, estimate: dict[str, float]) -> Array:
    """Return the whole range, or less where the set would be too small to see."""
    limits = region._problem.space.limits
    whole = np.column_stack([-limits, limits])
    if region.is_empty:
        return whole
    ends = [np.append(region.projections[n], value) for n, value in estimate.items()]
    centres = np.array([(v.max() + v.min()) / 2 for v in ends])
    reach = 3 * max(np.ptp(v) / limit for v, limit in zip(ends, limits, strict=True))
    if reach > 1:
        return whole
    view = centres[:, None] + max(reach, 1e-4) * whole
    return np.clip(view, whole[:, :1], whole[:, 1:])


def _surface(
    ax: "Axes", axes: list[Array], s: Array, critical: float, label: str
) -> None:
    levels = critical * 2.0 ** np.arange(1, 9)
    levels = levels[(levels > s.min()) & (levels < s.max())]
    if len(levels):
        lines = ax.contour(*axes, s, levels, colors="0.55", linewidths=0.7)
        ax.clabel(lines, fmt="S = %.0f", fontsize=8)
    if s.min() < critical:
        ax.contourf(*axes, s, [-1.0, critical], colors=[INK], alpha=0.35)
    ax.fill([], [], color=INK, alpha=0.35, label=label)
    ax.set(xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])


def _curve(
    ax: "Axes",
    grid: Array,
    values: Array,
    critical: float,
    best: float,
    label: str,
    name: str,
) -> None:
    ax.plot(grid, values, color=INK, label=name)
    ax.axhline(critical, color="0.4", linestyle="--", label="critical value")
    ax.fill_between(
        grid,
        0,
        1,
        where=(values <= critical).tolist(),
        transform=ax.get_xaxis_transform(),
        color=INK,
        alpha=0.2,
        linewidth=0,
        label=label,
    )
    ax.axvline(best, color=ACCENT, label="estimate")
    _scale(ax, float(values.max()), critical)


def _scale(ax: "Axes", highest: float, critical: float) -> None:
    ax.set_yscale("symlog", linthresh=2 * critical, linscale=2)
    top = 1.2 * max(highest, critical)
    ticks = [t for t in np.outer(10.0 ** np.arange(9), [1, 2, 5]).flat if t < top]
    ticks = [0, *(t for t in ticks if t > critical / 4)]
    ax.set_yticks(ticks, [f"{t:g}" for t in ticks])
    ax.set_ylim(0, top)
    bend = f" (logarithmic above {2 * critical:.0f})" * bool(top > 2 * critical)
    ax.set_ylabel(f"Statistic{bend}")


def plot_test(
    estimate: Estimate, test: ProfileTest, level: float, ax: "Axes | None"
) -> "Axes":
    """Draw a method's own test of each point of its grid."""
    ax = _one_axes(ax)
    name = "rho" if estimate.lam is None else "lambda"
    _curve(
        ax,
        estimate.profile[name],
        test.statistic,
        float(chdtri(test.df, 1 - level)),
        estimate.point[0],
        f"not rejected at {100 * (1 - level):g}%",
        test.label or "",
    )
    ax.set_xlabel(SYMBOLS[name])
    ax.legend(loc="best")
    return ax
