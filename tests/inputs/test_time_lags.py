"""The lags of a dynamic model, and lags that the user made."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spreg_qr.exceptions import DataWarning
from tests.inputs.helpers import (
    YEARS,
    N,
    clean_frame,
    from_arrays,
    from_frame,
    grid,
    names,
    shuffled,
    weights_matrix,
)

pytestmark = pytest.mark.filterwarnings("error::spreg_qr.exceptions.DataWarning")

DATA = clean_frame()
Y = grid(DATA["y"])
WY = Y @ weights_matrix().T
LAGGED = DATA.assign(
    own=DATA["y"].shift(N), near=np.roll(WY.ravel(), N).astype("float32")
)


@pytest.mark.parametrize(
    ("dynamic", "added"),
    [
        ("y", {"y(t-1)": Y}),
        ("wy", {"W_y(t-1)": WY}),
        ("both", {"y(t-1)": Y, "W_y(t-1)": WY}),
    ],
)
def test_lags_come_last_and_the_first_period_needs_only_y(dynamic, added):
    data = DATA.copy()
    data.loc[: N - 1, ["x1", "x2", "z"]] = np.nan
    formula = from_frame(shuffled(data), "y ~ x1 + [x2 ~ z]", dynamic=dynamic)
    arrays = from_arrays(
        data["y"], data["x1"], yend=data["x2"], q=data["z"], dynamic=dynamic
    )
    for panel in (formula, arrays):
        assert names(panel) == ["x1", "x2", *added]
        assert panel.time_lags == list(range(2, 2 + len(added)))
        assert_array_equal(panel.y, Y[1:])
        assert_array_equal(panel.q, [grid(DATA["z"])[1:]])
        assert_array_equal(panel.x[0], grid(DATA["x1"])[1:])
        assert_allclose(panel.x[2:], [values[:-1] for values in added.values()])
        assert panel.effects.is_balanced
        assert panel.x.flags.c_contiguous
    assert list(formula.labels.periods) == YEARS[1:]
    assert "The first period, 1990, only supplies the lags." in formula.notes


def test_levels_and_centres_are_those_of_the_periods_fitted():
    formula = "y ~ center(x1) + I(x1**2) + C(year) + C(fips):year"
    dynamic = from_frame(DATA, formula, dynamic="y")
    static = from_frame(DATA.query("year > 1990"), formula)
    assert names(dynamic)[:-1] == names(static)
    assert_allclose(dynamic.x[:-1], static.x)
    assert_allclose(
        *(panel.terms[1].shared[0].derivative for panel in (dynamic, static))
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.query("year != 1995"), "gap between 1994 and 1996"),
        (DATA.assign(year=DATA["year"].map(hex)), "time order"),
        (DATA.query("year < 1993"), "needs 3 periods after the first"),
        (DATA.query("year < 1991"), "only one"),
        (DATA.assign(y=DATA["y"].mask(DATA.index == 0)), "'y' is missing"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(ValueError, match=message):
        from_frame(data, dynamic="y")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 + own", {}, r"regressor 'own' equals y\(t-1\).*dynamic=\"y\""),
        ("y ~ x1 + near", {}, r"'near' equals W_y\(t-1\).*dynamic=\"wy\""),
        ("y ~ x1", {"q": "own"}, "instrument 'own' equals"),
        ("y ~ x1 + near", {"dynamic": "y"}, 'dynamic="both"'),
    ],
)
def test_a_lag_made_by_the_user_is_warned_of(formula, options, message):
    with pytest.warns(DataWarning, match=message):
        from_frame(LAGGED[N:], formula, **options)


def test_a_lag_may_be_endogenous_but_not_repeated():
    assert from_frame(LAGGED[N:], "y ~ x1 + [own ~ z]").endogenous == [1]
    for formula in ("y ~ x1 + own", "y ~ [x1 ~ own]", "y ~ [own ~ z]"):
        with pytest.raises(ValueError, match='which dynamic="y" adds'):
            from_frame(LAGGED, formula, dynamic="y")
