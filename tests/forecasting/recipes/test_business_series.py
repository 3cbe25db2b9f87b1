"""Series with the faults and patterns of business data, forecast with default settings."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from keras_darnn import DataWarning, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")


def seasonal(rows, freq="D", season=7, noise=0.03, size=100.0):
    """The expected values, and a frame of noisy ones."""
    usual = size * (1 + 0.3 * np.cos(2 * np.pi * np.arange(rows) / season))
    y = usual * np.random.default_rng(rows).lognormal(0, noise, rows)
    return usual, pd.DataFrame({"y": y}, pd.date_range("2016-01-04", periods=rows, freq=freq))


def fit(frame, horizon, **arguments):
    return Forecaster("y", horizon=horizon, quantiles=[0.1, 0.9], units=2, **arguments).fit(
        frame, verbose=0
    )


def relative_error(forecast, expected):
    return np.abs(forecast["forecast"] - expected).mean() / np.mean(expected)


@pytest.fixture(scope="module")
def weekly():
    usual, frame = seasonal(210)
    with pytest.warns(DataWarning, match="no pattern for its network"):
        return usual[203:], frame[:203], fit(frame[:203], 7)


def test_a_network_that_cannot_help_is_not_trained(weekly):
    expected, past, forecaster = weekly
    assert relative_error(forecaster.predict(past), expected) < 0.02
    assert not forecaster.model.get_layer("correction").kernel.numpy().any()
    assert {name: len(x) for name, x in forecaster.history.items()} == dict.fromkeys(
        ["loss", "mse", "val_loss", "val_mse"], 1
    )


def test_a_network_is_trained_where_an_interaction_is_left(monkeypatch):
    a, b, noise = np.random.default_rng(0).normal(size=(3, 600))
    calls = []
    monkeypatch.setattr("keras.Model.fit", lambda *_, **options: calls.append(options["epochs"]))
    fit(pd.DataFrame({"y": a * b + 0.2 * noise, "a": a, "b": b}), 1, known=["a", "b"])
    assert calls == [45]


def test_a_mistyped_new_row_is_discounted_and_named(weekly):
    _, past, forecaster = weekly
    clean, past = forecaster.predict(past), past.copy()
    past.iloc[-2] *= 100
    with pytest.warns(DataWarning, match=rf"outliers \('{past.index[-2].date()}'\)"):
        forecast = forecaster.predict(past)
    for column in ("forecast", "q0.1", "q0.9"):
        np.testing.assert_allclose(forecast[column], clean[column], rtol=0.03)


@pytest.mark.parametrize("factor", [0.3, 3])
def test_the_band_reaches_a_last_row_that_may_be_a_new_level(weekly, factor):
    expected, past, forecaster = weekly
    forecast = forecaster.predict(pd.concat([past[:-1], factor * past[-1:]]))
    assert relative_error(forecast, expected) < 0.03
    assert (forecast["q0.1"] < 1.15 * min(factor, 1) * expected).all()
    assert (forecast["q0.9"] > 0.85 * max(factor, 1) * expected).all()


@pytest.mark.parametrize("lasted", [False, True])
def test_the_series_own_past_tells_a_typo_from_a_new_level(weekly, lasted):
    expected, past, forecaster = weekly
    jumps = np.isin(np.arange(len(past)), [50, 90, 130, 170, 202])
    levels = 1 + np.cumsum(jumps) % 2 if lasted else 1 + jumps
    forecast = forecaster.predict(past.mul(levels, axis=0))
    assert relative_error(forecast, (1 + lasted) * expected) < 0.1


def test_new_closing_days_are_forecast_at_zero_and_the_others_are_not(weekly):
    expected, past, forecaster = weekly
    is_closed = (past.index.day_of_week >= 5) & (past.index > past.index[-22])
    forecast = forecaster.predict(past.mul(~is_closed, axis=0))
    np.testing.assert_allclose(forecast["forecast"], expected * (np.arange(7) < 5), atol=8)


def test_a_level_that_falls_through_zero_is_followed():
    frame = seasonal(330)[1].assign(y=np.random.default_rng(0).normal(1, 0.08, 330))
    frame.iloc[312], frame.iloc[313:] = 0.03, frame.iloc[313:] - 1.5
    np.testing.assert_allclose(fit(frame, 7).predict(frame)["forecast"], -0.5, atol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_no_row_after_its_origin_changes_a_forecast(weekly, seed):
    random, (_, past, forecaster) = np.random.default_rng(seed), weekly
    frame = past.copy()
    for start in random.integers(150, 200, 5):
        frame.iloc[start : start + random.choice([1, 2, 5, 60])] *= random.choice([0, 0.4, 3])
    backtest = forecaster.backtest(frame, 160, refit=False, mean=True)
    for rows in range(160, 197, 3):
        ahead = forecaster.predict(frame[:rows], mean=True)
        same = backtest[list(ahead)][7 * (rows - 160) :][:7].reset_index(drop=True)
        pd.testing.assert_frame_equal(ahead, same, atol=1e-6)


def test_a_new_level_is_followed_with_a_band_to_match(weekly):
    expected, past, forecaster = weekly
    forecast = forecaster.predict(pd.concat([past[:-6], 2 * past[-6:]]))
    assert relative_error(forecast, 2 * expected) < 0.05
    assert (forecast["q0.9"] / forecast["q0.1"]).max() < 1.25


def test_the_band_widens_after_large_errors_that_the_last_rows_do_not_show(weekly):
    """A hump moves the forecasts made on it, and hardly the errors one step ahead."""
    _, past, forecaster = weekly
    hump = np.interp(np.arange(len(past)), [186, 194, 202], [1, 1.25, 1])
    calm, after = (forecaster.predict(x) for x in (past, past.mul(hump, axis=0)))
    assert (after["q0.9"] - after["q0.1"]).mean() > 1.7 * (calm["q0.9"] - calm["q0.1"]).mean()


def test_a_long_dip_that_is_over():
    usual, frame = seasonal(120, "MS", 12)
    frame.iloc[86:96, 0] *= np.r_[0.4, np.linspace(0.1, 0.8, 9)]
    forecast = fit(frame[:108], 12).predict(frame[:108])
    assert relative_error(forecast, usual[108:]) < 0.03
    assert (forecast["q0.9"] / forecast["q0.1"]).max() < 1.3


def test_a_launch_is_forecast_as_if_the_zeros_were_not_there():
    usual, frame = seasonal(240)
    frame.iloc[:200] = 0
    forecast = fit(frame[:233], 7).predict(frame[:233])
    assert relative_error(forecast, usual[233:]) < 0.04
    assert (forecast["q0.9"] / usual[233:]).max() < 1.4


def test_a_series_of_zeros_stays_at_zero():
    frame = seasonal(60)[1].assign(y=0)
    assert not fit(frame, 3).predict(frame)[["forecast", "q0.1", "q0.9"]].to_numpy().any()


@pytest.fixture(scope="module")
def shop_with_effects():
    usual, frame = seasonal(740)
    is_open, offer = np.random.default_rng(0).random((2, 740)) < [[0.95], [0.1]]
    is_open[-7:], offer[-7:] = [1, 0, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0, 1, 0]
    is_special = frame.index.strftime("%m-%d") == "01-09"
    is_open[is_special], offer[is_special] = True, False
    factors = is_open * (1 + offer) * (1 + 2 * is_special) * np.linspace(1, 2, 740)
    frame = frame.assign(y=frame["y"] * factors, open=is_open, offer=offer)
    return (usual * factors)[-7:], frame, fit(frame[:-7], 7, known=["open", "offer"])


def test_closed_days_offers_and_special_dates_multiply(shop_with_effects, tmp_path):
    expected, frame, forecaster = shop_with_effects
    forecaster.save(tmp_path / "model.keras")
    forecast = Forecaster.load(tmp_path / "model.keras").predict(frame[:-7], frame[-7:])
    np.testing.assert_allclose(forecast["forecast"], expected, rtol=0.07)
    assert forecast["q0.9"][1] == 0
    pd.testing.assert_frame_equal(forecast, forecaster.predict(frame[:-7], frame[-7:]))


@pytest.mark.slow
def test_an_export_has_the_effects(shop_with_effects, tmp_path):
    _, frame, forecaster = shop_with_effects
    past, future = frame[:-7].copy(), frame[-7:]
    past.iloc[-3, 0] *= 10
    forecaster.export(tmp_path)
    inputs = forecaster.export_inputs(past, future)
    assert inputs["times"][0, -7:, 0].tolist() == list(range(106, 113))
    served = tf.saved_model.load(tmp_path).signatures["serving_default"](**inputs)["output_0"]
    expected = forecaster.predict(past, future)[["forecast", "q0.1", "q0.9"]]
    np.testing.assert_allclose(served[0, :, :, 0], expected.T, rtol=1e-3, atol=1e-3)


def test_a_running_total_never_falls():
    _, frame = seasonal(200, noise=0.5)
    frame = frame.mul(np.where(np.arange(200) < 185, 1, 0.02), axis=0).cumsum()
    paths = fit(frame, 14).predict(frame)[["forecast", "q0.1"]]
    assert (np.diff(paths, axis=0, prepend=frame["y"].iloc[-1]) > -1e-6).all()


@pytest.mark.parametrize(("factor", "kept"), [(1.1, 1.1), (10, 1)])
def test_a_running_total_keeps_a_large_order_and_not_a_typo(factor, kept):
    usual, frame = seasonal(207)
    past = frame[:200].cumsum()
    forecaster, last = fit(past, 7), past["y"].iloc[-1]
    past.iloc[-1] *= factor
    expected = kept * last + usual[200:].cumsum()
    np.testing.assert_allclose(forecaster.predict(past)["forecast"], expected, rtol=0.01)


@pytest.mark.parametrize("n_sundays", [1, 3])
def test_rows_on_a_closed_day_leave_the_other_days_in_phase(n_sundays):
    usual, frame = seasonal(216)
    past = frame[:210][(frame.index.day_of_week < 6)[:210] | (np.arange(210) > 210 - 7 * n_sundays)]
    forecast = fit(past, 7).predict(past)
    np.testing.assert_allclose(forecast["forecast"][:6], usual[210:], rtol=0.05)
    assert (forecast["time"].iloc[-1].day_name() == "Sunday") == (n_sundays > 1)


def test_a_total_row_is_left_out(weekly):
    _, past, forecaster = weekly
    with_total = past.copy()
    with_total.loc["Total"] = past.sum()
    with pytest.warns(DataWarning, match="Left out the last row, the total of 'y'"):
        forecast = fit(with_total, 7).predict(with_total)
    pd.testing.assert_frame_equal(forecast, forecaster.predict(past), check_dtype=False)


def test_the_mean_of_rare_sales_outlasts_a_quiet_fortnight():
    frame = seasonal(400)[1].assign(y=3 * np.random.default_rng(0).poisson(0.15, 400))
    assert not frame["y"][-14:].any()
    assert 0.25 < fit(frame, 7).predict(frame, mean=True)["mean"].mean() < 0.6


def test_amounts_stay_positive_and_percentages_capped():
    random, frame = np.random.default_rng(0), seasonal(200)[1]
    amounts = frame.assign(y=random.lognormal(3, 1.2, 200).round(2))
    assert fit(amounts, 14).predict(amounts)["q0.1"].min() >= 0
    capped = frame.assign(y=np.minimum(100, random.normal(np.linspace(60, 103, 200), 1.5)))
    assert fit(capped, 28).predict(capped)["q0.9"].max() == pytest.approx(100)


@pytest.mark.parametrize(
    ("draw", "mean", "median"),
    [
        (lambda random: random.lognormal(0, 1, 900), np.exp(0.5), 1),
        (lambda random: random.poisson(0.3, 900), 0.3, 0),
        (lambda random: random.normal(-5, 1, 900), -5, -5),
    ],
    ids=["skewed", "rare", "symmetric"],
)
def test_the_mean_is_given_on_request(draw, mean, median):
    frame = seasonal(900)[1].assign(y=draw(np.random.default_rng(0)))
    backtest = fit(frame[:600], 7).backtest(frame, 600, mean=True)
    assert backtest["mean"].mean() == pytest.approx(mean, rel=0.15)
    assert backtest["forecast"].mean() == pytest.approx(median, rel=0.2, abs=0.05)


def test_each_series_gets_a_band_for_its_own_noise():
    noises = {"calm": 0.01, "usual": 0.05, "noisy": 0.25}
    frame = pd.concat(
        seasonal(300 + i, noise=x)[1].assign(id=id) for i, (id, x) in enumerate(noises.items())
    )
    backtest = fit(frame[frame.index < "2016-07"], 7, series="id").backtest(frame, "2016-07-01")
    widths = ((backtest["q0.9"] - backtest["q0.1"]) / backtest["forecast"]).groupby(
        backtest["series"]
    )
    ratios = widths.mean() / (2 * 1.2816 * pd.Series(noises))
    assert ratios.between(0.8, 1.9).all(), ratios


@pytest.mark.parametrize(("freq", "rows"), [("D", 300), ("MS", 100)])
@pytest.mark.parametrize("chance", [0.2, 0.6])
def test_intermittent_demand_gets_no_season_and_a_lower_quantile_of_zero(freq, rows, chance):
    random = np.random.default_rng(0)
    y = (random.random(rows) < chance) * random.integers(1, 8, rows)
    frame = seasonal(rows, freq)[1].assign(y=y)
    forecast = fit(frame, 12).predict(frame)
    assert forecast["forecast"].std() < 0.4 and forecast["forecast"].max() < 1.5 * y.mean()
    assert forecast["q0.1"].max() < 1e-9 and forecast["q0.9"].min() > y.mean()
