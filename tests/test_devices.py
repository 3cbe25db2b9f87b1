"""Devices must be set up before the backend starts, so most of these run in a fresh process."""

import os

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import ROOT, M, N, P, T, assert_close, enlarge, normal, run_python, shop

from keras_darnn import DARNN, Forecaster, explain

# `sys.modules["tensorflow"] = None` will not do: Keras 3.13 takes the key for an import.
WITHOUT_TENSORFLOW = """
import sys
from importlib.machinery import PathFinder

class WithoutTensorFlow(PathFinder):
    @classmethod
    def find_spec(cls, name, *arguments):
        return None if name == "tensorflow" else super().find_spec(name, *arguments)

sys.meta_path[sys.meta_path.index(PathFinder)] = WithoutTensorFlow
"""

TRAINING = """
import keras, numpy as np
from support import *
from keras_darnn import DARNN, CausalDARNN, Forecaster, InputAttention, TemporalAttention, explain

def train_darnn(rows):
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P), 0.4)
    model.compile("sgd")
    x, y = [normal(rows, T, N), normal(rows, T - 1, 1)], normal(rows, 1)
    model.fit(x, y, batch_size=8, shuffle=False, verbose=0)
    return model

def train_host():
    both_ways = keras.layers.Bidirectional(InputAttention(M, driver_bias=True))
    layers = [keras.Input((T, N)), keras.layers.Masking(), both_ways, TemporalAttention(P)]
    model, x = enlarge(keras.Sequential(layers), 0.4), normal(8, T, N)
    x[0, :2] = 0
    model.compile("sgd", "mse")
    model.fit(x, normal(8, P + 2 * M), verbose=0)
    return model

def train_causal(rows=8, **options):
    both_ways = keras.layers.Bidirectional(CausalDARNN(12, return_sequences=True, **options))
    layers = [keras.Input((T, N)), keras.layers.Masking(), both_ways, CausalDARNN(P, **options)]
    model, x = enlarge(keras.Sequential(layers), 0.4), normal(rows, T, N)
    x[0, :2] = x[1, -2:] = 0
    model.compile(keras.optimizers.SGD(0.001), "mse")
    model.fit(x, normal(rows, P), batch_size=8, shuffle=False, verbose=0)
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
from keras_darnn.forecasting.recipes import network
from keras_darnn.layers.fast import xla
xla._MIN_WORK = 0
network._LOOKBACK_DROPOUT = 0  # Replicas draw other masks than one device does.
with tf.device("CPU:1"):
    model, forecaster = train_darnn(20), train_forecaster()
for each in (model, forecaster.model):
    assert {v.value.device[-5:] for v in each.variables + each.optimizer.variables[2:]} == {"CPU:1"}
traced = tf.function(lambda x: forecaster.model(x, training=True))
example = [normal(2, *x.shape[1:]) for x in forecaster.model.inputs]
graph = traced.get_concrete_function(example).graph
assert not any(operation.device for operation in graph.get_operations())

paper, causal = train_forecaster("paper"), train_causal()
with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
    mirrored = train_darnn(20)
    assert_close(mirrored.get_weights(), model.get_weights())
    mirrored.fit([normal(9, T, N), normal(9, T - 1, 1)], normal(9, 1), batch_size=8, verbose=0)
    assert all(np.isfinite(w).all() for w in mirrored.get_weights()), "a replica with no samples"
    assert_close(train_causal().get_weights(), causal.get_weights())
    assert all(np.isfinite(w).all() for w in train_causal(rows=9).get_weights())
    twins = [(paper, train_forecaster("paper")), (forecaster, train_forecaster())]
for alone, twin in twins:
    assert len(twin.model.trainable_weights[0].value.values) == 2
    assert not twin.model.jit_compile and not mirrored.jit_compile
    np.testing.assert_allclose(twin.history["val_mse"], alone.history["val_mse"], rtol=1e-5)
    medians = (x.backtest(shop(150), -5, refit=False)["q0.5"].to_numpy() for x in (alone, twin))
    assert_close(*medians, 1e-3)
"""
    run_python(code=set_up + TRAINING + code, cwd=tmp_path)


def on_tensorflow(call):
    namespace = {}
    exec(TRAINING, namespace)
    return eval(call, namespace)


def assert_backend_agrees_and_shares_files(shop_forecaster, folder, extra_code, **environment):
    """Train and forecast on another backend, without TensorFlow, and compare with it."""
    shop_forecaster.save(folder / "from-tensorflow.keras")
    before = """
import reference
from keras_darnn import DARNNLayer
layer = built(DARNNLayer(M, P, return_attention=True), sample())
assert_close(layer(sample()), reference.darnn_layer(layer, *sample()))
Forecaster.load("from-tensorflow.keras").backtest(shop(), -9, refit=False).to_pickle("loaded.pkl")
"""
    after = """
assert "tensorflow" not in sys.modules
model.save("darnn.keras")
forecaster.save("from-other.keras")
forecaster.backtest(shop(), -9, refit=False).to_pickle("trained.pkl")
"""
    code = WITHOUT_TENSORFLOW + TRAINING + before + extra_code + after
    run_python(code=code, cwd=folder, **environment)

    trained = keras.saving.load_model(folder / "darnn.keras")
    assert_close(trained.weights, on_tensorflow("train_darnn(24)").weights)
    for forecaster, name in [
        (shop_forecaster, "loaded"),
        (Forecaster.load(folder / "from-other.keras"), "trained"),
    ]:
        pd.testing.assert_frame_equal(
            forecaster.backtest(shop(), -9, refit=False),
            pd.read_pickle(folder / f"{name}.pkl"),
            atol=1e-4,
        )


@pytest.mark.slow
def test_jax_on_four_devices_without_tensorflow_agrees_and_shares_files(shop_forecaster, tmp_path):
    code = """
keras.distribution.set_distribution(keras.distribution.DataParallel())
model, forecaster = train_darnn(24), train_forecaster()
for each in (model, forecaster.model):
    assert len(each.trainable_weights[0].value.devices()) == 4
"""
    assert_backend_agrees_and_shares_files(
        shop_forecaster,
        tmp_path,
        code,
        KERAS_BACKEND="jax",
        XLA_FLAGS="--xla_force_host_platform_device_count=4",
    )


@pytest.mark.slow
def test_pytorch_without_tensorflow_agrees_and_shares_files(shop_forecaster, tmp_path):
    code = """
import torch
assert isinstance(layer, torch.nn.Module)
model, forecaster = train_darnn(24), train_forecaster()
alpha, _ = model.attention([normal(2, T, N), normal(2, T - 1, 1)])
assert_close(alpha.sum(axis=-1), np.ones((2, T)))
importance = forecaster.explain(shop(), -9).importance
assert {"price", "visits", "noise", "season of 24 steps"} <= set(importance.index)
assert importance.index[0] == "visits"
"""
    assert_backend_agrees_and_shares_files(shop_forecaster, tmp_path, code, KERAS_BACKEND="torch")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_a_masked_bidirectional_host_trains_alike_on_every_backend(backend, tmp_path):
    code = TRAINING + 'train_host().save("host.keras")'
    run_python(code=code, cwd=tmp_path, KERAS_BACKEND=backend)
    trained = keras.saving.load_model(tmp_path / "host.keras")
    assert_close(trained.weights, on_tensorflow("train_host()").weights)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_attributions_and_a_bare_cells_attention_on_every_backend(backend):
    tests = [ROOT / "tests" / f"test_{name}.py" for name in ("attribution", "explanation")]
    chosen = "test_attribution or own_loop or as_in_the_loss or threads or stateful"
    run_python("-m", "pytest", *tests, "-k", chosen, cwd=ROOT, KERAS_BACKEND=backend)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_a_causal_stack_trains_and_is_explained_alike_on_every_backend(backend, tmp_path):
    code = """
train_causal(dropout=0.2, recurrent_dropout=0.2, allow_missing=True)
model = train_causal()
model.save("causal.keras")
explanation = explain(model, normal(5, T, N), normal(5, P))
np.save("maps.npy", np.hstack([explanation.input_attention, explanation.temporal_attention]))
"""
    run_python(code=TRAINING + code, cwd=tmp_path, KERAS_BACKEND=backend)
    trained = keras.saving.load_model(tmp_path / "causal.keras")
    assert_close(trained.weights, on_tensorflow("train_causal()").weights)
    explanation = explain(trained, normal(5, T, N))
    maps = np.hstack([explanation.input_attention, explanation.temporal_attention])
    assert_close(np.load(tmp_path / "maps.npy"), maps)


@pytest.mark.slow
def test_second_derivatives_on_jax():
    code = """
import jax

def penalty_gradient(unroll):
    layer = built(InputAttention(M, unroll=unroll), sample()[0])
    slope = jax.grad(lambda x: (layer(x, training=True) ** 2).sum())
    return jax.jit(jax.grad(lambda x: (slope(x) ** 2).sum()))(sample()[0])

assert_close(penalty_gradient(unroll=False), penalty_gradient(unroll=True), 1e-4)
"""
    run_python(code=TRAINING + code, KERAS_BACKEND="jax")


@pytest.mark.slow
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
            [tf.constant(1 + abs(normal(8, *x.shape[1:]))) for x in model.inputs],
            tf.constant(normal(8, *(size or 1 for size in model.output_shape[1:3]))),
        )
        before = model.darnn.encoder.cell.kernel.numpy()
        step = tf.function(model.train_step, jit_compile=True)
        assert np.isfinite([step(batch)["loss"] for _ in range(2)]).all()
        assert not np.array_equal(model.darnn.encoder.cell.kernel.numpy(), before)
        assert "bf16[8," in step.experimental_get_compiler_ir(batch)(stage="hlo")


@pytest.mark.slow
def test_searches_keep_the_distribution_and_model_parallel_fits_alike(tmp_path):
    code = """
import keras_tuner
from keras import distribution
from keras_darnn import DARNNHyperModel
from keras_darnn.forecasting.devices import replica_count

alone = train_forecaster("paper")
mesh = distribution.DeviceMesh((2, 2), ["batch", "model"], distribution.list_devices())
layouts = distribution.LayoutMap(mesh)
layouts[".*lstm_cell/recurrent_kernel"] = (None, "model")
distribution.set_distribution(distribution.ModelParallel(layout_map=layouts))
split = train_forecaster("paper")
assert not split.model.darnn.encoder.cell.recurrent_kernel.value.is_fully_replicated
assert replica_count(split.model) == 2
np.testing.assert_allclose(split.history["val_mse"], alone.history["val_mse"], rtol=1e-4)

seen = []
class Watch(keras.callbacks.Callback):
    def on_train_begin(self, logs=None):
        seen.append(len(self.model.weights[0].value.devices()))

distribution.set_distribution(distribution.DataParallel())
hypermodel = DARNNHyperModel(shop(150), "sales", window=3, units=4, recipe="paper")
tuner = keras_tuner.RandomSearch(hypermodel, max_trials=2)
tuner.search(epochs=1, verbose=0, callbacks=[Watch()])
seen.append(len(hypermodel.best_forecaster(tuner).model.weights[0].value.devices()))
assert seen == [4, 4, 4], seen
"""
    flags = "--xla_force_host_platform_device_count=4"
    run_python(code=TRAINING + code, cwd=tmp_path, KERAS_BACKEND="jax", XLA_FLAGS=flags)


@pytest.mark.slow
def test_workers_refuse_to_split_one_copy_of_the_network(tmp_path):
    (tmp_path / "split.py").write_text("""
import os
from cluster import free_ports, run_together

if "WORKER" not in os.environ:
    address = f"127.0.0.1:{free_ports(1)[0]}"
    raise SystemExit(run_together([{"WORKER": i, "ADDRESS": address} for i in "01"]))
import jax
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(os.environ["ADDRESS"], 2, int(os.environ["WORKER"]))
import pytest
from keras import distribution
from keras_darnn import Forecaster, datasets

mesh = distribution.DeviceMesh((1, 2), ["batch", "model"], distribution.list_devices())
distribution.set_distribution(distribution.ModelParallel(layout_map=distribution.LayoutMap(mesh)))
with pytest.raises(ValueError, match="cannot split one copy"):
    Forecaster("temp").fit(datasets.load_weather())
""")
    paths = os.pathsep.join([str(ROOT), str(ROOT / "examples")])
    run_python(tmp_path / "split.py", KERAS_BACKEND="jax", PYTHONPATH=paths)
