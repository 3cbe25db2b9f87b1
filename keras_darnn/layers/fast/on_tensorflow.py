"""The fast paths on TensorFlow: the gradient in `gradient.py`, and a loop for `CausalDARNN`.

The scores and their arguments pass through an `IdentityN`, whose gradient is replaced.
`tf.custom_gradient` does the same, but keeps every graph that uses it until the process ends,
which is one for each trial of a search. A tool that ignores the replacement gets the automatic
gradient, which is right too.

Keras's loop reads and writes `TensorArray`s by index, and under XLA the gradient of each read or
write copies the whole array. `stack_loop` pops its rows off a stack and pushes its outputs on
another, which takes linear time. Exporters cannot convert stacks, so only training uses it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_darnn.layers.fast import gradient
from keras_darnn.layers.tensors import Tensor


def has_accelerator() -> bool:
    return any(device.device_type != "CPU" for device in tf.config.list_physical_devices())


def with_custom_gradient() -> Callable[..., Tensor] | None:
    if tf.executing_eagerly():  # Only a graph's gradients can be replaced.
        return None

    def compute(keys: gradient.Keys, query: Tensor, v: Tensor) -> Tensor:
        if query.graph is keys.values.graph:  # Outside the loop, a tape would ignore the gradient.
            return gradient.forward(gradient.Keys(keys.values), query, v)
        result = gradient.forward(keys, query, v)
        direct = keys.exponentials is None
        name = _register_gradient(f"DARNNScores {keys.values.shape} {v.dtype.name} {direct=}")
        with result.graph.gradient_override_map({"IdentityN": name}):
            return tf.identity_n([x for x in (result, *keys, query, v) if x is not None])[0]

    return compute


@functools.cache
def _register_gradient(name: str) -> str:
    """Register the gradient. `name` must differ by shape: a SavedModel has one trace per name."""

    @tf.RegisterGradient(name)
    def derive(operation: Any, d_scores: Tensor, *others: Tensor) -> list[Tensor | None]:
        if operation is None:  # A SavedModel is being written, and gets the automatic gradient.
            return [d_scores, *(None for _ in others)]
        _, *keys, query, v = operation.inputs
        d_keys, d_query, d_v = gradient.backward(gradient.Keys(*keys), query, v, d_scores=d_scores)
        return [None, *d_keys[: len(keys)], d_query, d_v]

    return name


def stack_loop(
    step: Callable[..., Any],
    states: list[Tensor],
    by_time: list[Tensor],
    output_sizes: Sequence[int],
) -> tuple[list[Tensor], list[Tensor]]:
    """The loop of `stage.scan`, for sequences shaped `(time, batch, size)`."""
    (length, batch, _), dtype = keras.ops.shape(by_time[0]), by_time[0].dtype
    # XLA needs the shapes of a stack's elements, even where the batch size is left open.
    row_shapes = [tf.stack([batch, x.shape[2]]) for x in by_time]
    output_shapes = [tf.stack([batch, size]) for size in output_sizes]

    def body(t: Tensor, inputs: list[Tensor], outputs: list[Tensor], before: list) -> tuple:
        popped = [
            tf.raw_ops.TensorListPopBack(
                input_handle=stack, element_shape=shape, element_dtype=x.dtype
            )
            for stack, shape, x in zip(inputs, row_shapes, by_time, strict=True)
        ]
        for (_, row), x in zip(popped, by_time, strict=True):
            row.set_shape(x.shape[1:])
        after, results = step(before, [row for _, row in popped])
        for new, old in zip(after, before, strict=True):
            new.set_shape(old.shape)
        outputs = [
            tf.raw_ops.TensorListPushBack(input_handle=stack, tensor=result)
            for stack, result in zip(outputs, results, strict=True)
        ]
        return t + 1, [stack for stack, _ in popped], outputs, after

    inputs = [
        tf.raw_ops.TensorListFromTensor(tensor=tf.reverse(x, [0]), element_shape=shape)
        for x, shape in zip(by_time, row_shapes, strict=True)
    ]
    outputs = [
        tf.raw_ops.EmptyTensorList(
            element_shape=shape, max_num_elements=length, element_dtype=dtype
        )
        for shape in output_shapes
    ]
    *_, outputs, states = tf.while_loop(
        lambda t, *_: t < length, body, (0, inputs, outputs, states), maximum_iterations=length
    )
    outputs = [
        tf.raw_ops.TensorListStack(input_handle=stack, element_shape=shape, element_dtype=dtype)
        for stack, shape in zip(outputs, output_shapes, strict=True)
    ]
    for output, size in zip(outputs, output_sizes, strict=True):
        output.set_shape((*by_time[0].shape[:2], size))
    return states, outputs
