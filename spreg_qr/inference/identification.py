"""The over-identification test, and the strength of the instruments."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from spreg_qr._display import ShownAsText
from spreg_qr.estimation.influence import filtered_slices, gain
from spreg_qr.estimation.instruments import build_design
from spreg_qr.estimation.methods.choice import method_of
from spreg_qr.estimation.moments import Moments
from spreg_qr.estimation.slopes import Linearisation, linearise
from spreg_qr.inference.endogenous import excluded_f
from spreg_qr.inference.fit import Fit, pilot_fit

_WEAK_CONCENTRATION = 100.0
"""A standard error of about a tenth of the range's limit, in the flattest direction."""
WEAK_F = 10.0
"""The rule of thumb of Staiger and Stock (1997)."""


@dataclass(frozen=True)
class ChiSquareTest(ShownAsText):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    prob: float

    def __str__(self) -> str:
        return f"statistic = {self.statistic:.3f}, df = {self.df}, p = {self.prob:.4g}"


@dataclass(frozen=True)
class Identification:
    """The three figures that a summary gives; None where one does not apply."""

    overid: ChiSquareTest | None
    first_stage_f: float | None
    concentration: float | None

    @classmethod
    def of(cls, fit: Fit) -> "Identification":
        """After a pilot, the strength of the moments is the pilot's."""
        searched = pilot_fit(fit.problem) or fit
        return cls(
            overidentification(fit), first_stage_f(searched), concentration(searched)
        )

    @property
    def weakness(self) -> str:
        """Why Wald intervals for rho and lambda are in doubt; empty if they are not."""
        if self.concentration is not None:
            weak = self.concentration < _WEAK_CONCENTRATION
            return f"concentration below {_WEAK_CONCENTRATION:g}" if weak else ""
        weak = self.first_stage_f is not None and self.first_stage_f < WEAK_F
        return f"first-stage F below {WEAK_F:g}" if weak else ""


def overidentification(fit: Fit) -> ChiSquareTest | None:
    """Return the least S of the linearised moments; None if nothing is to test.

    The estimate minimises the iid form of S, so the clustered form is chi-square
    only once the moments' slopes are projected out.
    """
    problem, local, settings = fit.problem, fit.local, fit.problem.settings
    if not problem.space.names and problem.moments.count:
        found = problem.moments.evaluate(np.zeros((1, 0)), fit.estimate.tau)
        statistic = float(np.square(problem.moments.tested(found)).sum())
        return _chi_square(statistic, problem.moments.count)
    if local is None:
        return None
    if "wx" in settings.instruments and not settings.has_rho:
        # W x says nothing about lambda, so the estimate does without it. It still tests
        # that the neighbours' x and y do not belong in the model.
        wider = problem.moments.on(build_design(problem.source, settings, lags=True))
        local = linearise(wider, fit.estimate)
    df = len(local.level.iid) - len(problem.space.names)
    return _chi_square(least_statistic(problem.moments, local), df) if df else None


def least_statistic(moments: Moments, local: Linearisation) -> float:
    """Return the least S that the linearised moments reach."""
    level, slopes = moments.tested(local.level), moments.tested(local.slope)
    rest = level - slopes @ np.linalg.lstsq(slopes, level)[0]
    return float(rest @ rest)


def _chi_square(statistic: float, df: int) -> ChiSquareTest:
    return ChiSquareTest(statistic, df, float(chdtrc(df, statistic)))


def concentration(fit: Fit) -> float | None:
    """Return the rise in S over a step of one range limit in its flattest direction."""
    if fit.local is None:
        return None
    limits = fit.problem.space.limits
    if fit.common:
        spatial = fit.vm[-len(limits) :, -len(limits) :] / np.outer(limits, limits)
        return float(1 / np.linalg.eigvalsh(spatial)[-1])
    step = gain(fit.local.slope.iid, limits, fit.estimate.basin) / limits[:, None]
    return float(np.linalg.svd(step, compute_uv=False)[0] ** -2)


def first_stage_f(fit: Fit) -> float | None:
    """Return the least-squares F of the linear instruments for what they instrument.

    That is F W y, but M y in the paper's search over lambda.
    """
    problem = fit.problem
    panel, settings = problem.panel, problem.settings
    instrumented = method_of(problem).instrumented(settings)
    if not problem.moments.n_linear or instrumented is None:
        return None
    over_lambda = instrumented == "lambda"
    lam, k = 0.0 if over_lambda else fit.estimate.lam or 0.0, len(panel.x)
    moments, at = problem.moments, np.array([lam])
    _, wy, my, mwy = moments.response.parts
    target = panel.effects.within(
        my if over_lambda else wy - lam * mwy, panel.loadings(at[0])
    )
    maps = moments.instruments.at(moments.columns.gram(at))[0]
    return excluded_f(problem, target, filtered_slices(problem, lam), maps, k)
