"""The fast paths on TensorFlow: the gradient in `gradient.py`, and a loop for `CausalDARNN`.

The scores and their arguments pass through an `IdentityN`, whose gradient is replaced.
`tf.custom_gradient` does the same, but keeps every graph that uses it until the process ends,
which is one for each trial of a search. A tool that ignores the replacement gets the automatic
gradient, which is right too.

Keras's loop reads and writes `TensorArray`s by index, and under XLA the gradient of each read or
write copies the whole array. `run_cell` pops its rows off a stack and pushes its outputs on
another, which takes linear time. Exporters cannot convert stacks, so only training uses it.
"""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import keras
import tensorflow as tf

from keras_darnn.layers.fast import gradient
from keras_darnn.layers.tensors import Tensor, swap_axes, zero_masked_steps


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with XLA, using the direct sigmoid: a compiled `cond` has no gradient outside XLA."""
    traced = tf.function(function, jit_compile=True, autograph=False)
    return lambda keys, *args, **kwargs: traced(gradient.Keys(keys.values), *args, **kwargs)


# The forward and the backward pass, by whether they are compiled.
_PASSES: dict[bool, tuple[Callable[..., Any], Callable[..., Any]]] = {
    False: (gradient.forward, gradient.backward),
    True: (_compiled(gradient.forward), _compiled(gradient.backward)),
}


def has_accelerator() -> bool:
    return any(device.device_type != "CPU" for device in tf.config.list_physical_devices())


def with_custom_gradient(xla: bool) -> Callable[..., Tensor] | None:
    if tf.executing_eagerly():  # Only a graph's gradients can be replaced.
        return None

    def compute(keys: gradient.Keys, query: Tensor, v: Tensor) -> Tensor:
        if query.graph is keys.values.graph:  # Outside the loop, a tape would ignore the gradient.
            return gradient.forward(gradient.Keys(keys.values), query, v)
        result = _PASSES[xla][0](keys, query, v)
        direct = keys.exponentials is None
        name = _register_gradient(
            f"DARNNScores {keys.values.shape} {v.dtype.name} {xla=} {direct=}", xla
        )
        with result.graph.gradient_override_map({"IdentityN": name}):
            return tf.identity_n([x for x in (result, *keys, query, v) if x is not None])[0]

    return compute


@functools.cache
def _register_gradient(name: str, xla: bool) -> str:
    """Register the gradient. `name` must differ by shape: a SavedModel has one trace per name."""

    @tf.RegisterGradient(name)
    def derive(operation: Any, d_scores: Tensor, *others: Tensor) -> list[Tensor | None]:
        if operation is None:  # A SavedModel is being written, and gets the automatic gradient.
            return [d_scores, *(None for _ in others)]
        _, *keys, query, v = operation.inputs
        d_keys, d_query, d_v = _PASSES[xla][1](gradient.Keys(*keys), query, v, d_scores=d_scores)
        return [None, *d_keys[: len(keys)], d_query, d_v]

    return name


def run_cell(
    layer: keras.layers.RNN, sequences: Tensor, states: list[Tensor], mask: Tensor | None
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return what `layer.inner_loop` does in training: the last output, all, and the states."""
    cell = layer.cell
    if layer.go_backwards:
        sequences, mask = (x if x is None else tf.reverse(x, [1]) for x in (sequences, mask))
    # The first state is the output, which Keras's loop gives as zeros until a row is not padding.
    first_output, states = states[0], [tf.zeros_like(states[0]), *states[1:]]

    # For the gradient, TensorFlow keeps a copy per step of a variable that is read in the loop.
    # A user's cell may change its variables, so it must read them there.
    values = [(variable, keras.ops.copy(variable)) for variable in cell.weights]
    is_lstm = cell.cell is None  # Otherwise the user gave a `cell`.
    with keras.StatelessScope(values, initialize_variables=False) if is_lstm else nullcontext():
        step = cell.make_step(training=True)

        def advance(t: Tensor, row: Tensor, before: list[Tensor]) -> list[Tensor]:
            after = step(row, before)[1]
            if mask is None:
                return after
            real = tf.gather(mask, [t], axis=1)
            return [tf.where(real, new, old) for new, old in zip(after, before, strict=True)]

        def advance_without_output(t: Tensor, row: Tensor, before: list[Tensor]) -> list[Tensor]:
            return [before[0], *advance(t, row, before)[1:]]

        if (
            is_lstm
            and mask is None
            and not layer.return_sequences
            and (sequences.shape[1] or 0) > 1
        ):
            # Only the last output is needed, so the earlier steps skip theirs.
            _, states = _stack_loop(advance_without_output, sequences[:, :-1], states)
            outputs, states = None, step(sequences[:, -1], states)[1]
        else:
            outputs, states = _stack_loop(advance, sequences, states, layer.return_sequences)

    outputs = states[0][:, None] if outputs is None else outputs
    if mask is not None:
        if layer.zero_output_for_mask:
            outputs = zero_masked_steps(outputs, mask if layer.return_sequences else mask[:, -1:])
        # A sample that is all padding keeps its initial state.
        states[0] = tf.where(tf.reduce_any(mask, axis=1, keepdims=True), states[0], first_output)
    return outputs[:, -1], outputs, states


def _stack_loop(
    advance: Callable[..., list[Tensor]],
    sequences: Tensor,
    states: list[Tensor],
    keep_outputs: bool = False,
) -> tuple[Tensor | None, list[Tensor]]:
    """Run `states = advance(t, row, states)` on each row. The first state is the output."""
    batch, length, n = keras.ops.shape(sequences)
    units, dtype = states[0].shape[1], sequences.dtype
    # XLA needs the shapes of a stack's elements, even where the batch size is left open.
    row_shape, output_shape = tf.stack([batch, n]), tf.stack([batch, units])

    def body(t: Tensor, rows: Tensor, stacks: list[Tensor], before: list[Tensor]) -> tuple:
        rows, row = tf.raw_ops.TensorListPopBack(
            input_handle=rows, element_shape=row_shape, element_dtype=dtype
        )
        row.set_shape((sequences.shape[0], n))
        after = advance(t, row, before)
        for new, old in zip(after, before, strict=True):
            new.set_shape(old.shape)
        stacks = [tf.raw_ops.TensorListPushBack(input_handle=x, tensor=after[0]) for x in stacks]
        return t + 1, rows, stacks, after

    last_first = tf.reverse(swap_axes(sequences), [0])
    rows = tf.raw_ops.TensorListFromTensor(tensor=last_first, element_shape=row_shape)
    empty = tf.raw_ops.EmptyTensorList(
        element_shape=output_shape, max_num_elements=length, element_dtype=dtype
    )
    start = (0, rows, [empty] if keep_outputs else [], states)
    *_, stacks, states = tf.while_loop(
        lambda t, *_: t < length, body, start, maximum_iterations=length
    )
    if not keep_outputs:
        return None, states
    outputs = tf.raw_ops.TensorListStack(
        input_handle=stacks[0], element_shape=output_shape, element_dtype=dtype
    )
    return tf.ensure_shape(swap_axes(outputs), (*sequences.shape[:2], units)), states
