"""A `tf.while_loop` whose gradient takes linear time under XLA.

Keras's loop reads and writes `TensorArray`s by index, and under XLA the gradient of each read or
write copies the whole array. This one pops its rows off a stack and pushes its outputs on another.
Exporters cannot convert stacks, so only training uses it.
"""

from contextlib import nullcontext

import keras
import tensorflow as tf

from keras_darnn.layers.tensors import Tensor, swap_axes, zero_padding


def run_cell(
    layer: keras.layers.RNN, sequences: Tensor, states: list[Tensor], mask: Tensor | None
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return what `layer.inner_loop` does in training: the last output, all, and the states."""
    cell, dtype = layer.cell, sequences.dtype
    batch, length, n = keras.ops.shape(sequences)
    if mask is not None and layer.go_backwards:
        mask = tf.reverse(mask, [1])
    rows = swap_axes(sequences if layer.go_backwards else tf.reverse(sequences, [1]))
    # XLA needs the shapes of a stack's elements, even where the batch size is left open.
    row_shape, output_shape = tf.stack([batch, n]), tf.stack([batch, cell.units])

    def body(t: Tensor, rows: Tensor, outputs: list[Tensor], before: list[Tensor]) -> tuple:
        rows, row = tf.raw_ops.TensorListPopBack(
            input_handle=rows, element_shape=row_shape, element_dtype=dtype
        )
        row.set_shape((sequences.shape[0], n))
        output, states, *_ = step(row, before[1:])
        after = [output, *states]
        if mask is not None:
            real = tf.gather(mask, [t], axis=1)
            after = [tf.where(real, new, old) for new, old in zip(after, before, strict=True)]
        for new, old in zip(after, before, strict=True):
            new.set_shape(old.shape)
        outputs = [tf.raw_ops.TensorListPushBack(input_handle=x, tensor=after[0]) for x in outputs]
        return t + 1, rows, outputs, after

    rows = tf.raw_ops.TensorListFromTensor(tensor=rows, element_shape=row_shape)
    empty = tf.raw_ops.EmptyTensorList(
        element_shape=output_shape, max_num_elements=length, element_dtype=dtype
    )
    # For the gradient, TensorFlow keeps a copy per step of a variable that is read in the loop.
    values = [(variable, keras.ops.copy(variable)) for variable in cell.weights]
    changes_none = cell.cell is None
    with (
        keras.StatelessScope(values, initialize_variables=False) if changes_none else nullcontext()
    ):
        step = cell.make_step(training=True)
        _, _, stacks, (last, *states) = tf.while_loop(
            lambda t, *_: t < length,
            body,
            (
                0,
                rows,
                [empty] if layer.return_sequences else [],
                [tf.zeros_like(states[0]), *states],
            ),
            maximum_iterations=length,
        )

    if mask is not None and layer.zero_output_for_mask:
        last = tf.where(mask[:, -1:], last, tf.zeros_like(last))
    if not layer.return_sequences:
        return last, last[:, None], states
    outputs = tf.raw_ops.TensorListStack(
        input_handle=stacks[0], element_shape=output_shape, element_dtype=dtype
    )
    outputs = tf.ensure_shape(swap_axes(outputs), (*sequences.shape[:2], cell.units))
    return last, zero_padding(outputs, mask if layer.zero_output_for_mask else None), states
