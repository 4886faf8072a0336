"""Add to a panel its period effects by region, its units' slopes and its weights."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spreg_qr._types import Indices
from spreg_qr.inputs.effects.observation_weights import read_weights
from spreg_qr.inputs.effects.series import read_series
from spreg_qr.inputs.labels.clusters import read_clusters
from spreg_qr.inputs.limits import check_regions
from spreg_qr.inputs.messages import count, listing, show
from spreg_qr.inputs.request import Request
from spreg_qr.inputs.variables import Variables
from spreg_qr.panel.data import Panel
from spreg_qr.panel.extended_effects import ExtendedEffects


def extend_effects(
    panel: Panel, variables: Variables, request: Request, periods: Indices
) -> Panel:
    """``periods`` are those of the data that the panel has kept."""
    if not request.extends_effects:
        return panel
    labels, notes = panel.labels, list(panel.notes)
    regions = np.zeros(panel.n_units, dtype=int)
    if request.time_effects_by is not None:
        regions, names, remarks = _read_regions(panel, variables, request)
        labels = replace(labels, regions=names)
        notes += remarks
    weights = None
    if request.weights is not None:
        weights, name, remarks = read_weights(
            panel, variables, request.weights, periods
        )
        labels = replace(labels, weights=name)
        notes += remarks

    plain, no_series = panel.effects, np.zeros((panel.n_periods, 0))
    effects = ExtendedEffects(
        plain.unit, plain.time, plain, regions, no_series, weights
    )
    series, remarks = read_series(
        replace(panel, effects=effects), variables, request, periods
    )
    return replace(
        panel,
        effects=replace(effects, series=series.to_numpy(float)),
        labels=replace(labels, series=tuple(series.columns)),
        notes=(*notes, *remarks),
    )


def _read_regions(
    panel: Panel, variables: Variables, request: Request
) -> tuple[Indices, pd.Index, list[str]]:
    option, rows = "time_effects_by", variables.rows
    given = rows.find(request.time_effects_by, option)
    found = read_clusters(given, rows, option)
    codes = found.codes if variables.kept is None else found.codes[variables.kept]
    is_used = panel.periods_per_unit > 0
    unknown = variables.units[is_used & (codes < 0)]
    if len(unknown):
        raise ValueError(
            f"{option} is missing for {count(len(unknown), 'unit')}: "
            f"{listing(unknown)}. Give every unit a region, under its id in the data."
        )
    distinct = pd.unique(codes[is_used])
    regions = np.maximum(pd.Index(distinct).get_indexer(codes), 0)
    name = "region" if found.name == "clusters" else found.name
    names = pd.Index(found.labels[distinct], name=name, tupleize_cols=False)

    sizes = np.bincount(regions[is_used])
    if sizes.max() == 1:
        raise ValueError(
            f"{option} puts every unit in a region of its own, so the effects would "
            "fit y exactly. Use larger regions; for each unit's own trend, trends=1."
        )
    check_regions(
        panel.n_units, 1 if panel.effects.is_balanced else panel.n_periods, len(names)
    )
    notes = [
        *found.notes,
        f"Each of {count(len(names), 'region')} ({show(name)}) has its own period "
        f"effects. Units in a region: least {sizes.min()}, median "
        f"{np.median(sizes):g}, most {sizes.max():,}.",
    ]
    if (sizes == 1).any():
        notes.append(
            "A region of one unit is fitted exactly by its effects, so that unit "
            f"counts only as a neighbour: {listing(names[sizes == 1])}."
        )
    return regions, names, notes
