from itertools import product

import numpy as np
import pytest

from spreg_qr import simulate_panel
from spreg_qr.inference.confidence_set import ConfidenceSet
from tests.sampling import bare_fit
from tests.support import fit, rook


@pytest.mark.parametrize("errors", ["normal", "cauchy"])
def test_coverage_in_a_small_panel(errors):
    w, hits = rook(7), []
    for seed in range(200):
        sample = simulate_panel(w, 5, rho=0.2, lam=0.5, errors=errors, seed=seed)
        # A one-point grid skips the search, and the set does not depend on it.
        found = bare_fit(sample, method="three_step", grid=[0.0], instruments="wx")
        region = ConfidenceSet(found.problem, tau=0.5, level=0.9)
        hits.append(region.contains(rho=0.2, lam=0.5))
    assert np.mean(hits) == pytest.approx(0.9, abs=0.065)


def test_projections_agree_with_a_grid_of_exact_answers():
    model = fit(simulate_panel(rook(14), 10, rho=0.5, lam=-0.2, seed=1))
    region = model.confidence_set()
    steps = np.linspace(-0.4, 0.4, 41)
    points = np.array(list(product(model.rho + steps, model.lam + steps)))
    statistics = np.sum(region._moments(points) ** 2, axis=1)
    inside = points[statistics <= region.critical_value]
    # contains() agrees at the points nearest the boundary, on both sides of it.
    for row in np.argsort(np.abs(statistics - region.critical_value))[:20]:
        rho, lam = points[row]
        expected = statistics[row] <= region.critical_value
        assert region.contains(rho=rho, lam=lam) == expected
    for name, values in zip(("rho", "lambda"), inside.T, strict=True):
        ((low, high),) = region.projections[name]
        assert (low, high) == pytest.approx((values.min(), values.max()), abs=0.03)
    assert region.contains(rho=model.rho)
    assert not region.contains(lam=0.9)
    assert not region.contains(rho=5, lam=0)
    assert not any([region.is_empty, region.is_disjoint, region.reaches_edge])


def test_a_curve_gives_nested_intervals():
    model = fit(simulate_panel(rook(20, "b"), 10, rho=0.1, seed=2), model="lag")
    ((low, high),) = model.confidence_set(0.99).projections["rho"]
    ((inner_low, inner_high),) = model.confidence_set(0.9).projections["rho"]
    assert low < inner_low < model.rho < inner_high < high
    region = model.confidence_set(0.99)
    assert region.contains(rho=low + 0.002, lam=0)
    assert not region.contains(rho=low - 0.002)
    with pytest.raises(ValueError, match="Pass rho= and nothing else"):
        region.contains(lam=0.2)


def test_with_no_signal_in_x_the_set_holds_both_swapped_solutions():
    model = fit(simulate_panel(rook(25), 10, rho=0.7, lam=-0.4, beta=0, seed=3))
    region = model.confidence_set(0.99)
    assert region.is_disjoint
    assert "disjoint" in str(region)
    assert region.contains(rho=0.7, lam=-0.4)
    assert region.contains(rho=-0.4, lam=0.7)
    assert not region.contains(rho=0.15)


def test_useless_instruments_give_a_set_that_reaches_the_edge():
    sample = simulate_panel(rook(7), 5, rho=0.3, beta=0, seed=4)
    region = fit(sample, model="lag", instruments="wx").confidence_set(0.99)
    assert region.reaches_edge
    assert "edge" in str(region)


def test_a_wrong_model_gives_an_empty_set():
    model = fit(simulate_panel(rook(20), 10, lam=0.8, beta=3, seed=5), model="lag")
    assert model.confidence_set().is_empty
    assert "empty" in str(model.confidence_set())
    assert model.overid.prob < 1e-6


def test_a_nonspatial_model_has_no_set():
    model = fit(simulate_panel(rook(5), 4, seed=6), model="nonspatial")
    with pytest.raises(ValueError, match="conf_int"):
        model.confidence_set()
