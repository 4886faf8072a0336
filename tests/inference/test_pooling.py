"""Parameters held in common."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spreg_qr import RejectedModelWarning, quantile_process, simulate_panel
from tests.support import fit, quietly, rook

TAUS = [0.25, 0.5, 0.75]


def table(process, column="coefficients"):
    return process.output[column].to_numpy().reshape(len(process.taus), -1)


@pytest.mark.parametrize(
    ("common", "held"), [("lambda", [2]), ("rho", [1]), (["rho", "lambda"], [1, 2])]
)
def test_what_is_held_is_equal_and_more_precise(common, held):
    model = fit(simulate_panel(rook(14), 12, rho=0.5, lam=-0.3, beta=2, seed=1))
    free = quietly(quantile_process, model, TAUS)
    pooled = quietly(quantile_process, model, TAUS, common=common)
    values, errors = table(pooled), table(pooled, "std_err")
    assert np.flatnonzero(np.ptp(values, axis=0) == 0).tolist() == held
    assert (np.abs(values - [2, 0.5, -0.3]) < 3 * errors).all()
    assert (errors[:, held] < table(free, "std_err")[:, held].mean(0)).all()
    assert_allclose(errors.ravel() ** 2, pooled.vm.diagonal())
    assert_allclose(pooled.impacts()["total"], values[:, 0] / (1 - values[:, 1]))
    assert_allclose(pooled.test_constant(), free.test_constant())
    assert "held equal" in " ".join(pooled.models[0.25].summary.split())
    assert len(pooled.plot(uniform=True)) == 3
    again = quietly(quantile_process, pooled.models[0.5], TAUS, common=[])
    assert_allclose(table(again), table(free))


def test_a_restriction_that_the_data_reject_is_warned_of():
    sample = simulate_panel(
        rook(20), 20, rho=lambda tau: 0.1 + 0.6 * tau, x_law=stats.uniform(0, 4), seed=1
    )
    with pytest.warns(RejectedModelWarning, match="reject that rho is the same"):
        quantile_process(fit(sample, model="lag"), TAUS, common="rho")


@pytest.mark.parametrize(
    ("options", "common", "message"),
    [
        ({"model": "lag"}, "lambda", 'no lambda.*common="rho"'),
        ({"model": "nonspatial"}, "rho", "Leave common out"),
        ({"model": "lag"}, "beta", "not known"),
        ({"model": "lag", "smooth": False}, "rho", "from the pilot"),
        ({"model": "lag", "method": "three_step"}, "rho", "from the pilot"),
    ],
)
def test_what_cannot_be_pooled_is_refused(options, common, message):
    model = fit(simulate_panel(rook(5), 6, seed=1), **options)
    with pytest.raises(ValueError, match=message):
        quantile_process(model, TAUS, common=common)
