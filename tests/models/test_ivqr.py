import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spreg_qr import ML_ComboFE, Panel_IVQR_FE, simulate_panel
from tests.support import (
    DEMAND,
    dense,
    fit,
    lag,
    nearest,
    quietly,
    reference,
    rook,
    with_islands,
)

SAMPLE = simulate_panel(
    with_islands(6), 5, rho=0.3, lam=0.4, m=dense(nearest(36)) / 2, beta=[1, -1], seed=1
)


def combo(sample, **options):
    return quietly(ML_ComboFE, sample.y, sample.x, sample.w, m=sample.m, **options)


@pytest.mark.parametrize(
    "model",
    [
        lambda: fit(SAMPLE, 0.3),
        lambda: fit(SAMPLE, m=with_islands(6, 5)),
        lambda: fit(SAMPLE, unit_effects=False),
        lambda: fit(SAMPLE, unit_effects=False, time_effects=False),
        lambda: fit(SAMPLE, model="error", bias_correction="jackknife"),
        lambda: combo(SAMPLE, time_effects=True, transform=False),
    ],
)
def test_the_attributes_satisfy_the_models_equations(model):
    model = model()
    w, m = (weights.matrix.toarray() for weights in (model._panel.w, model._panel.m))
    rho, k = model.rho or 0, model.x.shape[1]
    effects = (model.mu_i.T + model.psi_t).reshape(-1, 1)
    systematic = model.x @ model.betas[:k] + effects
    assert_allclose(model.y, SAMPLE.y)
    assert_allclose(model.predy, rho * lag(w, model.y) + systematic, atol=1e-7)
    assert_allclose(model.u, model.y - model.predy, atol=1e-12)
    assert_allclose(model.e_filtered, model.u - model.lam * lag(m, model.u), atol=1e-9)
    assert_allclose(model.predy_e - rho * lag(w, model.predy_e), systematic, atol=1e-9)
    frame = model.to_frame()
    assert_allclose(frame["mu_i"] + frame["psi_t"], effects.ravel())
    assert_allclose(frame["u"], model.u.ravel())


def test_it_looks_like_a_spreg_class():
    model = fit(SAMPLE, name_y="y", name_x=["a", "b"], slx_lags=1)
    assert model.name_x == ["a", "b", "W_a", "W_b", "W_y", "lambda"]
    assert (model.n, model.t, model.k) == (180, 5, 6)
    assert model.betas.shape == (6, 1)
    assert model.betas[-2:, 0].tolist() == [model.rho, model.lam]
    assert (model.mu_i.shape, model.psi_t.shape) == ((36, 1), (5, 1))
    assert model.psi_t.sum() == pytest.approx(0, abs=1e-9)
    assert list(model.output) == [
        "var_names",
        "coefficients",
        "std_err",
        "zt_stat",
        "prob",
    ]
    assert (model.output.dtypes[1:] == "float64").all()
    z = model.betas.ravel() / np.sqrt(np.diag(model.vm))
    assert_allclose(model.z_stat, np.column_stack([z, 2 * stats.norm.sf(abs(z))]))
    interval = stats.norm.interval(0.8, model.betas.ravel(), model.std_err)
    assert_allclose(model.conf_int(0.8).T, interval)


def test_the_wide_layout_gives_the_same_fit():
    y = SAMPLE.y.reshape(5, 36).T
    x = np.hstack([column.reshape(5, 36).T for column in SAMPLE.x.T])
    wide = quietly(Panel_IVQR_FE, y, x, SAMPLE.w, m=SAMPLE.m, time_effects=True)
    assert_allclose(wide.betas, fit(SAMPLE).betas)


def test_impacts_and_their_errors_follow_the_dense_formula():
    model = fit(SAMPLE, slx_lags=1, spat_impacts="all")
    w = dense(SAMPLE.w)

    def impacts(values):
        spread = np.linalg.solve(
            np.eye(36) - values[4] * w, values[0] * np.eye(36) + values[2] * w
        )
        return (
            np.array([np.trace(spread), spread.sum() - np.trace(spread), spread.sum()])
            / 36
        )

    values = model.betas.ravel()
    steps = 1e-6 * np.eye(6)
    gradient = (
        np.array([impacts(values + h) - impacts(values - h) for h in steps]) / 2e-6
    )
    errors = np.sqrt(np.diag(gradient.T @ model.vm @ gradient))
    assert_allclose(model.impacts().iloc[0], [*impacts(values), *errors], rtol=1e-6)
    assert model.summary.count("IMPACTS") == 3
    assert "IMPACTS" not in fit(SAMPLE, spat_impacts=None).summary


def test_an_unknown_impact_method_is_refused():
    with pytest.raises(ValueError, match=r"spat_impacts='exact' .* 'full'"):
        fit(SAMPLE, spat_impacts="exact")
    with pytest.raises(ValueError, match=r"method='exact' .* 'full'"):
        fit(SAMPLE, model="lag").impacts("exact")


def test_a_pickled_model_still_works():
    model = fit(SAMPLE, model="lag")
    copy = pickle.loads(pickle.dumps(model))
    assert copy.summary == model.summary
    assert copy.confidence_set().projections == model.confidence_set().projections


def test_editing_a_result_does_not_reach_the_model():
    model = fit(SAMPLE)
    before = model.impacts()
    edited = model.impacts()
    edited.iloc[:] = 0
    model.betas[:] = 0
    pd.testing.assert_frame_equal(model.impacts(), before)
    assert model.conf_int().mean(axis=1).iloc[-1] == pytest.approx(model.lam)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sac"}, "'sarar', 'lag', 'error', 'nonspatial'"),
        ({"time_effect": True}, "Did you mean 'time_effects'"),
        ({"tau": [0.25, 0.5]}, "quantile_process"),
        ({"grid": [0.1]}, "three_step"),
        ({"method": "three_step", "grid": [5]}, "strictly between"),
        ({"robust": "bootstrap", "n_boot": 0}, "2 or more"),
        ({"n_jobs": 0}, "number of cores"),
        ({"w_lags": 1.5}, "whole number"),
        ({"bias_correction": "jackknife", "unit_effects": False}, "only unit effects"),
        ({"method": "qml", "q": SAMPLE.x**2}, "Leave q out"),
        ({"name_x": ["a", "lambda"]}, "Rename"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(SAMPLE, **options)


def test_an_exact_fit_is_refused():
    with pytest.raises(ValueError, match="exactly"):
        Panel_IVQR_FE(SAMPLE.x @ [[1], [2]], SAMPLE.x, rook(6))


@pytest.mark.parametrize("row", reference("cigar_sarar_ml").to_dict("records"))
def test_ml_matches_spatialreg(cigar, row):
    options = {"time_effects": row["effects"] == "twoways", "transform": False}
    model = quietly(
        ML_ComboFE.from_formula, DEMAND, cigar.data, cigar.w, "state", "year", **options
    )
    expected = [row[name] for name in ("log_price", "log_income", "rho", "lambda")]
    assert_allclose(model.betas.ravel(), expected, atol=1e-4)
    assert model.logll == pytest.approx(row["loglik"])
    assert model.sig2 == pytest.approx(np.mean(model.e_filtered**2))
