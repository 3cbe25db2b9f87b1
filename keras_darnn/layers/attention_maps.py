"""Reading the attention of a layer inside any model, by recording its arguments during one call."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from keras_darnn.layers.causal_cell import CausalDARNNCell
from keras_darnn.layers.causal_loop import run_cell
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.temporal_attention import TemporalAttention
from keras_darnn.layers.tensors import Nest, Tensor


class Maps(NamedTuple):
    """The attention in one call, with the rows in the input's order, as arrays or `None`."""

    series: Any = None  # what the input attention weighs: (batch, T, n)
    alpha: Any = None  # (batch, T, n), and zero where a row is padding
    beta_sum: Any = None  # summed over the batch: (queries, T)
    is_causal: bool = False  # whether the queries are the T rows, and not a decoder's steps


class _Call(NamedTuple):
    layer: keras.Layer
    arguments: dict[str, Any]


def sublayers(layer: keras.Layer) -> list[keras.Layer]:
    """Return `layer` and all layers inside it. Keras lists only a `Model`'s direct children."""
    found, queue = {}, [layer]
    for each in queue:
        if isinstance(each, keras.Layer) and id(each) not in found:
            found[id(each)] = each
            queue += vars(each).values()
        elif isinstance(each, list | tuple):
            queue += [inner for inner in each if isinstance(inner, keras.Layer)]
    return list(found.values())


def has_attention(layer: keras.Layer) -> bool:
    if isinstance(layer, keras.layers.RNN):
        return isinstance(layer.cell, CausalDARNNCell)
    return isinstance(layer, InputAttention | TemporalAttention)


def read_maps(model: keras.Layer, x: Nest, chosen: keras.Layer) -> list[Maps]:
    """Call `model` on `x`, and return the maps of the first attention to run inside `chosen`.

    An `InputAttention` is completed by the next `TemporalAttention` to run. A layer that runs
    several times, as in `TimeDistributed`, gives maps for each time.
    """
    with _recording([layer for layer in sublayers(model) if has_attention(layer)]) as calls:
        model(x, training=False)
    inside = sublayers(chosen)
    onward = [call.layer for call in calls]
    while onward and onward[0] not in inside:
        del onward[0]
    if not onward:
        raise ValueError(f"The model did not call the attention in {chosen.name!r} on these data.")
    decoders = [layer for layer in onward if isinstance(layer, TemporalAttention)]
    wanted = [onward[0], *decoders[:1]] if isinstance(onward[0], InputAttention) else onward[:1]
    return [
        _of_causal(*call) if isinstance(call.layer, keras.layers.RNN) else _of_stage(*call)
        for call in calls
        if call.layer in wanted
    ]


@contextlib.contextmanager
def _recording(layers: list[keras.Layer]) -> Iterator[list[_Call]]:
    calls: list[_Call] = []

    def recorder(layer: keras.Layer) -> Any:
        original = layer.call

        def call(*args: Any, **kwargs: Any) -> Any:
            arguments = inspect.signature(original).bind(*args, **kwargs).arguments
            if layer.stateful and arguments.get("initial_state") is None:
                arguments["initial_state"] = [ops.copy(state) for state in layer.states]
            calls.append(_Call(layer, arguments))
            return original(*args, **kwargs)

        return call

    with contextlib.ExitStack() as undo:
        for layer in layers:
            undo.enter_context(_replaced(layer, "call", recorder(layer)))
        if keras.backend.backend() == "tensorflow":  # A model's `call` may be a `tf.function`.
            import tensorflow as tf

            undo.callback(tf.config.run_functions_eagerly, tf.config.functions_run_eagerly())
            tf.config.run_functions_eagerly(True)
        yield calls


@contextlib.contextmanager
def _replaced(layer: keras.Layer, name: str, value: Any) -> Iterator[None]:
    attributes = vars(layer)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(before)


def _of_stage(layer: keras.Layer, arguments: dict[str, Any]) -> Maps:
    inputs, *_ = arguments.values()
    with _replaced(layer, "return_attention", True):
        weights = _array(layer(inputs, **dict(list(arguments.items())[1:]))[-1])
    if isinstance(layer, TemporalAttention):
        return Maps(beta_sum=weights.sum(axis=0))
    return Maps(_array(inputs), weights[:, ::-1] if layer.go_backwards else weights)


def _of_causal(layer: keras.layers.RNN, arguments: dict[str, Any]) -> Maps:
    x, masks = arguments["sequences"], [arguments.get("mask"), arguments.get("sequences_mask")]
    real = ops.cast(
        next((each for each in masks if each is not None), np.ones(x.shape[:2])), "bool"
    )
    states = layer.cell.first_states(arguments.get("initial_state"), x.shape[0])

    def maps(x: Tensor) -> list[Tensor]:
        return run_cell(
            layer, x, states, real, return_sequences=True, return_attention=True
        ).attention

    # Keras casts weights to a mixed precision only inside a layer's call.
    alpha, beta = map(_array, keras.layers.Lambda(maps, dtype=layer.cell.dtype_policy)(ops.copy(x)))
    if layer.go_backwards:
        alpha, beta = alpha[:, ::-1], beta[:, ::-1, ::-1]
    return Maps(_array(x), alpha, np.einsum("bt,bti->ti", _array(real), beta), is_causal=True)


def _array(x: Tensor) -> np.ndarray:
    return ops.convert_to_numpy(ops.cast(x, "float32"))
