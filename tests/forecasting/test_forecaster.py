import keras
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import mean_pinball_loss
from support import shop

from keras_darnn import DARNN, Forecaster
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.forecaster import settings_of
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.default import DefaultRecipe
from keras_darnn.forecasting.training import TrainingRun

QUICK = {"epochs": 1, "verbose": 0}
pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")


def rmse(forecaster, frame, start):
    return forecaster.evaluate(frame, start).groupby("method")["rmse"].mean()


def test_predict_labels_each_step_with_its_time(shop_forecaster):
    frame = shop()
    forecast = shop_forecaster.predict(frame.iloc[:-2], future=frame[["price"]].iloc[-2:])
    assert list(forecast) == ["time", "step", "target", "forecast", "q0.1", "q0.9"]
    assert list(forecast["time"]) == list(frame.index[-2:]) and list(forecast["step"]) == [1, 2]
    assert forecast["forecast"][0] == pytest.approx(frame["sales"].iloc[-2], abs=0.8)


def test_backtest_and_evaluate_agree_with_the_frame(shop_forecaster):
    frame = shop(500)
    frame.iloc[450, 0] = np.nan
    backtest = shop_forecaster.backtest(frame, 400)
    assert backtest["time"].min() == frame.index[400] and backtest["time"].max() == frame.index[-1]
    np.testing.assert_array_equal(backtest["actual"], frame["sales"][backtest["time"]])

    scores = shop_forecaster.evaluate(frame, frame.index[400]).set_index(["method", "step"])
    second = backtest[backtest["step"] == 2].dropna()
    errors = (second["forecast"] - second["actual"]).abs()
    expected = [
        np.sqrt((errors**2).mean()),
        errors.mean(),
        100 * (errors / second["actual"]).mean(),
        len(second),
    ]
    assert list(scores.loc[("darnn", 2), ["rmse", "mae", "mape", "count"]]) == pytest.approx(
        expected
    )
    assert (
        scores.loc[("darnn", 2), "coverage"]
        == second["actual"].between(second["q0.1"], second["q0.9"]).mean()
    )
    assert scores.loc[("last value", 2), "mae"] == pytest.approx(
        frame["sales"].diff(2)[second["time"]].abs().mean()
    )
    assert scores.loc[("linear", 1), "rmse"] < 0.3

    day_before = frame["sales"].shift(24).fillna(frame["sales"].shift(2))[second["time"]]
    assert scores.loc[("seasonal naive", 2), "mae"] == pytest.approx(
        np.abs(day_before - second["actual"].to_numpy()).mean()
    )
    naive_error = frame["sales"][:400].diff(24).abs().mean()
    assert scores.loc[("darnn", 2), "mase"] == pytest.approx(errors.mean() / naive_error)
    pinball = [mean_pinball_loss(second["actual"], second[f"q{q}"], alpha=q) for q in (0.1, 0.9)]
    assert scores.loc[("darnn", 2), "pinball"] == pytest.approx(np.mean(pinball))

    summed = shop_forecaster.evaluate(frame, 400, by_step=False).set_index("method")
    assert "step" not in summed and summed.loc["darnn", "count"] == backtest["actual"].count()
    assert summed.loc["darnn", "mae"] == pytest.approx(
        (backtest["forecast"] - backtest["actual"]).abs().mean()
    )


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(origin=st.integers(3, 390), seed=st.integers(0, 1000))
def test_nothing_after_the_origin_reaches_a_forecast(shop_forecaster, origin, seed):
    random = np.random.default_rng(seed)
    frame = shop(400, seed)
    frame[["sales", "visits"]] = frame[["sales", "visits"]].mask(random.random((400, 2)) < 0.1)
    frame.iloc[origin, 0] = 50.0
    changed = frame.copy()
    later = random.choice([np.nan, -1e4, 7.0], (399 - origin, 3))
    changed.loc[frame.index[origin + 1 :], ["sales", "visits", "noise"]] = later
    changed.loc[frame.index[origin + 3 :], "price"] = 1e4

    columns = ["forecast", "q0.1", "q0.9"]
    cut = shop_forecaster.predict(frame.iloc[: origin + 1], frame[["price"]])
    for each in (frame, changed):
        first = shop_forecaster.backtest(each, origin + 1, refit=False).iloc[:2]
        assert list(first["time"]) == list(cut["time"])
        np.testing.assert_allclose(first[columns], cut[columns], atol=1e-4)


def test_the_newest_target_and_the_known_steps_are_read(shop_forecaster):
    frame = shop(50)
    forecast = shop_forecaster.backtest(frame, -2, refit=False)["forecast"]
    for row, column in [(-3, "sales"), (-3, "visits"), (-1, "price")]:
        changed = frame.copy()
        changed.loc[frame.index[row], column] += 3
        assert (
            shop_forecaster.backtest(changed, -2, refit=False)["forecast"] - forecast
        ).abs().max() > 1e-3


@pytest.mark.slow
def test_quantiles_never_cross_and_follow_the_noise():
    random = np.random.default_rng(0)
    noise = np.where(np.arange(6000) // 100 % 2, 3.0, 0.3)
    frame = pd.DataFrame({"y": np.cumsum(noise * random.standard_normal(6000))})
    forecaster = Forecaster("y", quantiles=[0.9, 0.1, 0.5, 0.51], units=4, seed=0)
    backtest = forecaster.fit(frame[:4000], validation=1000, **QUICK).backtest(frame, 4000)
    assert (np.diff(backtest[["q0.1", "q0.5", "q0.51", "q0.9"]]) >= 0).all()
    assert backtest["forecast"].equals(backtest["q0.5"])
    assert 0.76 < backtest["actual"].between(backtest["q0.1"], backtest["q0.9"]).mean() < 0.84
    width = (backtest["q0.9"] - backtest["q0.1"]).groupby(noise[4000:]).mean()
    assert width[3.0] > 4 * width[0.3]


@pytest.mark.slow
def test_the_network_learns_what_no_line_can_and_the_explanation_finds_it():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((3000, 6))).add_prefix("x")
    frame["y"] = (
        frame["x1"].abs() + frame["x4"].shift(1, fill_value=0) + 0.1 * random.standard_normal(3000)
    )
    forecaster = Forecaster("y", known=frame.columns[:6], window=2, units=8, seed=0)
    forecaster.fit(frame[:2500], epochs=8, batch_size=32, verbose=0)
    errors = rmse(forecaster, frame, 2500)
    assert errors["darnn"] < 0.25 and errors["linear"] > 0.55

    explanation = forecaster.explain(frame)
    assert list(explanation.importance.index[:2]) == ["x4", "x1"]
    assert explanation.importance.iloc[2] < 0.05
    assert explanation.input_attention.mean().idxmax() == "x1"


@pytest.mark.slow
def test_a_trend_near_1e9_that_moves_by_1_is_followed_out_of_the_training_range():
    steps = np.random.default_rng(0).choice([1.0, 2.0], 600)
    frame = pd.DataFrame({"total": 1e9 + steps.cumsum(), "step": steps, "flat": 3})
    forecaster = Forecaster("total", known="step", window=3, units=4, seed=0).fit(
        frame[:300], **QUICK
    )
    assert rmse(forecaster, frame, 300)["darnn"] < 0.01


@pytest.mark.slow
def test_several_targets_in_several_series_with_text_and_missing_labels(tmp_path):
    parts = [
        shop(200, seed).assign(store=name, kind=kind)
        for seed, (name, kind) in enumerate([(7, "a"), (3, "b")])
    ]
    parts[1]["sales"] *= 1000
    frame = pd.concat(parts).rename_axis("when").reset_index().sample(frac=1, random_state=0)
    frame["visits"] = frame["visits"].mask(frame.index % 7 == 0)
    before = frame.copy()
    forecaster = Forecaster(
        ["sales", "visits"], time="when", series="store", window=3, horizon=2, units=4, seed=0
    )
    forecast = forecaster.fit(frame, **QUICK).predict(frame)
    assert list(forecast["series"]) == [3] * 4 + [7] * 4
    assert (
        list(forecast["target"]) == ["sales", "visits"] * 4
        and list(forecast["step"]) == [1, 1, 2, 2] * 2
    )
    assert forecast["forecast"][0] == pytest.approx(50_000, rel=0.3)
    assert forecast["forecast"][4] == pytest.approx(50, rel=0.3)
    assert list(forecaster.explain(frame).input_attention)[:3] == ["price", "noise", "kind"]
    pd.testing.assert_frame_equal(frame, before)

    forecaster.save(tmp_path / "many.keras")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "many.keras").predict(frame), forecast, check_exact=True
    )


@pytest.mark.slow
def test_a_constant_target_and_a_window_of_one():
    frame = pd.DataFrame({"y": 5.0, "x": np.arange(50.0) % 3})
    forecast = (
        Forecaster("y", window=1, quantiles=[0.5], units=4).fit(frame, **QUICK).predict(frame)
    )
    assert list(forecast.loc[0, ["forecast", "q0.5"]]) == pytest.approx([5, 5])


def test_the_paper_recipe_is_the_bare_model_on_standardized_levels():
    frame = shop(200)
    forecaster = Forecaster(
        "sales", known=["price", "visits", "noise"], window=9, units=8, recipe="paper"
    )
    forecaster.fit(frame, validation=50, **QUICK)
    assert type(forecaster.model) is DARNN
    assert (
        forecaster.model.count_params()
        == DARNN(10, 3, encoder_units=8, decoder_units=8).count_params()
    )
    mean, deviation = frame[:150].mean(), frame[:150].std(ddof=0)
    levels = ((frame - mean) / deviation).to_numpy()[None, -10:]
    expected = float(forecaster.model([levels[..., 1:], levels[:, :-1, :1]])[0, 0, 0])
    forecast = forecaster.backtest(frame, -1, refit=False)["forecast"].item()
    assert forecast == pytest.approx(expected * deviation["sales"] + mean["sales"], abs=1e-5)


@pytest.mark.slow
def test_a_seed_repeats_the_fit_and_the_best_epoch_is_kept(capsys):
    seen = []

    class Watcher(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            seen.append(self.model.darnn.get_weights())

    def fit(**options):
        forecaster = Forecaster("sales", units=4, dropout=0.1, learning_rate=0.02, seed=1)
        return forecaster.fit(shop(150), 0.1, epochs=60, patience=2, **options)

    first, second = fit(callbacks=[Watcher()]), fit(verbose=0)
    assert "val_mse" in capsys.readouterr().out
    assert first.history == second.history
    best = np.argmin(first.history["val_loss"])
    assert len(seen) == best + 3 < 60
    for kept, then in zip(first.model.darnn.get_weights(), seen[best], strict=True):
        np.testing.assert_array_equal(kept, then)


@pytest.mark.slow
def test_divergence_in_the_final_training_on_all_rows_raises_too(monkeypatch):
    refitted = DefaultRecipe.refitted

    def spoiled(self, everything, progress):
        recipe = refitted(self, everything, progress)
        recipe.baseline.autoregression.inverse_change_std[:] = np.nan
        return recipe

    monkeypatch.setattr(DefaultRecipe, "refitted", spoiled)
    with pytest.raises(FloatingPointError, match=r"diverged in epoch 1: `loss` is \w+\. "):
        Forecaster("sales", units=2).fit(shop(100), **QUICK)


@pytest.mark.slow
def test_a_diverged_fit_raises_and_leaves_no_model():
    forecaster = Forecaster("sales", units=4, learning_rate=1e30)
    with pytest.raises(FloatingPointError, match=r"diverged.*learning_rate"):
        forecaster.fit(shop(), epochs=5, verbose=0)
    with pytest.raises(RuntimeError, match="not fitted"):
        forecaster.predict(shop())


@pytest.mark.parametrize(
    "argument",
    [
        {"window": 0},
        {"horizon": 1.5},
        {"quantiles": [10, 90]},
        {"recipe": "best"},
        {"units": (1, 2, 3)},
        {"learning_rate": -1},
        {"seasons": [1]},
        {"seasons": False},
        {"lookback": 5},
        {"lookback": 20, "seasons": 24},
        {"calendar": "hour"},
        {"holidays": True},
        {"bounds": (1, 0)},
        {"bounds": 0},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(ValueError, match=f"`{next(iter(argument))}`.*Received"):
        Forecaster("y", **argument)


@pytest.mark.parametrize(
    ("start", "message"),
    [(1000, "No forecast lies"), ("soon", "position or a time"), (0.8, "position or a time")],
)
def test_a_bad_start_is_named(shop_forecaster, start, message):
    with pytest.raises(ValueError, match=message):
        shop_forecaster.backtest(shop(), start)


@pytest.mark.parametrize(
    ("rows", "units", "time_limit", "uses_xla"),
    [(2500, 32, None, True), (500, 32, None, False), (2500, 4, None, False), (2500, 32, 30, False)],
)
def test_xla_is_used_only_for_a_large_network_and_a_long_fit(rows, units, time_limit, uses_xla):
    settings = settings_of(Forecaster("sales", units=units, recipe="paper"))
    run = TrainingRun(settings, shop(rows), None, Notes(), Progress(time_limit=time_limit))
    assert run.model.jit_compile == uses_xla
