"""When XLA is used on TensorFlow. Nothing else in the package decides that.

Keras uses XLA on JAX and on a GPU, but never on a CPU, where it can train a DA-RNN twice as fast.
Compiling takes seconds, so on a CPU it pays only for a large model and a long fit.
"""

import math
import warnings
from typing import Any

import keras

from keras_darnn.layers.tensors import Tensor

# The two stages' weights times the time steps. Stages of 32 units reach this at 10 steps.
_MIN_WORK = 100_000
_MIN_FORECASTS, _MIN_SECONDS = 2000, 60


def decide(
    model: keras.Model,
    losses_and_metrics: Any,
    *,
    forecasts: float = math.inf,
    seconds: float = math.inf,
) -> None:
    """Set `jit_compile` of a compiled model whose `darnn` is a `DARNNLayer`.

    Args:
        forecasts: The training windows times the horizon, if they are known.
        seconds: The most time that training may take.
    """
    if keras.backend.backend() != "tensorflow":
        return
    layer = model.darnn
    weights = layer.encoder.count_params() + layer.decoder.count_params()
    work = weights * max(x.shape[1] for x in layer.input)
    pays = work >= _MIN_WORK and forecasts >= _MIN_FORECASTS and seconds >= _MIN_SECONDS
    is_wanted = (pays or _has_gpu()) and model.distribute_strategy.num_replicas_in_sync == 1
    # Keras declines with a warning if ops must be deterministic, though the user did not ask.
    with warnings.catch_warnings(action="ignore"):
        model.jit_compile = is_wanted and _compiles(losses_and_metrics, model.output_shape)


def allows_any_length() -> bool:
    """Whether a model of variable length may use XLA.

    On a GPU, Keras would use it unasked, and compile for seconds at each new length.
    """
    return not _has_gpu()


def _has_gpu() -> bool:
    if keras.backend.backend() != "tensorflow":
        return False
    import tensorflow as tf

    return bool(tf.config.list_physical_devices("GPU"))


def _compiles(losses_and_metrics: Any, output_shape: tuple[int | None, ...]) -> bool:
    """Whether XLA is there, and can compile the user's code, which may call NumPy or print."""
    import tensorflow as tf

    functions = [each for each in keras.tree.flatten(losses_and_metrics) if callable(each)]
    y_pred = tf.zeros((2, *(size or 1 for size in output_shape[1:])))
    y_true = tf.zeros(y_pred.shape[:3])

    @tf.function(jit_compile=True)
    def trial(y_true: Tensor, y_pred: Tensor) -> list[Tensor]:
        return [function(y_true, y_pred) for function in functions]

    try:
        # Through a concrete function, which `run_functions_eagerly` does not affect.
        trial.get_concrete_function(y_true, y_pred)(y_true, y_pred)
    except Exception:  # The user's code may raise anything, for these labels too.
        return False
    finally:
        for function in functions:
            if isinstance(function, keras.Metric):
                function.reset_state()
    return True
