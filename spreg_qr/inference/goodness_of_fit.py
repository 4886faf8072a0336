"""Koenker and Machado's (1999) goodness of fit."""

import numpy as np

from spreg_qr.inference.fit import Fit
from spreg_qr.solver.regression import check_loss, solve


def koenker_machado(fit: Fit) -> float:
    """Return the share of the loss of the effects alone that the model removes."""
    panel, tau = fit.problem.panel, fit.estimate.tau
    constant = panel.x[[j for j, term in enumerate(panel.terms) if term.is_constant]]
    rest = solve(panel.y[None], constant[None], tau, panel.effects).residuals[0]
    own, null = (check_loss(panel.effects.select(e)[None], tau) for e in (fit.e, rest))
    return float(1 - own / null) if null else np.nan
