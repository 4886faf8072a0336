"""The slopes and scores at many points: by the programme, by Newton steps, or both."""

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.corrections.short_panel import ScoreLaw
from spreg_qr.estimation.moments.equations import Roots, ScoreEquations
from spreg_qr.estimation.spatial_filter import loadings
from spreg_qr.solver.screening.scorer import Scorer


class RootFinder:
    """Solves the equations at one quantile; ``slack`` scales what steps may leave."""

    def __init__(
        self,
        equations: ScoreEquations,
        law: ScoreLaw,
        scorer: Scorer,
        slack: float = 1.0,
    ) -> None:
        self._equations, self._law = equations, law
        self._scorer, self._slack = scorer, slack

    def by_programme(self, rho: Array, lam: Array) -> Roots:
        """Solve the quantile regression, and step on if that is not the root."""
        equations, panel = self._equations, self._equations.panel
        y, x = equations.response.at(rho, lam), equations.columns.at(lam, len(panel.x))
        if equations.is_regression and not self._law.corrected:
            return Roots.exact(*self._scorer(y, x, loadings(panel, lam)))
        fit = self._scorer.solve(y, x, loadings(panel, lam))
        start = equations.from_regression(lam, y, x, fit)
        return equations.solve(rho, lam, self._law, start, self._slack)

    def by_steps(self, rho: Array, lam: Array, shifts: Array) -> tuple[Roots, Array]:
        """Step from least squares plus any ``shifts``. Return the roots' own too."""
        start = self._equations.least_squares(rho, lam)
        roots = self._equations.solve(
            rho, lam, self._law, start.shifted(shifts), self._slack
        )
        if (lost := np.flatnonzero(~roots.converged)).size:
            roots.replace_rows(lost, self.by_programme(rho[lost], lam[lost]))
        return roots, roots.ends - start.row()
