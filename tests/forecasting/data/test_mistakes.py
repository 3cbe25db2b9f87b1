"""Frames as people type them give the result of a clean one, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
DAYS = pd.date_range("2023-01-02", periods=200)
NOISE = np.random.default_rng(0).normal(size=200)
IS_ON = (np.random.default_rng(1).random(200) < 0.15) | (np.arange(200) == 198)


def daily(y, **columns):
    return pd.DataFrame({"y": y, **columns}, DAYS)


@pytest.mark.parametrize(
    "promotion",
    [
        np.where(IS_ON, "sale", None),
        np.where(IS_ON, "sale", np.array([""] * 197 + [None] * 3)),
        np.where(IS_ON, 1, np.nan),
        np.where(IS_ON, np.resize(["Yes", "YES", "yes "], 200), "No"),
        np.char.add(np.where(IS_ON, "Yes", "No"), [""] * 197 + [" "] * 3),
    ],
    ids=["blank text", "empty text", "blank number", "mixed case", "spaces in the future"],
)
def test_blank_and_respelled_labels_keep_their_effect(fit, promotion):
    frame = daily(100 + 100 * IS_ON + NOISE, promotion=promotion)
    forecast = fit(frame[:-3], known="promotion").predict(frame[:-3], frame[-3:])
    np.testing.assert_allclose(forecast["forecast"], 100 + 100 * IS_ON[-3:], atol=5)


def test_a_series_in_two_spellings_is_refused(fit):
    with pytest.raises(ValueError, match=r"\['NORTH', 'North'\] differ only in case"):
        fit(daily(NOISE, shop=["North"] * 195 + ["NORTH"] * 5), series="shop")
    both = pd.concat([daily(NOISE, shop="a"), daily(NOISE, shop="A")])
    assert set(fit(both, series="shop").predict(both)["series"]) == {"a", "A"}


def test_absent_days_without_a_sale_are_refused_and_other_absent_days_are_not(fit):
    orders = daily(np.random.default_rng(0).poisson(0.7, 200))
    for price in (1, 29.9):
        with pytest.raises(ValueError, match="steps without a sale may have no row"):
            fit(price * orders[orders["y"] > 0])
    readings = daily(100 + NOISE)[orders["y"] > 0]
    np.testing.assert_allclose(fit(readings).predict(readings)["forecast"], 100, atol=1.5)


@pytest.mark.parametrize("code", [-999, -9999, 9999, -99.9, 65535])
def test_codes_for_missing_values_are_read_as_missing(fit, code):
    clean = daily((15 + NOISE).round(1))
    clean.iloc[[50, 195, 196, 197, 198, 199]] = np.nan
    expected = fit(clean).predict(clean)
    with pytest.warns(DataWarning, match=f"read the code {code} as a missing value"):
        forecaster = fit(clean.fillna(code))
    pd.testing.assert_frame_equal(forecaster.predict(clean.fillna(code)), expected, atol=0.05)


def test_a_value_that_only_looks_like_a_code_is_kept(fit):
    frame = daily((1000 + NOISE).round())
    assert fit(frame[:100]).evaluate(frame, 100, by_step=False)["count"][0] == 98 * 3
    assert (frame["y"] == 999).any()


def test_a_column_that_is_constant_but_for_rounding_does_not_blow_up_when_it_moves(fit):
    frame = daily(NOISE, x=np.where(np.arange(200) % 2, 0.1 + 0.2, 0.3))
    forecaster = fit(frame)
    pd.testing.assert_frame_equal(
        forecaster.predict(frame.assign(x=1.0)), forecaster.predict(frame)
    )
