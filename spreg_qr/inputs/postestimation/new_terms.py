"""A fitted formula's columns on new data, with its centres, knots and levels kept."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor

from spreg_qr._types import Array
from spreg_qr._warn import warn
from spreg_qr.exceptions import DataWarning
from spreg_qr.inputs.formula.dtypes import convert_columns
from spreg_qr.inputs.formula.encode import as_lookups
from spreg_qr.inputs.formula.evaluate import Evaluated, evaluate
from spreg_qr.inputs.formula.lookup import Scope, look_up
from spreg_qr.inputs.formula.parse import find_factors, find_uses
from spreg_qr.inputs.formula.table import LongTable
from spreg_qr.inputs.messages import listing, show
from spreg_qr.panel.data import Panel


def evaluate_terms(
    data: pd.DataFrame, panel: Panel, context: Mapping[str, Any]
) -> Array:
    """Return a column for each unlagged regressor, NaN where a value is missing."""
    spec, names = panel.model_spec, [panel.terms[j].column for j in panel.unlagged]
    assert spec is not None
    factors = find_factors(list(spec.formula))
    uses = [use for factor in factors for use in find_uses(factor)]
    table = LongTable(data, [pd.RangeIndex(len(data))])
    scope = convert_columns(look_up(uses, table, context)[0], uses)
    found = {factor.expr: _evaluate(factor, scope, spec) for factor in factors}
    known = ~np.any(
        [np.zeros(len(data), bool), *(f.invalid for f in found.values())], 0
    )
    values = np.full((len(data), len(names)), np.nan)
    if known.any():
        if not known.all():
            scope = scope.select_rows(known)
            found = {factor.expr: _evaluate(factor, scope, spec) for factor in factors}
        positions = [spec.column_names.index(name) for name in names]
        values[known] = _encode(spec, found, scope.n_rows)[:, positions]
    _warn_of_absorbed(spec, panel)
    return values


def _evaluate(factor: Factor, scope: Scope, spec: ModelSpec) -> Evaluated:
    found = evaluate(factor, scope, deepcopy(spec.transform_state))
    kind, state = spec.encoder_state.get(factor.expr, (None, {}))
    if found.is_categorical != (kind is Factor.Kind.CATEGORICAL):
        was = "numbers" if found.is_categorical else "categories"
        raise ValueError(
            f"{show(factor.expr)} held {was} in the fit, and does not in data. Give "
            "its columns the types that they had."
        )
    if not all(use.smooth for use in find_uses(factor)):
        _check_row_by_row(factor, found, scope)
    if found.is_categorical:
        levels = list(state["categories"])
        met = pd.unique(found.cells[~found.invalid])
        unknown = [level for level in met if level not in levels]
        if unknown:
            raise ValueError(
                f"{show(factor.expr)} has levels that the model was not fitted on: "
                f"{listing(unknown)}. They have no coefficient, so keep to "
                f"{listing(levels)}."
            )
    return found


def _check_row_by_row(factor: Factor, found: Evaluated, scope: Scope) -> None:
    """Refuse a factor such as x - x.mean(), which the fit's mean no longer enters."""
    for other in _other_company(scope):
        moved = None
        # Other rows may lie outside a function's domain, which proves nothing.
        with suppress(ValueError):
            moved = evaluate(factor, other, found.state).cells[: scope.n_rows]
        if moved is not None and not _agree(moved, found.cells[: len(moved)]):
            raise ValueError(
                f"In {show(factor.expr)} a row's value depends on other rows, so new "
                "data would change its meaning. Use center() or scale(), which "
                "remember the fit, or compute it as a column before fitting."
            )


def _other_company(scope: Scope) -> Iterator[Scope]:
    """Yield the leading rows alone, then all rows beside larger and smaller copies."""
    rows = np.arange(scope.n_rows)
    yield scope.select_rows(rows <= (scope.n_rows - 1) // 2)
    twice = replace(scope.reorder(np.tile(rows, 2)), n_rows=2 * scope.n_rows)
    for factor in (0.6, 1.7):
        scaled = {
            name: column * np.repeat([1.0, factor], scope.n_rows)
            for name, column in twice.columns.items()
            if column.dtype == float
        }
        yield replace(twice, by_row=twice.by_row | scaled)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype == object or second.dtype == object:
        return bool(pd.Series(first).equals(pd.Series(second)))
    return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)


def _encode(spec: ModelSpec, found: dict[str, Evaluated], n_rows: int) -> Array:
    terms = as_lookups(list(spec.formula))
    looked_up = deepcopy(spec).update(formula=SimpleFormula(terms, _ordering="none"))
    matrix = looked_up.get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(n_rows)),
        context={name: factor.values for name, factor in found.items()},
    )
    return np.asarray(matrix, dtype=float)


def _warn_of_absorbed(spec: ModelSpec, panel: Panel) -> None:
    kept = {term.column for term in panel.terms}
    keys = {str(panel.labels.units.name), str(panel.labels.periods.name)}
    absorbed = [
        str(term)
        for term, columns in spec.term_indices.items()
        if kept.isdisjoint(spec.column_names[j] for j in columns)
        and {u.name for f in term.factors for u in find_uses(f) if u.role != "function"}
        - {"np", "pd", *keys}
    ]
    if absorbed:
        warn(
            f"The fit has no coefficient for {listing(absorbed)}, which the effects or "
            "other terms absorb. If data changes such a term, the prediction misses "
            "that part of the response.",
            DataWarning,
        )
