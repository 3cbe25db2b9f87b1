"""A `tf.while_loop` whose gradient takes linear time under XLA.

Keras's loop reads and writes `TensorArray`s by index, and under XLA the gradient of each read or
write copies the whole array. This one pops its rows off a stack and pushes its outputs on another.
Exporters cannot convert stacks, so only training uses it.
"""

from collections.abc import Callable
from contextlib import nullcontext

import keras
import tensorflow as tf

from keras_darnn.layers.tensors import Tensor, swap_axes, zero_padding


def run_cell(
    layer: keras.layers.RNN, sequences: Tensor, states: list[Tensor], mask: Tensor | None
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return what `layer.inner_loop` does in training: the last output, all, and the states."""
    cell = layer.cell
    if layer.go_backwards:
        sequences, mask = (x if x is None else tf.reverse(x, [1]) for x in (sequences, mask))
    states = [tf.zeros_like(states[0]), *states[1:]]  # The first is the output.

    # For the gradient, TensorFlow keeps a copy per step of a variable that is read in the loop.
    # A user's cell may change its variables, so it must read them there.
    values = [(variable, keras.ops.copy(variable)) for variable in cell.weights]
    is_lstm = cell.cell is None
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
            # No step reads the output before it, so the loop need not compute any.
            _, states = _loop(advance_without_output, sequences[:, :-1], states)
            outputs, states = None, step(sequences[:, -1], states)[1]
        else:
            outputs, states = _loop(advance, sequences, states, layer.return_sequences)

    outputs = states[0][:, None] if outputs is None else outputs
    if mask is not None and layer.zero_output_for_mask:
        outputs = zero_padding(outputs, mask if layer.return_sequences else mask[:, -1:])
    return outputs[:, -1], outputs, states


def _loop(
    advance: Callable[..., list[Tensor]],
    sequences: Tensor,
    states: list[Tensor],
    keep_outputs: bool = False,
) -> tuple[Tensor | None, list[Tensor]]:
    """Run `states = advance(t, row, states)` on each row. The first state is the output."""
    (batch, length, n), units, dtype = (
        keras.ops.shape(sequences),
        states[0].shape[1],
        sequences.dtype,
    )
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
