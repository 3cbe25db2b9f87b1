"""The loop over time, on each backend."""

from collections.abc import Callable
from typing import TypeAlias

import keras
from keras import ops

from keras_darnn.layers.core.tensors import Nest, Tensor, list_tensors, map_tensors, nest_like

Step: TypeAlias = Callable[[Nest, Nest], tuple[Nest, Nest]]


def scan(
    step: Step, state: Nest, inputs: Nest, *, reverse: bool = False, unroll: bool = False
) -> tuple[Nest, Nest]:
    """Run `state, outputs = step(state, inputs[t])` along the first axis of `inputs`.

    Returns the last state, and the outputs stacked along a new first axis.

    `keras.ops.scan` will not do: on TensorFlow it leaves out the bound on the iterations that
    XLA needs for gradients, and its outputs must be shaped like its state.
    """
    backend = keras.backend.backend()
    if backend == "jax" and not unroll:
        import jax

        return jax.lax.scan(step, state, inputs, reverse=reverse)
    if backend == "tensorflow" and not unroll:
        return _while_loop(step, state, inputs, reverse)
    return _python_loop(step, state, inputs, reverse)


def _python_loop(step: Step, state: Nest, inputs: Nest, reverse: bool) -> tuple[Nest, Nest]:
    times = range(list_tensors(inputs)[0].shape[0])
    outputs = {}
    for t in reversed(times) if reverse else times:
        state, outputs[t] = step(state, _at(inputs, t))
    return state, map_tensors(lambda *xs: ops.stack(xs), *(outputs[t] for t in times))


def _at(inputs: Nest, t: int) -> Nest:
    return map_tensors(lambda x: x[t], inputs)


def _while_loop(step: Step, state: Nest, inputs: Nest, reverse: bool) -> tuple[Nest, Nest]:
    import tensorflow as tf

    length = ops.shape(list_tensors(inputs)[0])[0]
    sources = map_tensors(lambda x: tf.TensorArray(x.dtype, length).unstack(x), inputs)
    # A trial step tells the outputs' types and shapes. Nothing uses it, so graphs prune it.
    _, trial = step(state, _at(inputs, 0))
    sinks = [tf.TensorArray(x.dtype, length, element_shape=x.shape) for x in list_tensors(trial)]

    def body(count: Tensor, before: list[Tensor], sinks: list) -> tuple[Tensor, list, list]:
        t = length - 1 - count if reverse else count
        now = map_tensors(lambda source: source.read(t), sources)
        after, outputs = map(list_tensors, step(nest_like(state, before), now))
        for new, old in zip(after, before, strict=True):
            new.set_shape(old.shape)
        sinks = [sink.write(t, x) for sink, x in zip(sinks, outputs, strict=True)]
        return count + 1, after, sinks

    _, last, sinks = tf.while_loop(
        lambda count, *_: count < length,
        body,
        (0, list_tensors(state), sinks),
        maximum_iterations=length,
    )
    return nest_like(state, last), nest_like(trial, [sink.stack() for sink in sinks])
