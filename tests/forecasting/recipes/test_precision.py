"""GPUs and TPUs round the factors of a matrix product. Here the CPU is made to do the same."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import ROOT, shop

from keras_darnn import Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
SAVED = ROOT / "tests" / "release" / "saved"


@pytest.fixture
def round_products(monkeypatch):
    """Returns a function, after whose call `keras.ops.matmul` keeps 8 bits, as on a TPU."""
    exact = tf.matmul

    def rounded(a, b, **options):
        a, b = (tf.cast(tf.cast(x, "bfloat16"), x.dtype) for x in (a, b))
        return exact(a, b, **options)

    def start():
        monkeypatch.setattr(tf, "matmul", rounded)
        assert keras.ops.matmul(tf.constant([[1.001]]), tf.constant([[1.0]])) == 1

    return start


def index_of_stocks():
    """The index moves by the difference of two stocks that move almost alike."""
    market, own = np.random.default_rng(0).standard_normal((2, 400)).cumsum(axis=1)
    return pd.DataFrame({"index": own, "a": 100 * market + own, "b": 100 * market})


@pytest.mark.slow
def test_the_linear_path_stays_exact_in_a_fit_and_in_its_export(round_products, tmp_path):
    round_products()
    frame = index_of_stocks()
    forecaster = Forecaster("index", known=["a", "b"], window=3, units=2, seasons=[], seed=0)
    forecaster.fit(frame, epochs=1, verbose=0)
    rmse = forecaster.evaluate(frame, -50, refit=False).set_index("method")["rmse"]
    assert max(rmse["linear"], rmse["darnn"]) < 0.05 * rmse["last value"]

    forecaster.export(tmp_path)
    inputs = forecaster.export_inputs(frame[:-1], frame[["a", "b"]][-1:])
    served = tf.saved_model.load(tmp_path).signatures["serving_default"](**inputs)
    expected = forecaster.backtest(frame, -1, refit=False)["forecast"].item()
    assert served["output_0"].numpy().item() == pytest.approx(expected, abs=0.005)


def test_the_linear_path_of_a_format_1_file_stays_exact(round_products):
    frame, path = pd.read_csv(SAVED / "frame.csv"), SAVED / "v1-default.keras"

    def error_of_linear_path():
        return Forecaster.load(path).evaluate(frame, -9).set_index("method")["rmse"]["linear"]

    exact = error_of_linear_path()
    round_products()
    np.testing.assert_allclose(error_of_linear_path(), exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("recipe", "policy", "floatx"),
    [
        ("paper", "float64", "float32"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("paper", "mixed_bfloat16", "float32"),
                ("paper", None, "float64"),
                ("default", "float64", "float32"),
                ("default", None, "float64"),
            ]
        ),
    ],
)
def test_both_recipes_fit_and_save_in_any_precision(recipe, policy, floatx, tmp_path):
    keras.config.set_floatx(floatx)
    keras.config.set_dtype_policy(floatx)
    try:
        options = {"window": 2, "units": 2, "seed": 0, "layer_options": {"dtype": policy}}
        forecaster = Forecaster("sales", recipe=recipe, **options)
        forecaster.fit(shop(80), epochs=1, verbose=0).save(tmp_path / "model.keras")
        forecast = forecaster.predict(shop(80))
        loaded = Forecaster.load(tmp_path / "model.keras")
        pd.testing.assert_frame_equal(loaded.predict(shop(80)), forecast)
    finally:
        keras.config.set_floatx("float32")
        keras.config.set_dtype_policy("float32")
    assert forecaster.model.darnn.dtype_policy.name == (policy or floatx)
    assert 35 < forecast["forecast"].item() < 65
