"""Programs written against 530a5a5. Add to them, but never adapt them to a later release."""

import warnings

import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest
from support import assert_close, normal, shop

import keras_darnn
from keras_darnn import (
    DARNN,
    AttentionGate,
    DARNNHyperModel,
    DARNNLayer,
    DataWarning,
    Explanation,
    Forecaster,
    InputAttention,
    Mimic,
    Stationary,
    TemporalAttention,
    datasets,
    make_windows,
    read_table,
)

LAYER_OPTIONS = {
    "scoring": "additive",
    "dropout": 0.1,
    "recurrent_dropout": 0.1,
    "unroll": False,
    "seed": 1,
    "unit_forget_bias": False,
    "kernel_initializer": "he_normal",
    "recurrent_initializer": "glorot_normal",
    "bias_initializer": "ones",
    **{f"{role}_regularizer": "l2" for role in ("kernel", "recurrent", "bias")},
    **{f"{role}_constraint": "max_norm" for role in ("kernel", "recurrent", "bias")},
    "name": "mine",
    "dtype": "float32",
    "trainable": True,
}
BOTH_STAGES = {
    "input_scoring": "additive",
    "temporal_scoring": "concat",
    "driver_bias": True,
    "rescale": True,
    "encoder_skip": True,
}


def shapes(outputs):
    return [tuple(x.shape) for x in keras.tree.flatten(outputs)]


def test_a_star_import_and_the_version():
    namespace = {}
    exec("from keras_darnn import *", namespace)
    released = """DARNN AttentionGate DARNNLayer DataWarning Explanation Forecaster InputAttention
    Mimic Stationary TemporalAttention datasets make_windows read_table"""
    assert set(released.split()) <= set(namespace)
    assert isinstance(keras_darnn.__version__, str) and issubclass(DataWarning, UserWarning)


def test_the_attention_layers():
    drivers, history = normal(2, 5, 3), normal(2, 4, 1)
    mask = keras.ops.convert_to_tensor(np.arange(5) < np.array([[3], [5]]))
    options = LAYER_OPTIONS | {"return_attention": True}

    encoder = InputAttention(
        units=6, return_sequences=True, return_state=True, driver_bias=True, rescale=True, **options
    )
    encoder.build(input_shape=(None, 5, 3))
    outputs = encoder(drivers=drivers, mask=mask, training=True)
    assert shapes(outputs) == [(2, 5, 6), (2, 6), (2, 6), (2, 5, 3)]
    assert shapes(outputs) == list(encoder.compute_output_shape(input_shape=(2, 5, 3)))
    assert_close(encoder(drivers, mask), encoder(drivers, mask=mask), 0)

    decoder = TemporalAttention(units=7, **options)
    outputs = decoder(inputs=[outputs[0], history], mask=[mask, None], training=True)
    assert shapes(outputs) == [(2, 13), (2, 5, 5)]

    layer = DARNNLayer(
        encoder_units=6, decoder_units=7, target_columns=[0], **BOTH_STAGES, **options
    )
    assert shapes(layer(inputs=drivers, mask=mask, training=True)) == [(2, 7), (2, 5, 2), (2, 6, 5)]
    assert (layer.encoder.units, layer.decoder.units, layer.projection.units) == (6, 7, 7)
    weights = [layer.encoder.W, layer.encoder.U, layer.encoder.v, layer.encoder.cell.kernel]
    weights += [layer.decoder.w_tilde, layer.decoder.b_tilde]
    assert shapes(weights) == [(12, 5), (5, 5), (5, 1), (2, 24), (7, 1), (1,)]


def test_the_default_recipes_layers():
    levels, changes = np.full((1, 1, 2), 9.0), np.ones((1, 1, 2))
    picked, others = Stationary(trending=[True, False], limit=4.0)([levels, changes])
    assert_close([picked, others], [np.array([[[1, 4]]]), np.array([[[4, 1]]])])

    gated = AttentionGate()([np.ones((1, 1, 4)), np.full((1, 3, 4), 0.25)])
    assert_close(gated, np.full((1, 1, 4), 0.5))

    mimic = Mimic(weight=0.5)
    assert_close(mimic([np.zeros((1, 2)), np.full((1, 1), 2.0)], training=True), np.zeros((1, 2)))
    assert float(sum(mimic.losses)) == pytest.approx(2)


def test_the_model():
    x, y = make_windows(
        drivers=normal(12, 3),
        target=normal(12, 2),
        window=4,
        history_steps=4,
        horizon=2,
        dtype="float32",
    )
    model = DARNN(
        window=4,
        n_drivers=3,
        encoder_units=5,
        decoder_units=6,
        n_targets=2,
        history_steps=4,
        horizon=2,
        **BOTH_STAGES,
        **LAYER_OPTIONS,
    )
    sizes = model.window, model.n_drivers, model.n_targets, model.history_steps, model.horizon
    assert sizes == (4, 3, 2, 4, 2) and isinstance(model.darnn, DARNNLayer)

    model.compile(optimizer="auto", loss="mse", jit_compile="auto", steps_per_execution="auto")
    model.stay_uncompiled()
    history = model.fit(x, y, 4, 2, 0, [keras.callbacks.TerminateOnNaN()])
    assert history.epoch == [0, 1] and int(model.optimizer.iterations) == 4
    assert not model.jit_compile
    assert shapes(model.attention(x=x, batch_size=256)) == [(7, 4, 3), (7, 5, 4)]

    model.compile("sgd", "mae", jit_compile=False, steps_per_execution=2)
    assert model.steps_per_execution == 2
    assert DARNN.from_config(model.get_config()).count_params() == model.count_params()


def test_the_forecaster(tmp_path):
    stores = [shop(40, seed).assign(store=name) for seed, name in enumerate("ab")]
    frame = pd.concat(stores).rename_axis("when").reset_index()
    arguments = {
        "drivers": ["visits"],
        "known": ["price"],
        "time": "when",
        "series": "store",
        "window": 3,
        "horizon": 2,
        "quantiles": [0.1, 0.9],
        "units": (2, 3),
        "recipe": "default",
        "seed": 0,
        "dropout": 0.1,
        "learning_rate": 0.01,
        "max_gap": 2,
        "layer_options": {"temporal_scoring": "none"},
    }
    forecaster = Forecaster(target="sales", **arguments).fit(
        frame=frame, validation=10, epochs=1, verbose=0, batch_size=16, patience=1, callbacks=[]
    )
    assert {"target", *arguments} <= set(forecaster.get_config())
    assert {"loss", "mse", "val_loss", "val_mse"} <= set(forecaster.history)
    assert forecaster.channels == [("sales", None), ("visits", None), ("price", None)]

    is_past = frame["when"] < frame["when"].iloc[-2]
    ahead = forecaster.predict(frame=frame[is_past], future=frame[~is_past])
    assert list(ahead) == ["time", "step", "target", "forecast", "series", "q0.1", "q0.9"]
    assert_close(
        forecaster.backtest(frame=frame, start=-2, refit=False)["forecast"], ahead["forecast"], 1e-4
    )
    scores = forecaster.evaluate(frame=frame, start=-5, refit=False)
    assert {"darnn", "last value", "window mean", "linear"} <= set(scores["method"])
    assert {"target", "step", "rmse", "mae", "mape", "count", "coverage"} <= set(scores)

    explanation = forecaster.explain(frame=frame, start=-5)
    assert {"visits", "price"} <= set(explanation.importance.index)
    copy = Explanation(
        importance=explanation.importance,
        input_attention=explanation.input_attention,
        temporal_attention=explanation.temporal_attention,
    )
    forecast_plot = forecaster.plot_forecast(
        frame=frame, start=-5, step=2, target="sales", series="b", refit=False
    )
    assert copy.plot().axes and forecast_plot.axes and forecaster.plot_history().axes

    network = forecaster.model
    inputs = [normal(2, *x.shape[1:]) for x in network.inputs]
    assert len(network.attention(inputs)) == 2 and isinstance(network.darnn, DARNNLayer)
    network.compile("adam", "mse", steps_per_execution="auto")
    network.stay_uncompiled()

    forecaster.metadata["owner"] = "me"
    forecaster.save(path=tmp_path / "model.keras")
    assert Forecaster.load(path=tmp_path / "model.keras").metadata == {"owner": "me"}
    forecaster.export(path=tmp_path / "out", format="tf_saved_model", series="a", dtype="float32")
    assert (tmp_path / "out" / "saved_model.pb").exists()


@pytest.mark.parametrize("xla", [False, True])
def test_the_hypermodel(xla, tmp_path):
    hypermodel = DARNNHyperModel(
        frame=shop(60), target="sales", validation=0.2, xla=xla, window=2, units=2, recipe="paper"
    )
    tuner = keras_tuner.RandomSearch(hypermodel, max_trials=1, directory=tmp_path)
    tuner.search(epochs=1, patience=1, callbacks=[], verbose=0)
    assert len(hypermodel.best_forecaster(tuner=tuner).predict(shop(60))) == 1


def test_reading_and_data_sets(tmp_path):
    path = tmp_path / "data.csv"
    rows = ["01.02.2024 +0100;007;1,5", "02.02.2024 +0100;008;-200"]
    path.write_text("\n".join(["title", "day;id;y", "unit;;kg", *rows]))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        frame = read_table(
            path=path,
            time="day",
            time_format="%d.%m.%Y %z",
            dayfirst=True,
            timezone="Europe/Rome",
            missing=[-200],
            text=["id"],
            decimal=",",
            delimiter=";",
            encoding="utf-8",
            header_line=2,
            skip_lines=[3],
            sheet=None,
        )
    assert frame.index[0] == pd.Timestamp("2024-02-01", tz="Europe/Rome")
    assert list(frame["id"]) == ["007", "008"]
    np.testing.assert_array_equal(frame["y"], [1.5, np.nan])

    assert "temp" in datasets.load_weather(airport="LGA", raw=True)
    assert isinstance(datasets.SML2010_TARGET, str) and len(datasets.SML2010_DRIVERS) == 16
    absent = (tmp_path / "absent.zip").as_uri()
    with pytest.raises(OSError, match=r"absent\.zip"):
        datasets.load_sml2010(folder=tmp_path, url=absent)
