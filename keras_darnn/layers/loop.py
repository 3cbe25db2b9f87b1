"""The loop over time: the only place where the layers address a backend by name."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import keras
from keras import ops, tree

Tensor: TypeAlias = Any
Shape: TypeAlias = tuple[int | None, ...]
Step: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]


def scan(
    step: Step, state: Any, inputs: Any, *, reverse: bool = False, unroll: bool = False
) -> tuple[Any, Any]:
    """Run `state, outputs = step(state, inputs[t])` along the first axis of `inputs`.

    Returns the last state and the outputs stacked along time. The state, inputs and outputs are
    tensors, or tuples or dicts of them.

    `keras.ops.scan` will not do: on TensorFlow it leaves out the bound on the iterations that
    XLA needs for gradients, and its outputs must be shaped like its state.
    """
    if not unroll and keras.backend.backend() == "jax":
        import jax

        return jax.lax.scan(step, state, inputs, reverse=reverse)
    if not unroll and keras.backend.backend() == "tensorflow":
        return _while_loop(step, state, inputs, reverse)

    direction = -1 if reverse else 1
    outputs = []
    for t in range(tree.flatten(inputs)[0].shape[0])[::direction]:
        state, output = step(state, _at(inputs, t))
        outputs.append(output)
    return state, tree.map_structure(lambda *xs: ops.stack(xs), *outputs[::direction])


def with_gradient(outputs: Any, inputs: Any, saved: Any, backward: Callable[..., Any]) -> Any:
    """Return `outputs`, differentiated by `backward` instead of by the code that made them.

    `backward(inputs, saved, outputs, d_outputs)` returns gradients shaped like `inputs`.
    Backends other than TensorFlow and JAX keep their own gradient.
    """
    if keras.backend.backend() not in ("tensorflow", "jax"):
        return outputs
    saved, outputs = tree.map_structure(ops.stop_gradient, (saved, outputs))

    if keras.backend.backend() == "jax":
        import jax

        attach = jax.custom_vjp(lambda inputs, saved, outputs: outputs)
        attach.defvjp(
            lambda *arguments: (arguments[-1], arguments),
            lambda arguments, d_outputs: (backward(*arguments, d_outputs), None, None),
        )
        return attach(inputs, saved, outputs)

    import tensorflow as tf

    @tf.custom_gradient
    def attach_flat(*_: Tensor) -> tuple[Any, Callable[..., Any]]:
        def gradient(*d_outputs: Tensor) -> list[Tensor]:
            dense = [tf.convert_to_tensor(d) for d in d_outputs]
            nested = tf.nest.pack_sequence_as(outputs, dense)
            return tf.nest.flatten(backward(inputs, saved, outputs, nested))

        return tf.nest.flatten(outputs), gradient

    attached = attach_flat(*tf.nest.flatten(inputs))
    if not tf.executing_eagerly():
        _let_graph_own_gradient(attached[0].op)
    return tf.nest.pack_sequence_as(outputs, attached)


def _let_graph_own_gradient(op: Any) -> None:
    """TensorFlow's global registry of gradients would keep every trial of a search in memory."""
    # The registry is private. Should it change, only the memory is lost.
    with suppress(ImportError, AttributeError, LookupError, TypeError, ValueError):
        from tensorflow.python.framework.ops import _gradient_registry

        entry = _gradient_registry._registry[op.get_attr("_gradient_op_type").decode()]
        op.graph.darnn_gradients = [*getattr(op.graph, "darnn_gradients", ()), entry["type"]]
        reference: Any = weakref.ref(entry["type"])
        entry["type"] = lambda *arguments: reference()(*arguments)


def _at(inputs: Any, t: Any) -> Any:
    return tree.map_structure(lambda x: x[t], inputs)


def _while_loop(step: Step, state: Any, inputs: Any, reverse: bool) -> tuple[Any, Any]:
    import tensorflow as tf

    first = tf.nest.flatten(inputs)[0]
    length = first.shape[0] if first.shape[0] is not None else tf.shape(first)[0]
    # A trial step tells the outputs' types and shapes. Nothing uses it, so graphs prune it.
    _, trial = step(state, _at(inputs, 0))
    outputs = tf.nest.map_structure(
        lambda x: tf.TensorArray(x.dtype, length, element_shape=x.shape), trial
    )
    inputs = tf.nest.map_structure(lambda x: tf.TensorArray(x.dtype, length).unstack(x), inputs)

    def body(count: Tensor, state: Any, outputs: Any) -> tuple[Tensor, Any, Any]:
        t = length - 1 - count if reverse else count
        new_state, output = step(state, tf.nest.map_structure(lambda x: x.read(t), inputs))
        tf.nest.map_structure(lambda new, old: new.set_shape(old.shape), new_state, state)
        outputs = tf.nest.map_structure(lambda array, x: array.write(t, x), outputs, output)
        return count + 1, new_state, outputs

    _, state, outputs = tf.while_loop(
        lambda count, *_: count < length, body, (0, state, outputs), maximum_iterations=length
    )
    return state, tf.nest.map_structure(lambda array: array.stack(), outputs)
