import numpy as np
import onnxruntime
import pandas as pd
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from support import M, N, P, T, assert_close, enlarge, normal, shop

from keras_darnn import DARNN, DataWarning, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")


def run_saved_model(path, inputs):
    return (
        tf.saved_model.load(str(path)).signatures["serving_default"](**inputs)["output_0"].numpy()
    )


def run_onnx(path, inputs):
    return onnxruntime.InferenceSession(path).run(None, inputs)[0]


def run_litert(path, inputs):
    interpreter = Interpreter(str(path))
    assert not [op for op in interpreter._get_ops_details() if op["op_name"].startswith("Flex")]
    (output,) = interpreter.get_signature_runner(next(iter(interpreter.get_signature_list())))(
        **inputs
    ).values()
    return output


SAVED_MODEL = ("tf_saved_model", "model", run_saved_model)
CONVERTED = [("onnx", "model.onnx", run_onnx), ("litert", "model.tflite", run_litert)]


@pytest.mark.parametrize(("format", "name", "run"), [SAVED_MODEL, *CONVERTED])
def test_darnn(format, name, run, tmp_path):
    options = {"unroll": format == "litert", "use_xla": True}
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P, **options))
    inputs = {"drivers": normal(3, T, N), "history": normal(3, T - 1, 1)}
    expected = model(inputs)
    model.export(str(tmp_path / name), format=format, verbose=False)
    assert_close(run(tmp_path / name, inputs), expected, 1e-4)


@pytest.mark.parametrize(
    ("format", "name", "run"),
    [SAVED_MODEL, *(pytest.param(*each, marks=pytest.mark.slow) for each in CONVERTED)],
)
def test_with_its_full_history_an_export_equals_predict(
    shop_forecaster, format, name, run, tmp_path
):
    shop_forecaster.export(tmp_path / name, format, full_history=True)
    frame = shop(400)
    frame.iloc[[370, 374, 395], 0] = np.nan
    pasts = [frame[:-2].drop(frame.index[220:240]), frame[-5:-2]]
    each = [shop_forecaster.export_inputs(past, frame[-2:]) for past in pasts]
    inputs = {name: np.concatenate([x[name] for x in each]) for name in each[0]}
    assert list(inputs) == ["past", "future", "history", "calendar"]
    expected = [
        shop_forecaster.predict(past, frame[-2:])[["forecast", "q0.1", "q0.9"]].to_numpy().T
        for past in pasts
    ]
    assert_close(run(tmp_path / name, inputs), np.array(expected)[..., None], 1e-3)


@pytest.mark.slow
def test_a_plain_export_takes_the_window_alone_and_says_so(tmp_path):
    frame = shop(120)
    forecaster = Forecaster(
        "sales", known="price", window=4, horizon=2, units=2, calendar=False, bounds=(49, 51)
    ).fit(frame, verbose=0, time_limit=0.001)
    with pytest.warns(DataWarning, match="reads 144 rows.*last 4.*`full_history=True`"):
        forecaster.export(tmp_path / "model")
    rows = frame[[column for column, _ in forecaster.channels]].to_numpy("float32")
    starts = range(8)
    inputs = {
        "past": np.stack([rows[i : i + 4] for i in starts]),
        "future": np.stack([rows[i + 4 : i + 6, -1:] for i in starts]),
    }
    expected = np.array([forecaster.backtest(frame[i : i + 6], 4)["forecast"] for i in starts])
    assert {49, 51} < set(expected.ravel())
    assert_close(run_saved_model(tmp_path / "model", inputs), expected[..., None], 1e-3)


def test_one_series_of_several_in_float64(tmp_path):
    sales = shop(80)[["sales"]]
    frame = pd.concat([sales.assign(store="small"), (sales + 1e9).assign(store="large")])
    forecaster = Forecaster("sales", series="store", window=3, units=4, recipe="paper").fit(
        frame, epochs=1, verbose=0
    )
    with pytest.raises(ValueError, match=r"`series` must be one of \['large', 'small'\]"):
        forecaster.export(tmp_path / "model")
    forecaster.export(tmp_path / "model", series="large", dtype="float64")
    output = run_saved_model(tmp_path / "model", {"past": frame[["sales"]].to_numpy()[None, -3:]})
    assert output.item() == pytest.approx(forecaster.predict(frame)["forecast"][0], abs=1e-4)


@pytest.mark.slow
def test_two_large_targets_in_float64_with_nothing_known(tmp_path):
    frame = shop(80)[["sales", "visits"]] + 1e9
    forecaster = Forecaster(["sales", "visits"], window=1, horizon=3, units=2, quantiles=[0.9])
    forecaster.fit(frame, verbose=0, time_limit=0.001)
    forecaster.export(tmp_path / "model", dtype="float64", full_history=True)
    output = run_saved_model(tmp_path / "model", forecaster.export_inputs(frame, dtype="float64"))
    expected = forecaster.predict(frame)[["forecast", "q0.9"]].to_numpy().T
    assert_close(output, expected.reshape(1, 2, 3, 2), 1e-4)
