"""Small panels for the dense reference, and the package's fits of them."""

from dataclasses import replace

import numpy as np

from spreg_qr import Panel_IVQR_FE
from spreg_qr.inference.fit import pilot_fit
from tests.dense import Panel, Pilot, within
from tests.support import dense, quietly


def fit_panel(panel, tau, **options):
    """Fit the model that a dense `Panel` describes; in one stage, unless asked."""

    def weights(matrix):
        return matrix if matrix is None or matrix.ndim == 2 else dict(enumerate(matrix))

    return quietly(
        Panel_IVQR_FE,
        panel.y.reshape(-1, 1),
        panel.x.reshape(panel.y.size, -1),
        weights(panel.w),
        tau,
        m=weights(panel.m),
        model=panel.model,
        unit_effects=panel.unit_effects,
        time_effects=panel.time_effects,
        missing=panel.missing,
        cluster=panel.cluster,
        dynamic=panel.dynamic,
        **{"search": "coarse", "spat_impacts": None} | options,
    )


def fit_two_stages(panel, tau, **options):
    return fit_panel(panel, tau, search="fine", **options)


class Internals:
    """What the comparisons need of a fit beyond its public attributes."""

    def __init__(self, model, of_pilot=False):
        self._fit = pilot_fit(model._fit.problem) if of_pilot else model._fit
        self._has = [model.rho is not None, model.lam is not None]

    def at(self, rho=0.0, lam=0.0):
        """Return the moments and slopes at one point, at a tight tolerance."""
        points, tau = np.array([[rho, lam]])[:, self._has], self._fit.estimate.tau
        return self._fit.problem.moments.evaluate(points, tau, tolerance=1e-11)

    def statistics(self, rho=0.0, lam=0.0):
        """Return S at one point, under identical errors and clustered."""
        found = self.at(rho, lam)
        return np.sum(found.iid**2), np.sum(found.clustered**2)

    def slopes(self, panel, rho=0.0, lam=0.0):
        """Return beta at one point. The package holds it for orthonormal regressors."""
        x = within(panel, panel.regressors[panel.used])
        return np.linalg.solve(
            np.linalg.cholesky(x.T @ x).T, self.at(rho, lam).betas[0]
        )

    def influences(self):
        """Return each stage's scores, and the linear and quadratic terms in them."""
        return [(t.scores, t.linear, t.quadratic) for t in self._fit.influences]

    def pilot(self, panel):
        """Return what the second stage was given."""
        given = self._fit.problem.pilot.instrument
        influence = given.influence

        def used(values):
            return values.reshape(*values.shape[:-2], -1)[..., panel.used]

        return Pilot(
            given.lam,
            s=used(given.scores),
            s0=used(given.fitted.scores[0]),
            score_slopes=used(given.score_slopes),
            linear=used(influence.linear),
            scores=used(influence.scores),
            quadratic=influence.quadratic,
        )


def draw_panel(
    w, t, *, gaps=0.0, late=0, redrawn=False, rho=0.3, gamma=0.0, seed=1, **model
):
    """Draw a panel with two regressors, the first of which also scales the errors.

    ``gaps`` is the share of cells that are missing at random, and half the units enter
    ``late`` periods after the others. With ``redrawn``, the units change places in the
    weights in each period. ``model`` holds fields of `Panel`.
    """
    rng, w = np.random.default_rng(seed), dense(w)
    n = len(w)
    x, e = rng.uniform(0, 3, (t, n, 2)), rng.normal(size=(t, n))
    shocks = x @ [1, -1] + (1 + x[..., 0] / 2) * e
    shocks += rng.normal(size=n) + rng.normal(size=(t, 1))
    if redrawn:
        w = np.array([w[p][:, p] for p in (rng.permutation(n) for _ in range(t))])
    y = np.where(rng.random((t, n)) < gaps, np.nan, 0.0)
    y[:late, : n // 2] = np.nan
    x[np.isnan(y)] = np.nan
    if model.get("m") is not None:
        model["m"] = dense(model["m"])
    panel = Panel(y, x, w, **model)
    values = [np.zeros(n)]
    for weights, shock in zip(panel.by_period(w), shocks, strict=True):
        spread = np.eye(n) - rho * weights
        values.append(np.linalg.solve(spread, gamma * values[-1] + shock))
    return replace(panel, y=y + values[1:])


def regions(side):
    """Cut a square lattice into nine blocks of unequal sizes."""
    bands = np.digitize(np.arange(side), [side // 4, side // 2])
    return (3 * bands[:, None] + bands).ravel()
