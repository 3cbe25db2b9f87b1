import numpy as np
import onnxruntime
import pandas as pd
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from support import M, N, P, T, assert_close, enlarge, normal, shop

from keras_darnn import DARNN, Forecaster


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


FORMATS = pytest.mark.parametrize(
    ("format", "name", "run"),
    [
        ("tf_saved_model", "model", run_saved_model),
        ("onnx", "model.onnx", run_onnx),
        ("litert", "model.tflite", run_litert),
    ],
)


@FORMATS
def test_darnn(format, name, run, tmp_path):
    options = {"unroll": format == "litert", "use_xla": True}
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P, **options))
    inputs = {"drivers": normal(3, T, N), "history": normal(3, T - 1, 1)}
    expected = model(inputs)
    model.export(str(tmp_path / name), format=format, verbose=False)
    assert_close(run(tmp_path / name, inputs), expected, 1e-4)


@FORMATS
def test_forecaster_takes_raw_windows_and_gives_the_datas_units(
    shop_forecaster, format, name, run, tmp_path
):
    shop_forecaster.export(tmp_path / name, format)
    frame = shop(7)
    rows = frame[[column for column, _ in shop_forecaster.channels]].to_numpy("float32")
    inputs = {
        "past": np.stack([rows[0:4], rows[1:5]]),
        "future": np.stack([rows[4:6, -1:], rows[5:7, -1:]]),
    }
    expected = (
        shop_forecaster.backtest(frame, 0)[["forecast", "q0.1", "q0.9"]]
        .to_numpy()
        .reshape(2, 2, 3, 1)
    )
    assert_close(run(tmp_path / name, inputs), expected.swapaxes(1, 2), 1e-4)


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
