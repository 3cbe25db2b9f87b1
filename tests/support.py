"""Small tools shared by the tests."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
KERAS_VERSION = tuple(map(int, keras.__version__.split(".")[:2]))
COLAB_KERAS = KERAS_VERSION <= (3, 13)
needs_recent_keras = pytest.mark.skipif(KERAS_VERSION < (3, 13), reason="This Keras lacks it.")
# All different, so that no mixed-up axis goes unnoticed.
BATCH, T, N, M, P, S, TARGETS = 3, 6, 4, 7, 5, 8, 2


def normal(*shape, seed=0, dtype="float32"):
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(dtype)


def sample(batch=BATCH, dtype="float32"):
    return [normal(batch, T, N, dtype=dtype), normal(batch, S, TARGETS, dtype=dtype)]


def enlarge(layer, scale=0.6):
    """Give every weight, biases too, values large enough for a mistake to show."""
    for i, weight in enumerate(layer.weights):
        size = {"driver_bias": 0.1, "b": 0.1}.get(weight.name, scale)
        weight.assign(size * normal(*weight.shape, seed=i, dtype=weight.dtype))
    return layer


def built(layer, inputs):
    layer.build(keras.tree.map_structure(lambda x: x.shape, inputs))
    return enlarge(layer)


def as_array(x):
    is_tensor = keras.ops.is_tensor(x) or isinstance(x, keras.Variable)
    return np.asarray(keras.ops.convert_to_numpy(x) if is_tensor else x, "float64")


def assert_close(actual, expected, tolerance=1e-5):
    for a, b in zip(keras.tree.flatten(actual), keras.tree.flatten(expected), strict=True):
        assert tuple(a.shape) == tuple(b.shape)
        np.testing.assert_allclose(
            as_array(a),
            as_array(b),
            rtol=0,
            atol=tolerance,
            equal_nan=False,
        )


def run_python(*arguments, code=None, cwd=None, check=True, **environment):
    """Run a fresh interpreter that can import the package and these tools."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    command = [*(["-c", textwrap.dedent(code)] if code else []), *map(str, arguments)]
    result = subprocess.run(
        [sys.executable, *command],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": paths} | environment,
        capture_output=True,
        text=True,
        timeout=1500,
    )
    assert not check or result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result


def shop(rows=400, seed=0):
    """Hourly sales that follow the price of the same hour and the visits of the hour before."""
    random = np.random.default_rng(seed)
    price, visits, noise = random.standard_normal((3, rows))
    sales = 50 - 3 * price + 2 * np.roll(visits, 1) + 0.2 * random.standard_normal(rows)
    times = pd.date_range("2024-01-01", periods=rows, freq="h")
    return pd.DataFrame({"sales": sales, "price": price, "visits": visits, "noise": noise}, times)


def pretend_a_gpu(monkeypatch):
    """Keras and the layers ask only for this list. Everything still runs on the CPU."""
    import tensorflow as tf

    devices = [*tf.config.list_physical_devices(), tf.config.PhysicalDevice("/GPU:0", "GPU")]

    def listed(kind=None):
        return [each for each in devices if kind in (None, each.device_type)]

    monkeypatch.setattr(tf.config, "list_physical_devices", listed)


@keras.saving.register_keras_serializable("tests")
class Leaky(keras.Layer):
    """The least that a cell can be. Its output is not its state, nor of the same size."""

    def __init__(self, units, **kwargs):
        super().__init__(**kwargs)
        self.output_size, self.state_size = units, units + 2

    def build(self, shape):
        self.kernel = self.add_weight(shape=(shape[-1], self.state_size))

    def call(self, x, states):
        state = 0.5 * states[0] + keras.ops.matmul(x, self.kernel)
        return keras.ops.tanh(state[:, 2:]), state

    def get_config(self):
        return super().get_config() | {"units": self.output_size}
