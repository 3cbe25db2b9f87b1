"""Programs written against d43be45. Add to them, but never adapt them to a later release."""

import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest
from support import assert_close, normal, shop

from keras_darnn import (
    DARNN,
    DARNNHyperModel,
    DARNNLayer,
    DARNNPlus,
    Forecaster,
    InputAttention,
    OrderedQuantiles,
    PinballLoss,
    SeasonalLags,
    StepContext,
    TemporalAttention,
    read_table,
)
from keras_darnn.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
LSTM_DEFAULTS = {
    "activation": "tanh",
    "recurrent_activation": "sigmoid",
    "use_bias": True,
    "stateful": False,
    "use_cudnn": "auto",
}
ONE_SUMMARY = dict.fromkeys(
    ["return_sequences", "return_state", "go_backwards", "zero_output_for_mask"], False
)


def shapes(outputs):
    return [tuple(x.shape) for x in keras.tree.flatten(outputs)]


def test_a_star_import():
    namespace = {}
    exec("from keras_darnn import *", namespace)
    added = "DARNNPlus OrderedQuantiles PinballLoss SeasonalLags StepContext"
    assert set(added.split()) <= set(namespace)


def test_the_arguments_of_an_lstm():
    x, state = normal(2, 5, 3), [normal(2, 4)] * 2
    encoder = InputAttention(4, go_backwards=True, zero_output_for_mask=True, **LSTM_DEFAULTS)
    states = encoder(drivers=x, mask=None, training=False, initial_state=state)
    assert_close(encoder(x, initial_state=encoder.get_initial_state(batch_size=2)), encoder(x), 0)
    decoder = TemporalAttention(4, **LSTM_DEFAULTS, **ONE_SUMMARY)
    layer = DARNNLayer(4, 6, **LSTM_DEFAULTS, **ONE_SUMMARY)
    outputs = states, decoder(states, initial_state=state), layer(x, initial_state=state)
    assert shapes(outputs) == [(2, 5, 4), (2, 8), (2, 6)]
    for each in (encoder, decoder, layer):
        each.reset_state()
        each.reset_states()
        assert not each.stateful and each.states is None and each.use_xla == "auto"
    assert layer.parts() == [layer.encoder, layer.decoder, layer.projection]
    assert keras.layers.Bidirectional(InputAttention(4))(x).shape == (2, 5, 8)


@pytest.mark.parametrize("use_xla", ["auto", True, False])
def test_darnn_plus_trains_predicts_and_exports(use_xla, tmp_path):
    layer = DARNNPlus(units=4, target_columns=[0], return_attention=True, use_xla=use_xla)
    table, x = keras.Input((5, 3)), normal(6, 5, 3)
    model = keras.Model(table, layer(table)[0])
    model.compile("sgd", "mse")
    first, last = model.fit(x, normal(6, 4), epochs=2, verbose=0).history["loss"]
    assert last < first and layer.use_xla == use_xla and layer.units == 4
    assert shapes(layer(x)) == [(6, 4), (6, 5, 3), (6, 6, 5)]
    assert shapes([layer.gates, layer.A, layer.B, layer.encoder.bias]) == [
        (8,),
        (4, 4),
        (5, 4),
        (3,),
    ]
    model.export(str(tmp_path), verbose=False)
    assert b"_XlaMustCompile" not in (tmp_path / "saved_model.pb").read_bytes()


def test_the_model_stays_uncompiled():
    model = DARNN(5, 3, use_xla=True)
    model.compile()
    model.stay_uncompiled()
    assert model.darnn.use_xla is False and not model.jit_compile
    assert model.parts() == [model.darnn, model.get_layer("output")]


def test_the_default_recipes_layers():
    lagged = SeasonalLags(seasons=[4], window=2)(np.arange(6.0).reshape(1, 6, 1))
    assert_close(lagged, np.array([[[4, 1], [5, 2]]]))
    faded = StepContext()([np.zeros((1, 2, 1)), np.ones((1, 1)), np.array([[1.0, 4.0]])])
    assert_close(faded, np.array([[[1], [0.25]]]))
    ordered = OrderedQuantiles(quantiles=[0.2, 0.5, 0.8])(np.zeros((1, 3)))
    assert_close(ordered, np.array([[-1, 0, 1]]))
    loss = PinballLoss(quantiles=[0.9], name="mine")
    assert float(loss(np.array([3.0]), np.array([[1.0]]))) == pytest.approx(1.8)


@pytest.mark.slow
def test_the_forecaster(tmp_path):
    frame = shop(80).rename_axis("when").reset_index()
    frame["day"], frame["hour"] = frame["when"].dt.strftime("%d/%m/%Y"), frame.pop("when").dt.hour
    arguments = {
        "time": ["day", "hour"],
        "seasons": [6],
        "lookback": 18,
        "calendar": True,
        "holidays": "DE",
        "bounds": (0, None),
        "timezone": "Europe/Berlin",
        "time_format": None,
        "dayfirst": True,
        "weight_decay": 0.1,
        "layer_options": {"use_xla": False},
    }
    forecaster = Forecaster("sales", window=2, horizon=2, units=2, **arguments)
    forecaster.fit(frame, validation=None, epochs=1, verbose=0, batch_size=None, time_limit=600)
    assert set(arguments) <= set(forecaster.get_config())
    assert "darnn" in set(forecaster.held_out["method"])
    ahead = forecaster.predict(frame, from_last_row=True)
    assert ahead["time"].iloc[0] == pd.Timestamp("2024-01-04 08:00", tz="Europe/Berlin")
    assert "step" not in forecaster.evaluate(frame, -5, by_step=False, refit=False)
    options = {"future": None, "target": "sales", "series": None, "from_last_row": False}
    assert forecaster.plot_prediction(frame=frame, **options).axes
    inputs = forecaster.export_inputs(frame=frame, future=None, dtype="float32")
    assert set(inputs) >= {"past", "future", "history", "calendar"}
    forecaster.export(tmp_path / "out")
    assert (tmp_path / "out" / "saved_model.pb").exists()


@pytest.mark.slow
def test_the_hypermodel(tmp_path):
    hypermodel = DARNNHyperModel(shop(60), "sales", validation=None, window=2, units=2)
    tuner = keras_tuner.RandomSearch(hypermodel, "val_mae", max_trials=1, directory=tmp_path)
    tuner.search(epochs=1, time_limit=600, verbose=0)
    assert len(hypermodel.best_forecaster(tuner, cautious=False).predict(shop(60))) == 1


def test_a_wide_table(tmp_path):
    (tmp_path / "wide.csv").write_text(
        "name,2001-Q1,2001-Q2,2001-Q3,2001-Q4\na,1,2,3,4\nb,5,6,7,8\n"
    )
    frame = read_table(tmp_path / "wide.csv", wide=True)
    assert sorted(frame.select_dtypes("number").to_numpy().ravel()) == list(range(1, 9))


@pytest.mark.slow
def test_the_commands_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
    shop(80).rename_axis("when").to_csv("data.csv")
    shared = (
        "data.csv --target sales --window 2 --units 2 --epochs 1 --seasons 6 --lookback 18 "
        "--no-calendar --holidays DE --bounds 0 none --weight-decay 0.1 --time-limit 600 --no-wide"
    )
    for line in [
        f"train {shared} --out model.keras --backup-dir backup",
        f"tune {shared} --out tuned.keras --max-trials 1 --directory trials",
        "predict model.keras data.csv --from-last-row --plot ahead.png --out ahead.csv",
        "evaluate tuned.keras data.csv --start -5 --no-by-step --out scores.csv",
    ]:
        assert main(line.split()) == 0
    assert len(pd.read_csv("ahead.csv")) == 1 and "step" not in pd.read_csv("scores.csv")
