"""Wald tests that a Durbin model reduces to a simpler one."""

from collections import defaultdict

import numpy as np

from spreg_qr._types import Array
from spreg_qr.estimation.fitted import Coefficients
from spreg_qr.inference.hypotheses.specification import Specification
from spreg_qr.inference.hypotheses.wald import UntestableError, wald_test
from spreg_qr.panel.data import Term
from spreg_qr.panel.dependence import Sources

DURBIN, COMMON_FACTOR = "Durbin terms", "Common factor"


def durbin_tests(
    terms: tuple[Term, ...], found: Coefficients, vm: Array, sources: Sources | None
) -> Specification:
    """Test that the lags of x are zero, and that they are -rho times their slopes."""
    lags = np.eye(len(vm))[[j for j, term in enumerate(terms) if term.order]]
    if not len(lags):
        return Specification()
    tests, notes = {}, []
    try:
        tests[DURBIN] = wald_test(lags @ found.vector, lags, vm, sources)
        notes.append("Durbin terms: the null is that every spatial lag of x is zero.")
        if found.rho is not None:
            tests[COMMON_FACTOR] = wald_test(*_common_factor(terms, found), vm, sources)
            notes.append(
                "Common factor: the null is that they cancel the spillovers of x "
                "through W y, so that rho acts on the errors alone, as in "
                'model="error".'
            )
    except UntestableError as error:
        which = "the common factor" if tests else "the Durbin terms"
        notes.append(f"The test of {which} is left out. {error}")
    return Specification(tests, tuple(notes))


def _common_factor(terms: tuple[Term, ...], found: Coefficients) -> tuple[Array, Array]:
    """Return each variable's sum_j b_j rho^(L - j), and its Jacobian.

    That is zero if and only if I - rho W divides b_0 I + b_1 W + ... + b_L W^L.
    """
    columns: dict[str | None, list[int]] = defaultdict(list)
    for j, term in enumerate(terms):
        if not term.is_constant:
            # y(t-1) and W y(t-1) make one such polynomial.
            columns[term.variable].append(j)
    unlagged = [terms[js[0]].name for js in columns.values() if len(js) == 1]
    if unlagged:
        raise UntestableError(
            "It needs every regressor together with its spatial lag, which does not "
            f"hold for {unlagged[0]}."
        )
    rho = found.rho or 0.0
    gaps, jacobian = np.zeros(len(columns)), np.zeros((len(columns), len(found.vector)))
    for row, js in enumerate(columns.values()):
        gaps[row] = np.polyval(found.beta[js], rho)
        jacobian[row, js] = rho ** np.arange(len(js))[::-1]
        jacobian[row, len(terms)] = np.polyval(np.polyder(found.beta[js]), rho)
    return gaps, jacobian
