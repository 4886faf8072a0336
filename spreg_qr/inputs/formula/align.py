"""Each row's place among the units of the weights and the periods."""

import numpy as np
import pandas as pd

from spreg_qr._types import Mask
from spreg_qr.inputs.formula.table import LongTable
from spreg_qr.inputs.labels.cells import (
    RowCells,
    check_labelled,
    locate_rows,
    match_units,
)
from spreg_qr.inputs.labels.ids import covers, find_ids
from spreg_qr.inputs.messages import listing, show
from spreg_qr.inputs.request import Policy


def align_rows(table: LongTable, used: Mask, ids: pd.Index, policy: Policy) -> RowCells:
    """Find the cells of the ``used`` rows."""
    keys, rows = [key[used] for key in table.keys], table.frame.index[used]
    for key, role in zip(keys, ("unit", "period"), strict=False):
        check_labelled(key, role, rows)
    try:
        units = match_units(keys[0], ids, allow_absent=policy.missing != "raise")
    except ValueError as error:
        if len(keys) > 1 and covers(find_ids(keys[1].unique(), ids), len(ids)):
            raise ValueError(
                f"The ids of w are in {show(keys[1].name)}, not in "
                f"{show(keys[0].name)}. Are unit and time swapped?"
            ) from error
        raise
    if policy.keeps_gaps:
        units = units.with_all(ids)
    if len(keys) > 1:
        return locate_rows(units, keys[1])
    repeated = units.labels[np.bincount(units.of_row, minlength=len(units.labels)) > 1]
    if len(repeated):
        raise ValueError(
            f"Without time the data are a cross-section, but {listing(repeated)} have "
            "more than one row. Name the column of periods with time=, or remove the "
            "duplicate rows."
        )
    return locate_rows(units, pd.Index(np.zeros(len(rows), dtype=int)))
