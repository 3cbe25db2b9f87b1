"""The default recipe on the jobs that people have."""

import keras
import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning, Forecaster
from keras_darnn.forecasting.training import TrainingRun

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
WEEK = np.array([10, 12, 11, 13, 20, 30, 5.0])
TINY = {"units": 2, "seed": 0, "quantiles": [0.1, 0.9]}


@pytest.fixture
def untrained(monkeypatch):
    """Skips the epochs. What is tested with it must hold whatever the network learns."""
    monkeypatch.setattr(TrainingRun, "train", lambda *_, **__: None)


def weekly(rows, seed=0, noise=0.3):
    y = np.resize(WEEK, rows) + noise * np.random.default_rng(seed).standard_normal(rows)
    return pd.DataFrame({"y": y}, pd.date_range("2023-01-02", periods=rows))


def fit(frame, **arguments):
    return Forecaster("y", **TINY | arguments).fit(frame, epochs=1, verbose=0)


def assert_in_order(forecast):
    assert (np.diff(forecast[["q0.1", "forecast", "q0.9"]]) >= 0).all()


@pytest.mark.slow
def test_thirty_rows_give_a_seasonal_forecast_longer_than_they_are():
    frame = weekly(70)
    with pytest.warns(DataWarning, match="little data.*simple forecast.*widened"):
        forecast = fit(frame[:30], horizon=40).predict(frame[:30])
    actual = frame["y"][30:].to_numpy()
    assert np.abs(forecast["forecast"] - actual).mean() < 0.6
    assert ((forecast["q0.1"] < actual) & (actual < forecast["q0.9"])).mean() >= 0.8
    assert_in_order(forecast)


@pytest.mark.parametrize("rows", [2, 3])
def test_the_fewest_rows(rows, untrained):
    forecast = fit(weekly(rows), horizon=3).predict(weekly(rows))
    assert forecast["forecast"].between(9, 13).all()
    assert_in_order(forecast)


def test_a_growing_monthly_series_stays_in_its_band(untrained):
    months, random = np.arange(144), np.random.default_rng(0)
    season = 1 + 0.2 * np.sin(2 * np.pi * months / 12)
    y = (110 + 1.7 * months + 0.006 * months**2) * season * np.exp(0.03 * random.normal(size=144))
    frame = pd.DataFrame({"y": y}, pd.date_range("1949", periods=144, freq="MS"))
    forecaster = fit(frame[:120], horizon=12)
    scores = forecaster.evaluate(frame, 120, by_step=False).set_index("method")
    assert scores.loc["darnn", "mae"] < 0.6 * scores.loc["seasonal naive", "mae"]
    assert scores.loc["darnn", "coverage"] > 0.65


def test_no_series_of_a_ragged_panel_is_left_out(untrained):
    lengths = [1, 2, 5, 9, 14, 40] * 5
    frame = pd.concat((weekly(n, i) * (1 + i)).assign(id=i) for i, n in enumerate(lengths))
    forecaster = fit(frame, series="id", horizon=7)
    newcomer = (weekly(3) * 100).assign(id=99)
    with pytest.warns(DataWarning, match="fewer than 10 rows"):
        forecast = forecaster.predict(pd.concat([frame, newcomer]))
    assert forecast["series"].value_counts().to_dict() == dict.fromkeys([*range(30), 99], 7)
    assert forecast.query("series == 99")["forecast"].between(800, 1600).all()
    assert_in_order(forecast)


def test_a_new_series_gets_a_band_in_proportion_to_its_size(untrained):
    forecaster = fit(pd.concat((weekly(60, i) + 20).assign(id=i) for i in range(3)), series="id")
    sizes = [0.001, 1, 1000]
    new = pd.concat(((weekly(30, 9) + 20) * size).assign(id=str(size)) for size in sizes)
    forecast = forecaster.predict(new)
    widths = (forecast["q0.9"] - forecast["q0.1"]) / forecast["series"].astype(float)
    np.testing.assert_allclose(widths, widths[0], rtol=0.2)


def test_constant_series_lend_no_wrong_scale_and_dead_ones_stay_near_zero(untrained):
    sizes = {"small": 0.1, "a": 10, "b": 11, "c": 12}
    moving = [(weekly(40, i) * size).assign(id=id) for i, (id, size) in enumerate(sizes.items())]
    still = [weekly(40).assign(y=y, id=str(y)) for y in (0, 50_000)]
    forecaster = fit(pd.concat(moving + still), series="id", horizon=7)
    new = weekly(3).assign(y=[50_000, 55_000, 48_000], id="new")
    forecast = forecaster.predict(pd.concat([new, weekly(5).assign(y=0, id="0")]))
    assert forecast.query("series == '0'")["q0.9"].max() < 1
    assert forecast.query("series == 'new'")["q0.9"].between(52_000, 100_000).all()


def test_warnings_name_the_users_line_and_what_limits_the_forecast(untrained):
    frame = weekly(100)
    with pytest.warns(DataWarning, match=r"keep to `bounds`.*\('y' ×14\)") as caught:
        forecaster = fit(frame, bounds=(0, 25))
    assert {each.filename for each in caught if each.category is DataWarning} == {__file__}
    with pytest.warns(DataWarning, match=r"from fewer than 10 rows\.$"):
        forecaster.predict(frame[-3:])
    with pytest.warns(DataWarning, match="untrained network"):
        forecaster.explain(frame, -3)


def test_the_band_widens_for_a_history_without_a_cycle(untrained):
    frame = weekly(207)
    forecast = fit(frame[:200], horizon=7).predict(frame[197:200])
    actual = frame["y"][200:].to_numpy()
    assert ((forecast["q0.1"] < actual) & (actual < forecast["q0.9"])).sum() >= 5


def test_long_runs_of_missing_values_even_at_the_end(untrained):
    frame = weekly(150).assign(price=np.arange(150.0) % 3, empty=np.nan)
    past, future = frame[:143].drop(frame.index[40:70]), frame[143:].assign(price=np.nan)
    past.loc[frame.index[110:135], "y"] = past.loc[frame.index[137:143], "y"] = np.nan
    forecaster = fit(past, known=["price", "empty"], horizon=7)
    assert forecaster.predict(past, future)["time"][0] == frame.index[137]
    forecast = forecaster.predict(past, future, from_last_row=True)
    assert list(forecast["time"]) == list(future.index)
    np.testing.assert_allclose(forecast["forecast"], future["y"], atol=1.5)


def test_counts_are_never_negative_unless_the_bounds_are_lifted(untrained):
    sold = np.random.default_rng(0).poisson(np.tile([0.1, 0.1, 0.3, 0.2, 2, 6, 0.1], 40))
    frame = weekly(280).assign(y=sold)
    bounded, free = (
        fit(frame, bounds=x).backtest(frame, -100, refit=False) for x in (None, (None, None))
    )
    assert bounded["q0.1"].min() == 0 > free["q0.1"].min()
    assert_in_order(bounded)


def test_a_holiday_counts_at_its_own_step(untrained):
    frame = weekly(729)  # to 30 December 2024
    is_holiday = frame.index.strftime("%m-%d").isin(["01-01", "05-01", "10-03", "12-25", "12-26"])
    is_holiday |= frame.index.isin(pd.to_datetime(["2023-04-07", "2023-04-10", "2023-05-18"]))
    is_holiday |= frame.index.isin(pd.to_datetime(["2023-05-29", "2024-03-29", "2024-04-01"]))
    is_holiday |= frame.index.isin(pd.to_datetime(["2024-05-09", "2024-05-20"]))
    frame["y"] -= 8 * is_holiday
    forecaster = fit(frame[:-10], horizon=10, holidays="DE")
    np.testing.assert_allclose(
        forecaster.predict(frame[:-10])["forecast"], frame["y"][-10:], atol=1.5
    )
    assert forecaster.explain(frame).importance["holidays (DE)"] > 0.5


@pytest.mark.slow
def test_the_newest_rows_are_learned_from_unless_the_user_holds_them_out():
    frame = weekly(400).assign(offer=np.random.default_rng(1).random(400) < 0.01)
    frame.loc[frame.index[360::2], "offer"] = True
    frame["y"] += 10 * frame["offer"] * (np.arange(400) >= 360)
    weights = []

    class KeepWeights(keras.callbacks.Callback):
        def on_train_end(self, logs=None):
            weights.append(self.model.get_weights())

    def error_and_whether_it_trained_on(validation):
        forecaster = Forecaster("y", known="offer", **TINY)
        forecaster.fit(frame, validation, epochs=1, verbose=0, callbacks=[KeepWeights()])
        moved = any(
            (a != b).any() for a, b in zip(forecaster.model.get_weights(), weights[-1], strict=True)
        )
        return forecaster.evaluate(frame, 360, refit=False).set_index("method")["mae"][
            "darnn"
        ], moved

    (learned, trained_on), (kept_out, trained_too) = map(
        error_and_whether_it_trained_on, (None, 40)
    )
    assert learned < 0.7 * kept_out and trained_on and not trained_too


@pytest.mark.slow
def test_a_time_limit_ends_training_and_every_phase_is_shown(monkeypatch, capsys):
    now = [0.0]

    class SlowSteps(keras.callbacks.Callback):
        def on_train_batch_begin(self, batch, logs=None):
            now[0] += 4

    monkeypatch.setattr(
        "keras_darnn.forecasting.progress.time", type("Clock", (), {"monotonic": lambda: now[0]})
    )
    forecaster = Forecaster("y", **TINY)
    forecaster.fit(weekly(200), patience=99, callbacks=[SlowSteps()], time_limit=50, verbose=2)
    assert 25 < now[0] < 50 and len(forecaster.history["loss"]) == 2
    shown = capsys.readouterr().out
    phases = ["Reading", "base forecasts", "autoregression", "Training", "Calibrating", "all rows"]
    assert [shown.index(phase) for phase in phases] == sorted(map(shown.index, phases))


def test_without_time_to_train_there_is_still_a_forecast():
    frame = weekly(100)
    with pytest.warns(DataWarning, match="no time to train"):
        forecaster = Forecaster("y", **TINY).fit(frame[:-1], verbose=0, time_limit=1e-3)
    assert forecaster.predict(frame[:-1])["forecast"][0] == pytest.approx(
        frame["y"].iloc[-1], abs=1
    )
    with pytest.raises(ValueError, match=r"`time_limit`.*Received: 0"):
        forecaster.fit(frame, time_limit=0)


def test_the_band_neither_stays_shut_after_a_still_start_nor_follows_one_outlier(untrained):
    def width(y):
        frame = weekly(len(y)).assign(y=y)
        forecast = fit(frame).predict(frame)
        return (forecast["q0.9"] - forecast["q0.1"]).item()

    assert width(np.r_[np.zeros(55), 3, 6, 2, 5, 4]) > 0.5
    noise = np.random.default_rng(0).standard_normal(400)
    assert width(np.where(np.arange(400) == 100, -999, noise)) < 2 * width(noise)


def test_an_outlier_in_a_useless_known_column_moves_the_forecast_little(untrained):
    frame = weekly(300).assign(noise=np.random.default_rng(1).standard_normal(300))
    forecaster = fit(frame[:-7], known="noise", horizon=7)
    forecast = forecaster.predict(frame[:-7], frame[-7:].assign(noise=1e4))
    np.testing.assert_allclose(forecast["forecast"], frame["y"][-7:], atol=2)


def test_whole_degrees_of_summer_set_no_floor_for_the_winter(untrained):
    summer = weekly(100).round()
    forecaster, winter = fit(summer), summer - 40
    assert forecaster.predict(winter)["forecast"][0] == pytest.approx(WEEK[100 % 7] - 40, abs=3)
