"""Koenker and Machado's (1999) goodness of fit."""

import numpy as np

from spreg_qr._types import Array
from spreg_qr.inference.fit import Fit
from spreg_qr.panel.data import Panel
from spreg_qr.solver.regression import check_loss, solve


def weighted_loss(panel: Panel, residuals: Array, tau: float) -> float:
    """Return the sum of check losses, with weights that have a mean of one."""
    weighted = residuals * panel.cell_weights
    return float(check_loss(panel.effects.select(weighted)[None], tau))


def koenker_machado(fit: Fit) -> float:
    """Return the share of the loss of the effects alone that the model removes."""
    panel, tau = fit.problem.panel, fit.estimate.tau
    constant = panel.x[[j for j, term in enumerate(panel.terms) if term.is_constant]]
    y, effects = panel.effects.prepare(panel.y), panel.effects
    rest = solve(y[None], effects.scale(constant)[None], tau, effects).residuals[0]
    own, null = (weighted_loss(panel, e, tau) for e in (fit.e, rest))
    return float(1 - own / null) if null else np.nan
