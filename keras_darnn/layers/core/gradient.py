"""The gradient of `recurrence.forward`, written by hand.

Automatic differentiation stores every step's tanh, `T² · m` numbers a window, and forms each
kernel's gradient step by step. This recomputes the tanh, and forms each kernel's gradient in one
product after the loop.

`d_y` is the gradient of the loss with respect to `y`. Each step of the forward pass, on the left,
is undone from the last to the first by the rule on the right:

    query      = [h; s] W                  [d_h; d_s] += d_query Wᵀ
    sum_k      = key_k + query             d_query = Σ_k d_sum_k,  d_key_k += d_sum_k
    score_k    = v · tanh(sum_k)           d_sum_k = d_score_k v (1 - tanh²(sum_k))
                                           d_v += Σ_k d_score_k tanh(sum_k)
    attention  = softmax(score)            d_score = attention (d_attention - mean), where
                                           mean = attention · d_attention
    cell_input = attention x               d_attention += d_cell_input x
      or       = x + values attention      d_attention += d_cell_input values
    gates      = [cell_input; h] kernel    [d_cell_input; d_h] = d_gates kernelᵀ
    h, s       = lstm(gates, s)            see `_lstm_backward`
"""

from typing import NamedTuple

from keras import ops

from keras_darnn.layers.core.loop import scan
from keras_darnn.layers.core.recurrence import (
    Inputs,
    Masks,
    Outputs,
    Record,
    Step,
    Weights,
    activate,
    where_real,
)
from keras_darnn.layers.core.scoring import Scorer
from keras_darnn.layers.core.tensors import (
    Tensor,
    as_matrix,
    full_precision,
    map_tensors,
    swap_axes,
    times_matrix,
)


class _Totals(NamedTuple):
    """The scoring's gradients, which add up over the steps. They are kept in at least float32."""

    d_keys: Tensor  # still without the factor v
    d_v: Tensor
    d_offsets: Tensor


class _StepGradients(NamedTuple):
    d_gates: Tensor
    d_cell_input: Tensor
    d_query: Tensor | None


def backward(
    weights: Weights, inputs: Inputs, masks: Masks, record: Record, d_outputs: Outputs
) -> tuple[Weights, Inputs]:
    """Return the gradients of `weights` and of `inputs`."""
    scorer, features = weights.scorer, inputs.x.shape[-1]
    kernel_transposed = ops.transpose(weights.kernel)
    W_transposed = None if scorer is None else ops.transpose(scorer.W)

    def step(carried: tuple, now: tuple) -> tuple:
        d_h, d_s, totals = carried
        past, x, real, d_state, d_attention = now
        d_h = d_h + d_state

        d_gates, d_s_before = _lstm_backward(past.gates, past.s_before, d_h, d_s)
        d_gates = where_real(real, d_gates, ops.zeros_like(d_gates))
        d_joined = ops.matmul(d_gates, kernel_transposed)
        d_cell_input, d_h_before = ops.split(d_joined, [features], axis=-1)
        d_h, d_s = where_real(real, masks.drop(d_h_before), d_h), where_real(real, d_s_before, d_s)
        if scorer is None:
            return (d_h, d_s, None), _StepGradients(d_gates, d_cell_input, None)

        if inputs.values is None:
            d_attention = d_attention + d_cell_input * x
        else:
            d_attention = d_attention + ops.sum(
                ops.expand_dims(d_cell_input, -1) * inputs.values, axis=1
            )
        d_query, totals = _attention_backward(scorer, record.keys, past, d_attention, totals)
        via_h, via_s = ops.split(ops.matmul(d_query, W_transposed), 2, axis=-1)
        return (d_h + via_h, d_s + via_s, totals), _StepGradients(d_gates, d_cell_input, d_query)

    totals = None if scorer is None else _zero_totals(scorer, record.keys, inputs.offsets)
    by_time = map_tensors(swap_axes, (inputs.x, masks.real, d_outputs.states, d_outputs.attention))
    (d_h, d_s, totals), (d_gates, d_cell_input, d_query) = scan(
        step,
        (d_outputs.h, d_outputs.s, totals),
        (record.steps, *by_time),
        reverse=True,
    )

    steps = record.steps
    joined = ops.concatenate([steps.cell_input, masks.drop(steps.h_before)], axis=-1)
    d_kernel, d_bias = _matrix_gradient(joined, d_gates), ops.sum(d_gates, axis=(0, 1))
    if scorer is None:
        return Weights(d_kernel, d_bias, None), Inputs(swap_axes(d_cell_input), d_h, d_s)

    dtype = scorer.v.dtype
    d_keys = scorer.layout.restore(ops.cast(totals.d_keys, dtype)) * scorer.v[:, 0]
    d_scorer = Scorer(
        W=_matrix_gradient(ops.concatenate([steps.h_before, steps.s_before], axis=-1), d_query),
        U=_matrix_gradient(inputs.candidates, d_keys),
        v=ops.cast(totals.d_v, dtype),
    )
    d_candidates = times_matrix(d_keys, ops.transpose(scorer.U))
    if inputs.values is None:
        d_x, d_values = d_cell_input * steps.attention, None
    else:
        d_x, d_values = d_cell_input, ops.einsum("tbf,tbk->bfk", d_cell_input, steps.attention)
    d_inputs = Inputs(swap_axes(d_x), d_h, d_s, d_candidates, totals.d_offsets, d_values)
    return Weights(d_kernel, d_bias, d_scorer), d_inputs


def _lstm_backward(
    gates: Tensor, s_before: Tensor, d_h: Tensor, d_s: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of `gates` and `s_before`, for `s = f s_before + i g`, `h = o tanh(s)`.

    The slope of a sigmoid `y` is `y (1 - y)`, and that of a tanh `y` is `1 - y²`.
    """
    i, f, g, o = activate(gates)
    tanh_s = ops.tanh(f * s_before + i * g)
    d_s = d_s + d_h * o * (1 - tanh_s * tanh_s)
    d_gates = [
        d_s * g * i * (1 - i),
        d_s * s_before * f * (1 - f),
        d_s * i * (1 - g * g),
        d_h * tanh_s * o * (1 - o),
    ]
    return ops.concatenate(d_gates, axis=-1), d_s * f


def _attention_backward(
    scorer: Scorer, keys: Tensor, past: Step, d_attention: Tensor, totals: _Totals
) -> tuple[Tensor, _Totals]:
    """Return the gradient of one step's query, and the totals with that step added."""
    mean = ops.sum(past.attention * d_attention, axis=-1, keepdims=True)
    d_scores = past.attention * (d_attention - mean)

    # `v` is a factor of every `d_sum`, so it is applied after they have been added up.
    layout, activations = scorer.layout, scorer.activations(keys, past.query)
    d_sums = layout.along_the_width(d_scores) * (1 - activations * activations)
    d_query = layout.sum_over_candidates(d_sums) * scorer.v[:, 0]

    added = _Totals(d_sums, layout.weigh_all_but_width(activations, d_scores), d_scores)
    return d_query, map_tensors(lambda total, x: total + ops.cast(x, total.dtype), totals, added)


def _zero_totals(scorer: Scorer, keys: Tensor, offsets: Tensor) -> _Totals:
    dtype = full_precision(scorer.v.dtype)
    return _Totals(*(ops.zeros_like(x, dtype) for x in (keys, scorer.v, offsets)))


def _matrix_gradient(x: Tensor, d_y: Tensor) -> Tensor:
    """The gradient of `matrix` in `y = x @ matrix`, summed over the first two axes."""
    return ops.matmul(ops.transpose(as_matrix(x)), as_matrix(d_y))
