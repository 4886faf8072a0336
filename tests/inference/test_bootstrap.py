"""Both bootstraps against the spread over samples, away from rho = lambda = 0."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spreg_qr import InferenceWarning, Panel_IVQR_FE, simulate_panel
from tests.sampling import bare_fit, calibration, std_errors, with_iid_errors
from tests.support import dense, fit, lag, rook

W = rook(10)


def own_slopes(seed):
    """Each unit has its own slope on a persistent regressor."""
    sample = simulate_panel(W, 8, rho=0.5, x_ar=0.9, beta=0, seed=seed)
    slopes = 1 + 1.5 * np.tile(np.random.default_rng(seed).normal(size=100), 8)[:, None]
    spread = np.linalg.inv(np.eye(100) - 0.5 * dense(W))
    return replace(sample, y=sample.y + lag(spread, slopes * sample.x))


@pytest.mark.parametrize("method", ["score", "qml"])
def test_the_draws_allow_for_units_that_have_their_own_slopes(method):
    options = {"method": method, "robust": "bootstrap", "n_boot": 400, "seed": 1}
    samples = [own_slopes(seed) for seed in range(4)]
    drawn = [bare_fit(sample, model="lag", **options) for sample in samples]
    clustered = [bare_fit(sample, model="lag") for sample in samples]
    found, expected, iid = (
        std_errors(fits)[:, 0].mean()
        for fits in (drawn, clustered, map(with_iid_errors, clustered))
    )
    assert found == pytest.approx(expected, rel=0.15)
    assert iid < 0.75 * expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "nonspatial"},
        {"model": "lag", "method": "three_step"},
        {"model": "error", "bias_correction": "jackknife"},
        {"model": "lag", "bias_correction": "rank"},
        {"model": "lag", "unit_effects": False, "time_effects": False},
    ],
)
def test_the_draws_agree_with_the_sandwich_when_identification_is_strong(options):
    lam = 0.4 * (options.get("model") != "lag")
    rho = 0.4 * (options.get("model") != "error")
    sample = simulate_panel(
        rook(14), 8, rho=rho, lam=lam, beta=3, unit_effects=False, seed=1
    )
    drawn = fit(sample, 0.3, robust="bootstrap", n_boot=400, seed=1, **options)
    assert_allclose(drawn.std_err, fit(sample, 0.3, **options).std_err, rtol=0.2)
    assert "400 draws, seed 1" in drawn.summary


def test_qml_errors_match_the_spread_in_both_spatial_parameters():
    design = {
        "w": W,
        "m": rook(10, "b").sparse / 4,
        "t": 5,
        "rho": 0.5,
        "lam": -0.5,
        "beta": 2,
    }
    fits = [
        bare_fit(simulate_panel(**design, seed=seed), method="qml", seed=seed)
        for seed in range(50)
    ]
    assert_allclose(calibration(fits), 1, atol=0.25)


@pytest.mark.parametrize("options", [{}, {"method": "qml"}])
def test_the_residual_bootstrap_rebuilds_y_through_both_inverses(options):
    sample = simulate_panel(W, 8, rho=0.6, lam=-0.5, beta=3, seed=1)
    model = fit(sample, robust="bootstrap", n_boot=12, seed=1, smooth=False, **options)
    assert_allclose(model._fit.draws.mean(0), model.betas.ravel(), atol=0.12)
    assert_allclose(model.std_err, fit(sample).std_err, rtol=0.6)


def test_the_residual_bootstrap_warns_of_its_limit():
    sample = simulate_panel(rook(6), 5, seed=1)
    with pytest.warns(InferenceWarning, match="shifts each unit's residuals"):
        Panel_IVQR_FE(
            sample.y,
            sample.x,
            sample.w,
            model="nonspatial",
            robust="bootstrap",
            n_boot=3,
            smooth=False,
        )


@pytest.mark.parametrize("smooth", [True, False])
def test_the_bootstrap_depends_on_the_seed_alone(smooth, capsys):
    sample = simulate_panel(rook(6), 5, rho=0.3, seed=5)
    options = {"method": "qml", "model": "lag", "n_boot": 12, "smooth": smooth}
    first, parallel, other = (
        fit(sample, seed=seed, n_jobs=n_jobs, **options).vm
        for seed, n_jobs in [(1, 1), (1, 2), (2, 1)]
    )
    assert_array_equal(first, parallel)
    assert not np.allclose(first, other)
    assert capsys.readouterr() == ("", "")
