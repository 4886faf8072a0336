"""The largest panel that is accepted, checked before anything is allocated."""

import numpy as np
from scipy import sparse

# The design at MAX_VALUES takes 1.6 GB and a matrix at MAX_NONZEROS 1.2 GB, and a fit
# holds several of each. The other limits catch a swapped or mistaken id column.
MAX_UNITS = 2_000_000
MAX_PERIODS = 100_000
MAX_OBSERVATIONS = 20_000_000
MAX_COLUMNS = 1_000
MAX_VALUES = 200_000_000
MAX_NONZEROS = 100_000_000
# The period effects of an unbalanced panel take a T x T eigendecomposition.
MAX_UNBALANCED_PERIODS = 5_000

# Enough for an order of magnitude, at one sparse product a row.
_SAMPLED_ROWS = 100


def check_size(n_units: int, n_periods: int, n_columns: int) -> None:
    """Raise ``ValueError`` if a panel is past the size limit.

    ``n_columns`` counts regressors, their spatial lags and instruments.
    """
    n, t, k = int(n_units), int(n_periods), int(n_columns)
    fewer_columns = (
        "Absorb dummies for region and period with time_effects_by=, and units' trends "
        "with trends=. Use fewer regressors, category levels, spatial lags or "
        "instruments"
    )
    fewer_rows = "Aggregate or subset the units or periods"
    limits = (
        ("the number of units", n, MAX_UNITS, "Aggregate or subset the units"),
        ("the number of periods", t, MAX_PERIODS, "Aggregate or subset the periods"),
        ("the number of columns", k, MAX_COLUMNS, fewer_columns),
        ("N x T", n * t, MAX_OBSERVATIONS, fewer_rows),
        ("N x T x columns", n * t * k, MAX_VALUES, f"{fewer_columns}, or fewer rows"),
    )
    for what, size, limit, cure in limits:
        if size > limit:
            raise ValueError(
                f"The panel (N = {n:,}, T = {t:,}) is past the size limit: {what} is "
                f"{size:,}, and at most {limit:,} is accepted. {cure}."
            )


def check_unbalanced_periods(n_periods: int) -> None:
    if n_periods > MAX_UNBALANCED_PERIODS:
        raise ValueError(
            f"The panel is past the size limit: it is unbalanced, with {n_periods:,} "
            f"period effects, and at most {MAX_UNBALANCED_PERIODS:,} are accepted. "
            "Aggregate or subset the periods, or pass time_effects=False."
        )


def check_regions(n_units: int, n_layouts: int, n_regions: int) -> None:
    """The regions' dummies are held once, or with gaps once for each period."""
    size = n_units * n_layouts * n_regions
    if size > MAX_VALUES // 4:
        raise ValueError(
            f"The panel is past the size limit: the dummies of {n_regions:,} regions "
            f"take {size:,} values, and at most {MAX_VALUES // 4:,} are accepted. Use "
            "larger regions, or fewer units."
        )


def check_values(n_values: int, name: str) -> None:
    """Apply the limit on N x T x columns to a table whose T is not yet known."""
    if n_values > MAX_VALUES:
        raise ValueError(
            f"{name} is past the size limit: it has {n_values:,} values, and at most "
            f"{MAX_VALUES:,} are accepted. Use fewer units, periods or variables."
        )


def check_nonzeros(n_nonzeros: int, name: str) -> None:
    """Raise ``ValueError`` if a weights matrix or a product of two is too full."""
    if n_nonzeros > MAX_NONZEROS:
        raise ValueError(
            f"The weights are past the size limit: {name} has about {n_nonzeros:,} "
            f"non-zeros, and at most {MAX_NONZEROS:,} are accepted. Give each unit "
            "fewer neighbours: a shorter distance band, or the k nearest."
        )


def check_product(left: sparse.csr_array, right: sparse.csr_array, name: str) -> None:
    """Apply ``check_nonzeros`` to ``left @ right`` without forming it."""
    n_units = left.shape[0]
    if n_units**2 <= MAX_NONZEROS:
        return
    # A row of the product has no more entries than there are two-step paths.
    paths = _pattern(left) @ np.diff(right.indptr).astype(float)
    if np.minimum(paths, n_units).sum() <= MAX_NONZEROS:
        return
    # On a map most paths share their ends, so that bound can be 100 times too
    # high. Count the ends in rows taken evenly from the emptiest to the fullest.
    ranks = (np.arange(_SAMPLED_ROWS) + 0.5) * n_units / _SAMPLED_ROWS
    steps = _pattern(right)
    sample = _pattern(left[np.argsort(paths)[ranks.astype(int)]])
    ends = sum((sample[[i]] @ steps).nnz for i in range(_SAMPLED_ROWS))
    check_nonzeros(ends * n_units // _SAMPLED_ROWS, name)


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    ones = np.ones(matrix.nnz, dtype=bool)
    return sparse.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
