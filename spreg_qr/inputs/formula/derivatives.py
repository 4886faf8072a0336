"""Variables that enter several terms, and the derivatives of the columns in them."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from spreg_qr._types import Array, Mask
from spreg_qr.inputs.design.rank import (
    estimable_basis,
    is_constant,
    with_constant,
)
from spreg_qr.inputs.formula.encode import encode
from spreg_qr.inputs.formula.evaluate import evaluate
from spreg_qr.inputs.formula.parse import ParsedFormula, find_uses, is_literal
from spreg_qr.inputs.formula.redundant import term_columns
from spreg_qr.inputs.formula.sides import Side
from spreg_qr.inputs.messages import listing
from spreg_qr.inputs.variables import Stack
from spreg_qr.panel.data import ALL_TERMS, SharedVariable
from spreg_qr.panel.effects import Effects

# Of a value's size or the variable's spread: the error is of this order at the ends of
# the range, where the difference is one-sided, and rounding adds about 1e-10.
_STEP = 1e-6
# Steps of two sizes agree far better than this, unless the derivative is unbounded.
_AGREEMENT = 1e-3


@dataclass(frozen=True, eq=False)
class Shared:
    by_column: list[tuple[SharedVariable, ...]]
    notes: tuple[str, ...]


def find_shared(
    parsed: ParsedFormula,
    right: Side,
    x: Stack,
    spec: ModelSpec,
    redundant: Mask,
    keys: set[str],
    effects: Effects,
) -> Shared:
    """Find the variables whose effect is not any one column's coefficient."""
    by_column: list[tuple[SharedVariable, ...]] = [()] * len(x.names)
    is_averaged = {}
    for name, columns in _shared_columns(right, spec, keys).items():
        slopes = _differentiate(name, parsed, right)
        if slopes is not None and not _is_identified(slopes, x, redundant, effects):
            slopes = None
        is_averaged[name] = slopes is not None
        for j in columns:
            slope = None if slopes is None else slopes[j].copy()
            by_column[j] += (SharedVariable(name, slope),)
    return Shared(by_column, _describe(is_averaged))


def _shared_columns(
    right: Side, spec: ModelSpec, keys: set[str]
) -> dict[str, list[int]]:
    """Return the columns of each variable that cannot move one column alone.

    A deflator in log(price / cpi) and log(income / cpi) is not such a variable: price
    and income each move one of the two, which therefore keep their meaning.
    """
    columns_of, factors = term_columns(spec), right.factors
    variables = {
        term: {use.name for factor in term.factors for use in find_uses(factor)}
        & right.scope.columns.keys()
        for term in columns_of
    }
    terms_of = defaultdict(list)
    for term, names in variables.items():
        for name in sorted(names):
            terms_of[name].append(term)
    tied = set()
    for term, names in variables.items():
        first, *others = (factors[f.expr] for f in term.factors if not is_literal(f))
        are_contrasts = first.is_categorical and not others
        if len(columns_of[term]) > 1 and not are_contrasts:
            tied |= names
        shared = {name for name in names if len(terms_of[name]) > 1}
        if others or shared == names:
            tied |= shared
    return {
        name: [j for term in terms for j in columns_of[term]]
        for name, terms in terms_of.items()
        if name in tied - keys
    }


def _differentiate(name: str, parsed: ParsedFormula, right: Side) -> Array | None:
    """Return each column's derivative, k x T x N; None unless all have one."""
    factors = {
        factor: uses
        for term in parsed.regressors
        for factor in term.factors
        if (uses := [use for use in find_uses(factor) if use.name == name])
    }
    uses = [use for found in factors.values() for use in found]
    column = right.scope.columns[name]
    # Arithmetic on booleans is logic.
    is_flag = column.dtype == bool and all(use.bare for use in uses)
    if not (column.dtype == float or is_flag) or not all(use.smooth for use in uses):
        return None
    values = column.to_numpy(dtype=float)

    def columns_at(moved: Array) -> Array:
        by_row = right.scope.by_row | {name: pd.Series(moved)}
        scope, fitted = replace(right.scope, by_row=by_row), right.factors
        again = {f.expr: evaluate(f, scope, fitted[f.expr].state) for f in factors}
        return encode(parsed.regressors, fitted | again, right.cells)[0].values

    def difference(step: Array) -> Array:
        # Splines are not defined outside the range of the data.
        low = np.maximum(values - step, values.min())
        high = np.minimum(values + step, values.max())
        change = columns_at(high) - columns_at(low)
        widths = right.cells.arrange((high - low)[:, None])
        return change / np.where(right.cells.mark(slice(None)), widths, 1)

    with np.errstate(all="ignore"):
        spread = values.std()
        step = _STEP * np.clip(np.abs(values), spread / 1000, spread)
        slopes, coarser = difference(step), difference(2 * step)
        error = np.abs(slopes - coarser).sum(axis=(1, 2))
        agree = error <= _AGREEMENT * np.abs(slopes).sum(axis=(1, 2))
    return slopes if agree.all() and np.isfinite(error).all() else None


def _is_identified(slopes: Array, x: Stack, redundant: Mask, effects: Effects) -> bool:
    """Tell whether the effect is the same whichever columns had been left out.

    It is if the derivatives obey the linear relations that made those redundant.
    """
    left_out = redundant | [is_constant(effects.select(column)) for column in x.values]
    if not left_out.any():
        return True
    factor = estimable_basis(with_constant(x.values, effects), effects)[1]
    n_constants = factor.shape[1] - len(left_out)
    used = np.append(np.ones(n_constants, dtype=bool), ~left_out)
    # Scaled, so that the units of a column do not decide the rank.
    norms = np.linalg.norm(factor[:, used], axis=0)
    norms[norms == 0] = 1
    relations = np.linalg.lstsq(factor[:, used] / norms, factor[:, ~used])[0]
    relations = (relations / norms[:, None])[n_constants:]
    rows = effects.select(slopes)
    gaps = rows[left_out] - relations.T @ rows[~left_out]
    sizes = np.linalg.norm(rows[left_out], axis=1)
    # A column that the variable does not enter is judged against those that it does.
    sizes = np.where(sizes > 0, sizes, np.linalg.norm(rows))
    return bool((np.linalg.norm(gaps, axis=1) <= _AGREEMENT * sizes).all())


def _describe(is_averaged: dict[str, bool]) -> tuple[str, ...]:
    if not is_averaged:
        return ()
    note = (
        f"Several terms contain {listing(is_averaged, 12)}. The coefficient or impact "
        "of one term is not the effect of such a variable."
    )
    averaged = [name for name in is_averaged if is_averaged[name]]
    if averaged:
        note += (
            f" For that, see the impacts of {ALL_TERMS.format(averaged[0])!r}"
            f"{' and the like' * (len(averaged) > 1)}: the effect of one more unit, "
            "averaged over the sample."
        )
    others = [name for name in is_averaged if not is_averaged[name]]
    if others:
        note += (
            f" No average is given for {listing(others, 12)}: that needs terms that "
            "are smooth in the variable, none of them absorbed."
        )
    return (note,)
