"""Running a `CausalDARNNCell` over a sequence, and its attention maps for each sample."""

from typing import NamedTuple

import keras
from keras import ops

from keras_darnn.layers.recording import is_recording, record
from keras_darnn.layers.stage import scan
from keras_darnn.layers.tensors import Tensor, zero_masked_steps


class Run(NamedTuple):
    """The results, with the rows in the order in which they were read."""

    output: Tensor
    states: list[Tensor]
    attention: list[Tensor]  # both maps, or nothing


def run_cell(
    layer: keras.layers.RNN,
    x: Tensor,
    states: list[Tensor],
    mask: Tensor | None,
    *,
    training: bool = False,
    return_sequences: bool,
    return_attention: bool,
) -> Run:
    """Step `layer.cell` through `x`. As in an LSTM, a padded row keeps the states."""
    cell, dtype = layer.cell, layer.cell.compute_dtype
    x = zero_masked_steps(ops.cast(x, dtype), mask)
    states = cell.split_states(states)
    if layer.go_backwards:
        x, mask = (each if each is None else ops.flip(each, 1) for each in (x, mask))
    step, keeps_attention = cell.make_step(training), return_attention or is_recording()

    def masked_step(before: list[Tensor], row: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        _, after, alpha, beta = step(row[0], before)
        if mask is not None:
            after = [ops.where(row[1], *pair) for pair in zip(after, before, strict=True)]
        outputs = [after[cell.output_index]] if return_sequences else []
        return after, [*outputs, alpha, beta] if keeps_attention else outputs

    sizes = [cell.units] if return_sequences else []
    try:
        # Keras's cells cache their dropout masks, which must not be made inside the loop.
        cell.get_dropout_mask(x[:, 0])
        cell.get_recurrent_dropout_mask(states[cell.output_index])
        states, by_row = scan(
            masked_step,
            states,
            [x] if mask is None else [x, mask[..., None]],
            output_sizes=[*sizes, x.shape[2], cell.units] if keeps_attention else sizes,
            constants=cell.weights if cell.cell is None else (),
            unroll=layer.unroll,
            training=training,
            is_linear=True,
        )
    finally:
        cell.reset_dropout_mask()
        cell.reset_recurrent_dropout_mask()

    states = cell.join_states(states)
    output = by_row[0] if return_sequences else states[cell.output_index]
    if mask is not None:
        # A padded row repeats the output before it, which is zero until a row is real.
        kept = mask if layer.zero_output_for_mask else ops.cumsum(ops.cast(mask, "int32"), 1) > 0
        output = zero_masked_steps(output, kept if return_sequences else kept[:, -1])
    if keeps_attention:
        alpha, beta = (zero_masked_steps(each, mask) for each in by_row[-2:])
        record(cell, series=x, alpha=alpha, gates=beta, mask=mask)
    if not return_attention:
        return Run(output, states, [])
    return Run(output, states, [alpha, weights_of_rows(beta, return_sequences, layer.unroll)])


def weights_of_rows(beta: Tensor, for_each_output: bool, unroll: bool) -> Tensor:
    """Return each row's share in the last output `(batch, T)`, or in each `(batch, T, T)`.

    Row `i` has the weight `β_i Π_{i<j≤t} (1 - β_j)` in a unit's output at `t`. These are summed
    over the units, and scaled to add up to one, which leaves out the initial state's weight.
    """
    batch, length, units = ops.shape(beta)
    n_outputs, is_newest = length if for_each_output else 1, ops.eye(length, dtype=beta.dtype)

    def step(left: Tensor, row: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        left = left + row[1][0, :, None]  # An output starts with the whole weight at its own row.
        taken = left * row[0][:, None]
        return left - taken, [ops.sum(taken, axis=-1)]

    _, (weights,) = scan(
        step,
        ops.zeros((batch, n_outputs, units), beta.dtype),
        [ops.flip(beta, 1), ops.flip(is_newest[None, :, -n_outputs:], 1)],
        output_sizes=[n_outputs],
        unroll=unroll,
    )
    weights = ops.transpose(ops.flip(weights, 1), (0, 2, 1))
    total = ops.sum(weights, axis=-1, keepdims=True)
    weights = weights / ops.where(total > 0, total, ops.ones_like(total))
    return weights if for_each_output else weights[:, 0]
