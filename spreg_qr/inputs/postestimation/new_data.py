"""New values of the regressors, placed in a fitted panel's grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spreg_qr._types import Array, Indices
from spreg_qr._warn import warn
from spreg_qr.exceptions import DataWarning
from spreg_qr.inputs.arrays.tables import read_table
from spreg_qr.inputs.containers import as_pandas
from spreg_qr.inputs.formula.table import describe_absent, find_column
from spreg_qr.inputs.labels.cells import check_labelled, describe_cells, find_unit_level
from spreg_qr.inputs.labels.ids import find_ids, find_periods
from spreg_qr.inputs.messages import count, listing, show
from spreg_qr.inputs.numbers import to_float
from spreg_qr.panel.data import Panel


@dataclass(frozen=True, eq=False)
class NewData:
    x: Array
    """The unlagged regressors: the new values, and the fit's in all other cells."""
    cells: Indices
    """Each row's cell, counted period by period; negative in a period not fitted."""
    index: pd.Index | None
    """None if the data have none."""

    def by_row(self, values: Array) -> Array:
        """Return T x N values in the order of the data."""
        return np.where(self.cells < 0, np.nan, values.ravel()[self.cells.clip(0)])


def read_new_data(
    data: Any, panel: Panel, periods: pd.Index, context: Mapping[str, Any]
) -> NewData:
    """Read the data. ``periods`` are those that the fit was given."""
    x, labels = panel.masked(panel.x[panel.unlagged]), panel.labels
    if data is None:
        period, unit = np.divmod(np.arange(panel.y.size), panel.n_units)
        ids = pd.MultiIndex.from_arrays([labels.units[unit], labels.periods[period]])
        return NewData(x, np.arange(panel.y.size), ids)
    data = as_pandas(data)
    data = data.to_frame() if isinstance(data, pd.Series) else data
    is_frame = isinstance(data, pd.DataFrame)
    keys = _find_keys(data, panel) if is_frame else None
    if keys is None:
        values, cells = _read_by_position(data, panel, periods)
        _warn_if_reordered(values[cells >= 0], x, panel)
    else:
        cells = _locate(keys, data.index, panel, periods)
        values = _read_columns(data, panel, context)
    is_long = is_frame and len(data) == len(cells)
    return NewData(
        _place(values, cells, x, panel), cells, data.index if is_long else None
    )


def _find_keys(data: pd.DataFrame, panel: Panel) -> list[pd.Index] | None:
    """Return each row's unit and, unless this is a cross-section, its period."""
    labels = panel.labels
    columns = [find_column(data, ids.name) for ids in (labels.units, labels.periods)]
    keys = [pd.Index(c, tupleize_cols=False) for c in columns if c is not None]
    if len(keys) == 2 or (columns[0] is not None and panel.n_periods == 1):
        return keys
    if data.index.nlevels == 2:
        levels = [data.index.get_level_values(i) for i in range(2)]
        return [levels.pop(find_unit_level(levels, labels.units)), *levels]
    if keys or panel.by_id:
        if panel.n_periods == 1 and panel.model_spec is None:
            return [data.index]
        absent = (labels.units if columns[0] is None else labels.periods).name
        raise ValueError(
            "predict needs each row's unit and period, but "
            f"{describe_absent(data, absent)} Give data one row for each of them."
        )
    return None


def _locate(
    keys: list[pd.Index], rows: pd.Index, panel: Panel, periods: pd.Index
) -> Indices:
    if not len(rows):
        raise ValueError("data has no rows. Check the filter or merge that made it.")
    places = [np.zeros(len(rows), dtype=int)] * 2
    sides = zip(keys, (panel.labels.units, periods), ("unit", "period"), strict=False)
    for side, (key, known, role) in enumerate(sides):
        check_labelled(key, role, rows)
        codes, distinct = key.factorize()
        found = (find_periods if side else find_ids)(distinct.to_flat_index(), known)
        unknown = distinct[found < 0]
        if len(unknown):
            raise ValueError(
                f"data has {count(len(unknown), role)} that the model was not fitted "
                f"on: {listing(unknown)}. A prediction needs the {role}'s "
                f"{'weights and ' * (not side)}effect, so keep to the fit's {role}s "
                f"({listing(known, 3)})."
            )
        places[side] = found[codes]
    cells = _cells(places[1], places[0], panel, periods)
    repeated = pd.Index(cells).duplicated() & (cells >= 0)
    if (repeated).any():
        raise ValueError(
            f"data has several rows for {_describe(cells[repeated], panel)}. Units "
            "respond to each other, so predict one scenario at a time."
        )
    return cells


def _cells(period: Indices, unit: Indices, panel: Panel, periods: pd.Index) -> Indices:
    """Go from places among the data's ``periods`` to the panel's cells."""
    return find_ids(periods, panel.labels.periods)[period] * panel.n_units + unit


def _read_columns(
    data: pd.DataFrame, panel: Panel, context: Mapping[str, Any]
) -> Array:
    """Return a column for each unlagged regressor."""
    if panel.model_spec is not None:
        # Only those who write a formula pay for importing formulaic.
        from spreg_qr.inputs.postestimation.new_terms import evaluate_terms

        return evaluate_terms(data, panel, context)
    values = np.empty((len(data), len(panel.unlagged)))
    for j, name in enumerate(_names(panel)):
        column = find_column(data, name)
        if (column) is None:
            raise ValueError(
                f"The regressor {describe_absent(data, name)} This model holds no "
                "formula, so give each regressor under its name in name_x."
            )
        values[:, j] = to_float(column, name)
    return values


def _read_by_position(
    data: Any, panel: Panel, periods: pd.Index
) -> tuple[Array, Indices]:
    """Read x as the constructor did, in the long or the wide layout."""
    if panel.by_id:
        ids = panel.labels.units.name, panel.labels.periods.name
        raise TypeError(
            "This model's rows were matched by id, so data must be a DataFrame with "
            f"{show(ids[0])} and {show(ids[1])} in its columns or its index, not "
            f"{type(data).__name__}."
        )
    names, n_units = _names(panel), panel.n_units
    n_periods = len(periods)
    cells = _cells(*np.divmod(np.arange(n_periods * n_units), n_units), panel, periods)
    is_long_frame = isinstance(data, pd.DataFrame) and len(data) == len(cells)
    if is_long_frame and any(find_column(data, name) is not None for name in names):
        return _read_columns(data, panel, {}), cells
    values = read_table(data, "x", n_units).values
    shape = values.shape
    if shape[0] == n_units and not shape[1] % n_periods:
        values = values.T.reshape(-1, len(cells)).T
    if values.shape[1] > len(names) and len(values):
        values = values[:, np.fmax.reduce(values) != np.fmin.reduce(values)]
    if values.shape != (len(cells), len(names)):
        raise ValueError(
            f"data is {shape[0]:,} x {shape[1]:,}, but must be laid out as x was: "
            f"{len(cells):,} x {len(names)}, or {n_units:,} x {len(names) * n_periods} "
            f"in the wide layout, for {listing(names)}. Leave out the spatial lags."
        )
    return values, cells


def _warn_if_reordered(values: Array, fitted: Array, panel: Panel) -> None:
    """Warn of a column that holds the fit's own values, but mostly in other places."""
    for name, new, old in zip(_names(panel), values.T, fitted, strict=True):
        # The values of a dummy or a count recur by chance.
        is_continuous = len(np.unique(new)) > len(new) / 4
        is_moved = is_continuous and np.mean(new == old.ravel()) < 0.5
        if is_moved and np.isin(new, fitted).mean() > 0.9:
            warn(
                f"In data, {show(name)} has the fit's values in other places. Rows and "
                "columns are taken by position, so order them as x was in the fit.",
                DataWarning,
            )
            return


def _place(values: Array, cells: Indices, fitted: Array, panel: Panel) -> Array:
    values, cells = values[cells >= 0], cells[cells >= 0]
    x = fitted.reshape(len(fitted), panel.y.size).copy()
    for name, row, new in zip(_names(panel), x, values.T, strict=True):
        lost = ~np.isfinite(new) & np.isfinite(row[cells])
        if (lost).any():
            raise ValueError(
                f"{show(name)} is missing or infinite in "
                f"{_describe(cells[lost], panel)}. Fill in the values, or leave those "
                "rows out to keep the fit's."
            )
        row[cells] = np.where(np.isfinite(new), new, np.nan)
    return x.reshape(fitted.shape)


def _names(panel: Panel) -> list[str]:
    return [panel.terms[j].name for j in panel.unlagged]


def _describe(cells: Indices, panel: Panel) -> str:
    mask = np.isin(np.arange(panel.y.size), cells).reshape(panel.y.shape)
    return describe_cells(mask, panel.labels.units, panel.labels.periods)
