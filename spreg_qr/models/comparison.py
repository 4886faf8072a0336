"""A quantile fit beside the mean regressions on the same data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from spreg_qr._types import Array
from spreg_qr._warn import warn
from spreg_qr.exceptions import BoundaryWarning
from spreg_qr.inference.diagnostics import rival_finding
from spreg_qr.mean.gaussian import can_transform, fit_gaussian
from spreg_qr.mean.least_squares import fit_least_squares
from spreg_qr.mean.reference import NICKELL, has_nickell_bias, obstacle
from spreg_qr.mean.spreg_fits import CLASSES, at_edge, fit_spreg
from spreg_qr.mean.two_stage import fit_two_stage
from spreg_qr.models.reported import Reported
from spreg_qr.panel.data import Panel, Weights
from spreg_qr.panel.extended_effects import ExtendedEffects
from spreg_qr.panel.settings import LIMIT, SPATIAL_PARAMETERS
from spreg_qr.report.layout import Report
from spreg_qr.report.tables import (
    coefficient_frame,
    data_facts,
    side_by_side,
    size_facts,
)

_BASELINE = "OLS with Wy"
_TWO_STAGE, _SPATIAL_TWO_STAGE = "2SLS", "Spatial 2SLS"


@dataclass(frozen=True, eq=False)
class _Column:
    vector: Array
    std_err: Array
    note: str = ""
    bounded: bool = True
    """Whether its search stops at the edge of the package's range."""


class Comparison(Reported):
    """Several fits in one table. Made by :meth:`Panel_IVQR_FE.compare`.

    Attributes
    ----------
    summary : str
        The table as text, which is also what ``print`` shows.
    output : DataFrame
        Each fit's ``output`` stacked, with a first column ``model``.
    omitted : dict
        The reason for each column that was left out.
    """

    def __init__(
        self, panel: Panel, label: str, output: pd.DataFrame, has_rho: bool = False
    ) -> None:
        slopes, lag = [term.name for term in panel.terms], f"W_{panel.labels.y}"
        self._frames = {label: output}
        self.omitted: dict[str, str] = {}
        weights = {lag: panel.w, "lambda": panel.m}
        edges, remarks = [], []
        for name, (fit, free) in _fits(panel, has_rho).items():
            names = [lag if parameter == "rho" else parameter for parameter in free]
            try:
                column = fit()
            except Exception as error:  # spreg raises the bare class
                self.omitted[name] = str(error) or type(error).__name__
                continue
            frame = coefficient_frame(slopes + names, column.vector, column.std_err)
            self._frames[name] = frame
            edges += _edges(name, frame, weights) if column.bounded else []
            remarks += [f"{name}: {column.note}"] * bool(column.note)
        stacked = pd.concat(self._frames, names=["model"]).reset_index("model")
        self.output = stacked.reset_index(drop=True)
        found = set(self.output["var_names"])
        self._names = [name for name in (*slopes, lag, "lambda") if name in found]

        reasons: dict[str, list[str]] = {}
        for name, reason in self.omitted.items():
            reasons.setdefault(reason, []).append(name)
        notes = [
            "Standard errors are in parentheses. Those of the mean regressions assume "
            "independent errors of equal variance.",
            *_method_notes(panel, list(self._frames)[1:]),
            *(f"Warning: {text}" for text in _edges(label, output, weights) + edges),
            *remarks,
            *(
                f"{names[0]} is left out: {reason}"
                + f" Likewise {', '.join(names[1:])}." * bool(names[1:])
                for reason, names in reasons.items()
            ),
        ]
        report = Report(
            "QUANTILE AND MEAN REGRESSIONS",
            data_facts(panel, shows_m=True),
            size_facts(panel, len(self._names)),
            side_by_side("", self._frames, self._names),
            notes,
        )
        self._publish(report, latex=False)
        # The quantile fit has given its own warning.
        for text in edges:
            warn(text, BoundaryWarning)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as numbers.

        Returns
        -------
        DataFrame
            A row for each coefficient, and for each model the two columns
            ``coefficients`` and ``std_err``.
        """
        columns = {
            name: frame.set_index("var_names")[["coefficients", "std_err"]]
            for name, frame in self._frames.items()
        }
        return pd.concat(columns, axis=1, names=["model", None]).reindex(self._names)

    def _brief(self) -> str:
        return ", ".join(self._frames)


def _fits(
    panel: Panel, has_rho: bool
) -> dict[str, tuple[Callable[[], _Column], tuple[str, ...]]]:
    """Return each column's estimator and spatial parameters."""
    balanced = {
        name: (partial(_spreg, panel, model), SPATIAL_PARAMETERS[model])
        for model, name in CLASSES[panel.effects.unit].items()
    }
    balanced["ML_ComboFE"] = (partial(_combo, panel), SPATIAL_PARAMETERS["sarar"])
    balanced[_BASELINE] = (partial(_baseline, panel), SPATIAL_PARAMETERS["sarar"])
    fits: dict[str, tuple[Callable[[], _Column], tuple[str, ...]]] = {}
    is_extended = isinstance(panel.effects, ExtendedEffects)
    if panel.endogenous or obstacle(panel, ()) or is_extended:
        name = _TWO_STAGE if panel.endogenous else "Least squares"
        fits[name] = (partial(_two_stage, panel, False), ())
    if panel.endogenous or not panel.effects.is_balanced:
        # A fit without rho keeps the equations whose W y is not known.
        is_known = np.isfinite(
            panel.effects.select(panel.w.lag(panel.masked(panel.y)))
        ).all()
        fit = partial(_two_stage, panel, True)
        if not (has_rho or is_known):
            fit = partial(_refuse, "It needs W y in every equation.")
        fits[_SPATIAL_TWO_STAGE] = (fit, ("rho",))
    for name, (fit, free) in balanced.items():
        # Least squares takes any weights.
        needs = obstacle(panel, () if name == _BASELINE else free)
        if is_extended and name not in ("ML_ComboFE", _BASELINE):
            needs = "plain unit and period effects, and no observation weights"
        fits[name] = (partial(_refuse, f"It needs {needs}.") if needs else fit, free)
    return fits


def _refuse(reason: str) -> _Column:
    raise ValueError(reason)


def _method_notes(panel: Panel, shown: list[str]) -> list[str]:
    """Say what the mean regressions that are shown assume."""
    approach = "Lee-Yu transformation" if can_transform(panel) else "direct approach"
    remarks = {
        "ML_ComboFE": f"ML_ComboFE uses the {approach}.",
        _BASELINE: f"{_BASELINE} takes W y for a plain regressor, and lambda from its "
        "residuals, so it is biased.",
        _SPATIAL_TWO_STAGE: f"{_SPATIAL_TWO_STAGE} instruments W y by the first two "
        f"spatial lags of x{' and q' * bool(len(panel.q))}.",
    }
    notes = [" ".join(text for name, text in remarks.items() if name in shown)]
    if panel.endogenous:
        names = ", ".join(panel.terms[j].name for j in panel.endogenous)
        others = [name for name in shown if _TWO_STAGE not in name]
        notes.append(
            f"The quantile fit and the 2SLS columns instrument {names} by "
            f"{', '.join(panel.labels.q)}."
            + f" Taken as exogenous in: {', '.join(others)}."
            * bool(others)
        )
    if panel.labels.weights is not None:
        notes.append(
            "The mean regressions take the variances to be inversely proportional to "
            "the weights."
        )
    if has_nickell_bias(panel):
        notes.append(
            f"The mean regressions are {NICKELL}, which lowers the coefficient of "
            "lagged y by about 1 / T."
        )
    return [note for note in notes if note]


def _two_stage(panel: Panel, with_lag: bool) -> _Column:
    return _Column(*fit_two_stage(panel, with_lag), bounded=False)


def _edges(name: str, output: pd.DataFrame, weights: dict[str, Weights]) -> list[str]:
    """Return a sentence for each spatial parameter that its range has stopped."""
    values = output.set_index("var_names")["coefficients"]
    return [
        f"In the column {name}, {parameter} = {values[parameter]:.4f} is at or past "
        f"the edge of the range, +-{LIMIT / matrix.radius:.4g}. That column's "
        "estimates and standard errors may not hold."
        for parameter, matrix in weights.items()
        if parameter in values and at_edge(values[parameter], matrix)
    ]


def _spreg(panel: Panel, model: str) -> _Column:
    fit, note = fit_spreg(panel, model), ""
    radius = (panel.m if model == "error" else panel.w).radius
    if fit.rescaled and radius != 1:
        note = (
            f"The search was within +-{1 / radius:.4g}, one over the weights' spectral "
            "radius. Called directly, spreg searches (-1, 1) whatever the weights, and "
            "can give another answer."
        )
    return _Column(fit.vector, fit.std_err, note, fit.rescaled)


def _combo(panel: Panel) -> _Column:
    fit, note = fit_gaussian(panel, can_transform(panel)), ""
    if fit.rival is not None:
        point = np.array([fit.rival.rho, fit.rival.lam])
        note = rival_finding(("rho", "lambda"), point).text
    return _Column(fit.vector, np.sqrt(np.diag(fit.covariance)), note)


def _baseline(panel: Panel) -> _Column:
    fit = fit_least_squares(panel)
    return _Column(np.append(fit.beta, [fit.rho, fit.lam]), fit.std_err, bounded=False)
