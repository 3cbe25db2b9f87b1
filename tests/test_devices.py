"""Devices must be set up before the backend starts, so most of these run in a fresh process."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import M, N, P, T, assert_close, enlarge, normal, run_python, shop

from keras_darnn import DARNN, Forecaster

# `sys.modules["tensorflow"] = None` will not do: Keras 3.13 takes the key for an import.
WITHOUT_TENSORFLOW = """
import sys

class Uninstalled:
    def find_spec(self, name, *_):
        if name == "tensorflow":
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Uninstalled())
"""

TRAINING = """
import keras, numpy as np
from support import *
from keras_darnn import DARNN, Forecaster

def train_darnn(rows):
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P), 0.4)
    model.compile("sgd")
    x, y = [normal(rows, T, N), normal(rows, T - 1, 1)], normal(rows, 1)
    model.fit(x, y, batch_size=8, shuffle=False, verbose=0)
    return model

def train_forecaster(recipe="default"):
    forecaster = Forecaster("sales", window=3, units=4, quantiles=[0.5], recipe=recipe, seed=0)
    return forecaster.fit(shop(150), epochs=2, batch_size=32, verbose=0)
"""


@pytest.mark.slow
def test_a_device_scope_and_mirrored_strategy(tmp_path):
    set_up = """
import tensorflow as tf
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
"""
    code = """
with tf.device("CPU:1"):
    model, forecaster = train_darnn(20), train_forecaster()
for each in (model, forecaster.model):
    assert {v.value.device[-5:] for v in each.variables + each.optimizer.variables[2:]} == {"CPU:1"}
traced = tf.function(lambda x: forecaster.model(x, training=True))
graph = traced.get_concrete_function([normal(2, 3, 4)] * 2).graph
assert not any(operation.device for operation in graph.get_operations())

paper = train_forecaster("paper")
with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
    mirrored = train_darnn(20)
    assert_close(mirrored.get_weights(), model.get_weights())
    mirrored.fit([normal(9, T, N), normal(9, T - 1, 1)], normal(9, 1), batch_size=8, verbose=0)
    assert all(np.isfinite(w).all() for w in mirrored.get_weights()), "a replica with no samples"
    twins = [(paper, train_forecaster("paper")), (forecaster, train_forecaster())]
for alone, twin in twins:
    assert len(twin.model.trainable_weights[0].value.values) == 2
    np.testing.assert_allclose(twin.history["val_mse"], alone.history["val_mse"], rtol=1e-4)
    medians = (each.backtest(shop(150), -5)["q0.5"].to_numpy() for each in (alone, twin))
    assert_close(*medians, 1e-3)
"""
    run_python(code=set_up + TRAINING + code, cwd=tmp_path)


def test_jax_on_four_devices_without_tensorflow_agrees_and_shares_files(shop_forecaster, tmp_path):
    shop_forecaster.save(tmp_path / "from-tensorflow.keras")
    code = """
import reference
from keras_darnn import DARNNLayer
layer = built(DARNNLayer(M, P, return_attention=True), sample())
assert_close(layer(sample()), reference.darnn_layer(layer, *sample()))
Forecaster.load("from-tensorflow.keras").backtest(shop(), -9).to_pickle("loaded.pkl")

keras.distribution.set_distribution(keras.distribution.DataParallel())
model, forecaster = train_darnn(24), train_forecaster()
for each in (model, forecaster.model):
    assert len(each.trainable_weights[0].value.devices()) == 4
model.save("darnn.keras")
forecaster.save("from-jax.keras")
forecaster.backtest(shop(), -9).to_pickle("trained.pkl")
"""
    run_python(
        code=WITHOUT_TENSORFLOW + TRAINING + code,
        cwd=tmp_path,
        KERAS_BACKEND="jax",
        XLA_FLAGS="--xla_force_host_platform_device_count=4",
    )
    namespace = {}
    exec(TRAINING, namespace)
    train_darnn = namespace["train_darnn"]
    assert_close(
        keras.saving.load_model(tmp_path / "darnn.keras").get_weights(),
        train_darnn(24).get_weights(),
    )
    for forecaster, name in [
        (shop_forecaster, "loaded"),
        (Forecaster.load(tmp_path / "from-jax.keras"), "trained"),
    ]:
        pd.testing.assert_frame_equal(
            forecaster.backtest(shop(), -9), pd.read_pickle(tmp_path / f"{name}.pkl"), atol=1e-4
        )


def test_whole_training_steps_compile_with_static_shapes_and_bfloat16():
    options = {"dtype": "mixed_bfloat16", "recurrent_dropout": 0.1}
    darnn = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P, **options), 0.3)
    darnn.compile("sgd")
    forecaster = Forecaster("sales", window=3, units=4, layer_options=options).fit(
        shop(60), epochs=1, verbose=0
    )
    for model in (darnn, forecaster.model):
        assert model.darnn.compute_dtype == "bfloat16"
        batch = (
            [tf.constant(normal(8, *x.shape[1:])) for x in model.inputs],
            tf.constant(normal(8, *model.output_shape[1:])),
        )
        before = model.darnn.encoder.cell.kernel.numpy()
        step = tf.function(model.train_step, jit_compile=True)
        assert np.isfinite([step(batch)["loss"] for _ in range(2)]).all()
        assert not np.array_equal(model.darnn.encoder.cell.kernel.numpy(), before)
        assert "bf16[8," in step.experimental_get_compiler_ir(batch)(stage="hlo")
