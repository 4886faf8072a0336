"""Residuals, effects and fitted values on the scale of y."""

from dataclasses import dataclass

import numpy as np

from spreg_qr._types import Array
from spreg_qr.panel.data import Panel, Weights
from spreg_qr.spatial.inverse import solve_spatial


@dataclass(frozen=True, eq=False)
class Coefficients:
    """beta, rho and lambda; a parameter that the model lacks is None."""

    beta: Array
    rho: float | None
    lam: float | None

    @property
    def vector(self) -> Array:
        """All of them, as spreg orders them."""
        spatial = [value for value in (self.rho, self.lam) if value is not None]
        return np.concatenate([self.beta, spatial])

    def is_stable(self, w: Weights) -> bool:
        """Whether y has a reduced form; the three-step rho can be out of range."""
        return abs(self.rho or 0.0) * w.radius < 1

    def with_vector(self, vector: Array) -> "Coefficients":
        """Return the same parameters with other values."""
        k = len(self.beta)
        return Coefficients(
            vector[:k],
            None if self.rho is None else float(vector[k]),
            None if self.lam is None else float(vector[-1]),
        )


@dataclass(frozen=True, eq=False)
class FittedValues:
    """The pieces of y = rho W y + X beta + nu + psi + u, with e = F u."""

    e: Array
    u: Array
    nu: Array
    psi: Array
    systematic: Array
    """X beta + nu + psi."""


def filtered_remainder(panel: Panel, found: Coefficients) -> Array:
    """Return F (y - rho W y - X beta): the effects and e together."""
    rest = panel.y - np.tensordot(found.beta, panel.x, 1)
    rest -= (found.rho or 0.0) * panel.w.lag(panel.y)
    return rest - (found.lam or 0.0) * panel.m.lag(rest)


def fitted_values(panel: Panel, found: Coefficients, e: Array) -> FittedValues:
    """Recover the effects from the filtered residuals ``e``.

    With both sets of effects, the period effects sum to zero. What is not known is NaN.
    """
    effects, lam = panel.effects, found.lam or 0.0
    xb = np.tensordot(found.beta, panel.x, 1)
    rest = panel.y - xb - (found.rho or 0.0) * panel.w.lag(panel.y)
    # First the least-squares effects, then what the fit added after the filter.
    nu, psi = effects.before_filter.fit(rest, np.ones(panel.n_units))
    u = effects.before_filter.zero_unused(rest - nu - psi[:, None])
    added, loading = u - lam * panel.m.lag(u) - e, panel.loadings(np.array(lam))
    units, periods = effects.fit(added, loading)
    # Anything else is the three-step regression's term in its instruments.
    other = effects.within(added, loading)

    mean = Weights(panel.m.matrix, panel.m.radius, panel.m.row_sums)
    unfiltered = solve_spatial(mean, lam, np.vstack([units, other]))
    nu = nu + unfiltered[0]
    psi = psi + periods * loading.mean() / (1 - lam * mean.row_sums.mean())
    if effects.time:
        psi[~panel.complete.any(1)] = np.nan
    if effects.unit:
        level = np.nanmean(psi)
        nu, psi = np.where(panel.complete.any(0), nu + level, np.nan), psi - level

    total = nu + psi[:, None]
    # x is known where the unit was observed, but its lags may not be.
    known = panel.complete if panel.time_lags or panel.slx_lags else panel.is_observed
    return FittedValues(
        e=np.where(panel.mask, e, np.nan),
        u=np.where(panel.complete, rest - total - unfiltered[1:], np.nan),
        nu=nu,
        psi=psi,
        systematic=np.where(known, xb + total, np.nan),
    )
