"""ML_ComboFE, and the attributes that both classes share with spreg, against spreg."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

from spreg_qr import ML_ComboFE, simulate_panel
from tests.support import dense, dummies, fit, lag, nearest, rook

SAMPLE = simulate_panel(rook(7), 4, rho=0.4, lam=0.3, beta=[1, -1], seed=1)
DATA = SAMPLE.y, SAMPLE.x, SAMPLE.w
STORED = Path(__file__).parents[1] / "releases" / "v0_1_0" / "pickles"


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize(
    ("model", "name"), [("lag", "ML_LagFE"), ("error", "ML_ErrorFE")]
)
def test_the_lag_and_error_models_are_spregs(model, name, time_effects):
    periods = dummies(49, 4, False, time_effects)[:, 1:]
    own = getattr(spreg, name)(SAMPLE.y, np.hstack([SAMPLE.x, periods]), SAMPLE.w)
    options = {"model": model, "time_effects": time_effects}
    direct = ML_ComboFE(*DATA, transform=False, **options)
    assert_allclose(direct.betas, own.betas[[0, 1, -1]], atol=1e-6)
    assert_allclose(direct.std_err, own.std_err[[0, 1, -1]], rtol=1e-5)
    assert (direct.rho is None, direct.lam is None) == (model != "lag", model == "lag")
    # spreg does not count lambda.
    extra = np.array([0, 2, np.log(196)]) * (model == "error")
    expected = np.hstack([np.ravel(v) for v in (own.logll, own.aic, own.schwarz)])
    for found in (direct, ML_ComboFE(*DATA, **options)):
        assert_allclose([found.logll, found.aic, found.schwarz], expected + extra)


def test_the_nonspatial_model_is_least_squares():
    found = ML_ComboFE(*DATA, model="nonspatial")
    assert_allclose(found.betas, spreg.PanelFE(*DATA).betas)
    # The ML variance divides by N (T - 1). PanelFE's divisor depends on its version.
    design = np.hstack([SAMPLE.x, dummies(49, 4)])
    residual_sum = np.linalg.lstsq(design, SAMPLE.y)[1]
    variances = residual_sum / (49 * 3) * np.linalg.inv(design.T @ design).diagonal()
    assert_allclose(found.std_err, np.sqrt(variances[:2]))
    assert found.name_x == ["var_1", "var_2"]
    assert "NONSPATIAL" in found.summary


def test_likelihood_ratios_on_each_scale():
    direct = spreg.likratiotest(
        spreg.ML_LagFE(*DATA), ML_ComboFE(*DATA, transform=False)
    )
    default = spreg.likratiotest(spreg.ML_LagFE(*DATA), ML_ComboFE(*DATA))
    assert default == pytest.approx(direct)
    fitted = [
        ML_ComboFE(*DATA, model=m, logll_scale="fitted") for m in ("lag", "sarar")
    ]
    # The transformation leaves three of the four periods.
    assert spreg.likratiotest(*fitted)["likr"] == pytest.approx(0.75 * direct["likr"])


def stored(name):
    return pickle.loads(gzip.decompress((STORED / f"{name}.pickle.gz").read_bytes()))


def test_the_fitted_scale_is_that_of_0_1_0(cigar):
    old = stored("ml")
    new = ML_ComboFE(old.y, old.x, cigar.w, time_effects=True, logll_scale="fitted")
    for name in ("logll", "aic", "schwarz"):
        assert getattr(new, name) == pytest.approx(getattr(old, name))
    assert (old.model, old.logll_scale) == ("sarar", "fitted")


def test_only_the_weights_in_use_need_equal_row_sums():
    binary = rook(7, "b")
    found = ML_ComboFE(*DATA, m=binary, model="lag", time_effects=True)
    assert_allclose(
        found.betas, ML_ComboFE(*DATA, model="lag", time_effects=True).betas
    )
    options = {"model": "error", "time_effects": True}
    found = ML_ComboFE(SAMPLE.y, SAMPLE.x, binary, m=SAMPLE.w, **options)
    assert_allclose(found.betas, ML_ComboFE(*DATA, **options).betas)
    with pytest.raises(ValueError, match="those of m run"):
        ML_ComboFE(*DATA, m=binary, **options)


@pytest.mark.parametrize("option", ["model", "logll_scale"])
def test_an_unknown_choice_is_refused(option):
    with pytest.raises(ValueError, match=f"{option}='sdm' is not known"):
        ML_ComboFE(*DATA, **{option: "sdm"})


def test_spregs_attributes_have_spregs_values():
    options = {
        "slx_lags": 2,
        "slx_vars": [False, True],
        "spat_impacts": ["simple", "full"],
    }
    own = spreg.ML_LagFE(*DATA, **options)
    found = ML_ComboFE(*DATA, model="lag", **options)
    assert (found.slx_lags, found.slx_vars) == (2, [False, True])
    assert_allclose(found.e_pred, own.e_pred, atol=1e-5)
    assert list(found.sp_multipliers) == list(own.sp_multipliers)
    for method, values in own.sp_multipliers.items():
        assert_allclose(found.sp_multipliers[method], values, atol=1e-6)
    error = ML_ComboFE(*DATA, model="error")
    assert error.mean_mu_i == pytest.approx(spreg.ML_ErrorFE(*DATA).mean_mu_i, abs=1e-6)
    assert (error.slx_lags, error.slx_vars, error.sp_multipliers) == (0, "all", None)


@pytest.mark.parametrize("name", ["ml", "model", "new"])
def test_quantile_fits_and_old_pickles_have_those_attributes(name, cigar):
    w = dense(nearest(49)) / 2 if name == "new" else dense(cigar.w)
    sample = simulate_panel(w, 4, rho=0.4, seed=2)
    model = fit(sample, model="lag") if name == "new" else stored(name)
    inverse = np.linalg.inv(np.eye(len(w)) - model.rho * w)
    direct, total = inverse.diagonal().mean(), inverse.sum(1).mean()
    assert_allclose(model.sp_multipliers["full"], [direct, total - direct, total])
    assert_allclose(model.e_pred, lag(inverse, model.u), atol=1e-9)
    slopes = model.betas[: model.x.shape[1]]
    rest = model.y - model.rho * lag(w, model.y) - model.x @ slopes - model.u
    assert model.mean_mu_i == pytest.approx(rest.mean())
    assert (model.slx_lags, model.slx_vars) == (0, "all")
