"""One column of a table in maketables, which writes LaTeX, Word and HTML."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy.special import ndtri

from spreg_qr.panel.data import Panel, Term

_STAT_LABELS = {
    "weights": "Weights",
    "tau": "Quantile",
    "units": "Units",
    "periods": "Periods",
    "r1": "Koenker-Machado R1",
    "loss": "Sum of check losses",
    "overid_prob": "Over-identification p-value",
}
_SPATIAL_LABELS = {"rho": "Spatial lag (rho)", "lambda": "Spatial error (lambda)"}
_PARTS = re.compile(r"[^:\[\]]+")


@dataclass(frozen=True, eq=False)
class PaperColumn:
    heading: str
    output: pd.DataFrame
    """As spreg's, under the names that the table is to show."""
    panel: Panel
    stats: Mapping[str, Any]
    shown: tuple[str, ...]
    """The statistics that a table has unless it asks for others."""


class Tabulated:
    """maketables' plug-in attributes, for whatever can make a column."""

    def _paper_column(self) -> PaperColumn:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        output = self._paper_column().output.set_index("var_names")
        table = output.set_axis(["b", "se", "t", "p"], axis=1)
        for level in (90, 95):
            half = ndtri(0.5 + level / 200) * table["se"]
            table[f"ci{level}l"] = table["b"] - half
            table[f"ci{level}u"] = table["b"] + half
        return table.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._paper_column().heading

    @property
    def __maketables_fixef_string__(self) -> str | None:
        panel = self._paper_column().panel
        labels, kinds = panel.labels, ["Unit effects"] if panel.effects.unit else []
        if labels.regions is not None:
            kinds.append(f"Period effects by {labels.regions.name}")
        elif panel.effects.time:
            kinds.append("Period effects")
        kinds += [f"Unit slopes on {name}" for name in labels.series]
        # maketables splits this at "+", and escapes nothing in LaTeX.
        return "+".join(re.sub(r"[+_^%&#$]", " ", kind) for kind in kinds) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        # maketables escapes nothing in LaTeX, where an underscore is an error.
        column = self._paper_column()
        names = [column.heading, *column.output["var_names"]]
        parts = {part for name in names for part in (name, *_PARTS.findall(name))}
        parts |= {re.sub(r"^C\(([^,)]+).*", r"\1", part) for part in parts}
        return _SPATIAL_LABELS | {p: p.replace("_", " ") for p in parts if "_" in p}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_STAT_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        column = self._paper_column()
        return [*column.shown, *(["weights"] if column.panel.labels.weights else [])]

    def __maketables_stat__(self, key: str) -> Any:
        column = self._paper_column()
        panel = column.panel
        sizes = {
            "N": panel.n_observations,
            "units": panel.n_units_used,
            "periods": panel.n_periods,
            "weights": (panel.labels.weights or "").replace("_", " ") or None,
        }
        return {**sizes, **column.stats}.get(key)


@dataclass(frozen=True, eq=False)
class StandAlone(Tabulated):
    """A column that is no model, such as one kind of impact."""

    column: PaperColumn

    def _paper_column(self) -> PaperColumn:
        return self.column


def row_name(term: Term) -> str:
    """Name a spatial lag as an interaction, so that it takes its variable's label."""
    if term.order:
        return f"W{term.order if term.order > 1 else ''}:{term.variable}"
    return re.sub("^W_", "W:", term.name) if term.role == "wy_lag" else term.name
