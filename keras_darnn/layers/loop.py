"""The loop over time: `tf.while_loop` on TensorFlow, a scan on JAX, and Python's on PyTorch."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeAlias

import keras
from keras import ops, tree

from keras_darnn.layers.tensors import Nest, Tensor, swap_axes

Step: TypeAlias = Callable[[Nest, list[Tensor]], tuple[Nest, list[Tensor]]]


def scan(
    step: Step,
    states: Nest,
    sequences: Sequence[Tensor],
    *,
    output_sizes: Sequence[int | Tensor],
    constants: Sequence[keras.Variable] = (),
    unroll: bool = False,
    training: bool = False,
) -> tuple[Nest, list[Tensor]]:
    """Run `states, outputs = step(states, [x[:, t] for x in sequences])` for each `t`.

    `keras.ops.scan` will not do: on TensorFlow it leaves out the bound on the iterations that
    XLA needs for gradients, and its outputs must be shaped like its state.

    Args:
        output_sizes: Each output is shaped `(batch, size)`, in the dtype of the first sequence.
        constants: All the variables that `step` reads, if it is known to change none.
        unroll: Whether to write the loop out step by step.
        training: Whether a gradient is likely to follow. It changes no result.

    Returns:
        The last states, and each output as `(batch, time, size)`.
    """
    by_time = [swap_axes(x) for x in sequences]
    if unroll or keras.backend.backend() not in ("tensorflow", "jax"):
        states, outputs = _python_loop(step, states, by_time)
    elif keras.backend.backend() == "jax":
        import jax

        states, outputs = jax.lax.scan(step, states, by_time)
    else:
        # For the gradient, TensorFlow keeps a copy per step of a variable that is read in the loop.
        values = [(variable, ops.copy(variable)) for variable in constants]
        with keras.StatelessScope(values, initialize_variables=False) if values else nullcontext():
            states, outputs = _while_loop(step, states, by_time, output_sizes, training)
    return states, [swap_axes(x) for x in outputs]


def _while_loop(
    step: Step,
    states: Nest,
    by_time: list[Tensor],
    output_sizes: Sequence[int | Tensor],
    training: bool,
) -> tuple[Nest, list[Tensor]]:
    import tensorflow as tf

    (length, batch, _), dtype = ops.shape(by_time[0]), by_time[0].dtype
    # A graph writes its outputs into tensors. The gradient of a `TensorArray` would copy it at each
    # step under XLA, even if nothing uses it, and `tf.vectorized_map` cannot convert that gradient.
    is_eager = tf.executing_eagerly()
    outputs = [
        tf.TensorArray(dtype, length) if is_eager else tf.zeros((length, batch, size), dtype)
        for size in output_sizes
    ]
    # Adding to zeros has the cheaper gradient, and updating is what exporters can convert.
    scatter = tf.tensor_scatter_nd_add if training else tf.tensor_scatter_nd_update
    # A replica may get an empty batch, and TensorFlow refuses to write to an empty tensor.
    writes = min(batch, 1) if isinstance(batch, int) else tf.minimum(batch, 1)

    def write(t: Tensor, output: Any, row: Tensor, size: int | Tensor) -> Any:
        if is_eager:
            return output.write(t, row)
        return scatter(output, tf.fill((writes, 1), t), tf.reshape(row, (writes, batch, size)))

    def body(t: Tensor, before: list[Tensor], outputs: list) -> tuple[Tensor, list, list]:
        after, rows = step(
            tree.pack_sequence_as(states, before), [tf.gather(x, t) for x in by_time]
        )
        for new, old in zip(tree.flatten(after), before, strict=True):
            new.set_shape(old.shape)
        outputs = [write(t, *each) for each in zip(outputs, rows, output_sizes, strict=True)]
        return t + 1, tree.flatten(after), outputs

    _, last, outputs = tf.while_loop(
        lambda t, *_: t < length,
        body,
        (0, tree.flatten(states), outputs),
        maximum_iterations=length,
    )
    return tree.pack_sequence_as(states, last), [x.stack() if is_eager else x for x in outputs]


def _python_loop(step: Step, states: Nest, by_time: list[Tensor]) -> tuple[Nest, list[Tensor]]:
    outputs = []
    for t in range(by_time[0].shape[0]):
        states, now = step(states, [x[t] for x in by_time])
        outputs.append(now)
    return states, [ops.stack(list(output)) for output in zip(*outputs, strict=True)]
