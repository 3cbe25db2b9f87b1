import keras
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from support import M, N, P, T, assert_close, enlarge, needs_recent_keras, normal, shop

from keras_darnn import DARNN, DARNNLayer, Forecaster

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
ONNX = ("onnx", "model.onnx", run_onnx)
LITERT = ("litert", "model.tflite", run_litert)
CONVERTED = [ONNX, pytest.param(*LITERT, marks=needs_recent_keras)]


@pytest.mark.parametrize(("format", "name", "run"), [SAVED_MODEL, *CONVERTED])
def test_darnn(format, name, run, tmp_path):
    options = {"unroll": format == "litert"}
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P, **options))
    inputs = {"drivers": normal(3, T, N), "history": normal(3, T - 1, 1)}
    expected = model(inputs)
    model.export(str(tmp_path / name), format=format, verbose=False)
    assert_close(run(tmp_path / name, inputs), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("format", "name", "run"), [SAVED_MODEL, *CONVERTED])
def test_an_export_equals_predict(shop_forecaster, format, name, run, tmp_path):
    shop_forecaster.export(tmp_path / name, format)
    frame = shop(400)
    frame.iloc[[370, 374, 395], 0] = np.nan
    pasts = [frame[:-2].drop(frame.index[220:240]), frame[-5:-2]]
    # A typo, a new level, and a last row that may be either.
    for rows in (slice(-6, -5), slice(-32, None), slice(-3, None)):
        pasts.append(frame.copy()[:-2])
        pasts[-1].loc[frame.index[rows].intersection(pasts[-1].index), "sales"] *= 3
    each = [shop_forecaster.export_inputs(past, frame[-2:]) for past in pasts]
    inputs = {name: np.concatenate([x[name] for x in each]) for name in each[0]}
    assert list(inputs) == ["past", "future", "history", "cleaned", "lasting", "calendar"]
    expected = [
        shop_forecaster.predict(past, frame[-2:])[["forecast", "q0.1", "q0.9"]].to_numpy().T
        for past in pasts
    ]
    assert_close(run(tmp_path / name, inputs), np.array(expected)[..., None], 0.01)


@pytest.mark.slow
@needs_recent_keras
def test_one_export_serves_a_whole_panel_with_its_mean_and_bounds(tmp_path):
    sales = shop(120)[["sales"]]
    frame = pd.concat([sales.assign(store="a"), (100 * sales).assign(store="b")])
    forecaster = Forecaster(
        "sales", series="store", horizon=2, units=2, bounds=(60, None), quantiles=[0.1]
    )
    forecaster.fit(frame, verbose=0, time_limit=0.001)
    forecaster.export(path := tmp_path / "model.tflite", "litert", mean=True)
    frame = pd.concat([frame, (9 * sales).assign(store="unseen")])
    expected = forecaster.predict(frame, mean=True)[["forecast", "q0.1", "mean"]].to_numpy()
    assert (expected[:2] == 60).all()
    output = run_litert(path, forecaster.export_inputs(frame))
    np.testing.assert_allclose(output[..., 0], expected.reshape(3, 2, 3).swapaxes(1, 2), 1e-4)


def test_inputs_are_refused_for_steps_that_are_not_consecutive():
    frame = pd.DataFrame({"y": normal(60)}, pd.bdate_range("2024-01-01", periods=60))
    forecaster = Forecaster("y", horizon=2, units=2).fit(frame, verbose=0, time_limit=0.001)
    with pytest.raises(ValueError, match="`predict` would skip 2024-03-26"):
        forecaster.export_inputs(frame, pd.to_datetime(["2024-03-25", "2024-03-27"]))


@pytest.mark.slow
def test_one_series_of_several_in_float64(tmp_path):
    sales = shop(80)[["sales"]]
    frame = pd.concat([sales.assign(store="small"), (sales + 1e9).assign(store="large")])
    forecaster = Forecaster("sales", series="store", window=3, units=4, recipe="paper").fit(
        frame, epochs=1, verbose=0
    )
    with pytest.raises(ValueError, match=r"`series` must be one of \['large', 'small'\]"):
        forecaster.export(tmp_path / "model", series="medium")
    forecaster.export(tmp_path / "model", series="large", dtype="float64")
    output = run_saved_model(tmp_path / "model", {"past": frame[["sales"]].to_numpy()[None, -3:]})
    assert output.item() == pytest.approx(forecaster.predict(frame)["forecast"][0], abs=1e-4)


@pytest.mark.slow
def test_two_large_targets_in_float64_with_nothing_known(tmp_path):
    frame = shop(80)[["sales", "visits"]] + 1e9
    forecaster = Forecaster(["sales", "visits"], window=1, horizon=3, units=2, quantiles=[0.9])
    forecaster.fit(frame, verbose=0, time_limit=0.001)
    forecaster.export(tmp_path / "model", dtype="float64")
    output = run_saved_model(tmp_path / "model", forecaster.export_inputs(frame, dtype="float64"))
    expected = forecaster.predict(frame)[["forecast", "q0.9"]].to_numpy().T
    assert_close(output, expected.reshape(1, 2, 3, 2), 1e-4)


def forecaster_in(recipe, layer_options):
    """An untrained forecaster whose network has a say in the forecast."""
    forecaster = Forecaster("sales", window=2, units=2, recipe=recipe, layer_options=layer_options)
    enlarge(forecaster.fit(shop(60), verbose=0, time_limit=0.001).model, 0.3)
    if recipe == "default":
        forecaster._fitted.recipe.calibration.median_weights[:] = 1
    return forecaster


def assert_exports_its_forecast(forecaster, format, path, run):
    forecaster.export(path, format)
    output = run(path, forecaster.export_inputs(shop(60)))
    assert output.dtype == "float32"
    # `predict` keeps under three digits of a correction, which these weights make as large as 13.
    assert output.item() == pytest.approx(forecaster.predict(shop(60))["forecast"][0], abs=0.2)


@pytest.mark.slow
@needs_recent_keras
def test_a_bfloat16_forecaster_with_a_regularizer_of_its_own_exports(tmp_path):
    class Unregistered(keras.regularizers.L2):
        pass

    options = {"dtype": "mixed_bfloat16", "kernel_regularizer": Unregistered()}
    forecaster = forecaster_in("paper", options)
    assert_exports_its_forecast(forecaster, "litert", tmp_path / "model.tflite", run_litert)
    assert forecaster.model.darnn.compute_dtype == "bfloat16" and not forecaster.model.darnn.unroll


@pytest.fixture
def set_policy():
    before = keras.config.dtype_policy()
    yield keras.config.set_dtype_policy
    keras.config.set_dtype_policy(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "policy", "layer_options", "formats"),
    [
        ("paper", "mixed_bfloat16", {}, [SAVED_MODEL, ONNX, LITERT]),
        ("paper", "float32", {"dtype": "mixed_float16"}, [SAVED_MODEL, ONNX, LITERT]),
        ("default", "mixed_bfloat16", {}, [LITERT]),  # It has no op for any other precision.
    ],
)
@needs_recent_keras
def test_mixed_precision_exports(recipe, policy, layer_options, formats, set_policy, tmp_path):
    set_policy(policy)
    forecaster = forecaster_in(recipe, layer_options)
    for format, name, run in formats:
        assert_exports_its_forecast(forecaster, format, tmp_path / name, run)


@pytest.mark.slow
@pytest.mark.parametrize(("format", "name", "run"), CONVERTED)
def test_a_bfloat16_darnn_exports_through_a_twin(format, name, run, set_policy, tmp_path):
    set_policy("mixed_bfloat16")
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P), 0.3)
    inputs = {"drivers": normal(3, T, N), "history": normal(3, T - 1, 1)}
    twin = DARNN.from_config(model.get_config() | {"unroll": True, "dtype": "float32"})
    twin.set_weights(model.get_weights())
    twin(inputs)
    twin.export(str(tmp_path / name), format=format, verbose=False)
    assert_close(run(tmp_path / name, inputs), model(inputs), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("format", "name", "run"), CONVERTED)
def test_a_bfloat16_sequential_exports_through_a_clone(format, name, run, set_policy, tmp_path):
    def in_float32(layer):
        unrolled = {"unroll": True} if isinstance(layer, DARNNLayer) else {}
        return layer.from_config(layer.get_config() | {"dtype": "float32"} | unrolled)

    set_policy("mixed_bfloat16")
    layers = [keras.Input((T, N), name="x"), DARNNLayer(M, P), keras.layers.Dense(1)]
    model, x = enlarge(keras.Sequential(layers), 0.3), normal(3, T, N)
    twin = keras.models.clone_model(model, clone_function=in_float32)
    twin.set_weights(model.get_weights())
    twin(x)
    twin.export(str(tmp_path / name), format=format, verbose=False)
    assert_close(run(tmp_path / name, {"x": x}), model(x), 0.02)
