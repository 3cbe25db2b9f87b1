"""The gradient of `recur`, written by hand.

Automatic differentiation stores every step's tanh, `T² · m` numbers a sample, and forms each
kernel's gradient step by step. This recomputes the tanh, and forms each kernel's gradient in one
product after the loop. `d_x` is the gradient of the loss with respect to `x`.
"""

import keras
from keras import ops

from keras_darnn.layers.loop import Tensor, scan, with_gradient
from keras_darnn.layers.recurrence import Feed, Masks
from keras_darnn.layers.scoring import Scorer, full_precision

Tensors = dict[str, Tensor]


def attach_backward(
    steps: Tensors, cell: keras.layers.LSTMCell, scorer: Scorer, feed: Feed, masks: Masks
) -> Tensors:
    """Return the states and attention among `recur`'s `steps`, carrying this gradient."""
    weights = {
        name: ops.cast(getattr(cell, name).value, cell.compute_dtype)
        for name in ("kernel", "recurrent_kernel", "bias")
    }
    outputs = {name: steps[name] for name in ("h", "s", "attention")}
    saved = {name: steps[name] for name in ("query", "x")} | _present(masks)
    return with_gradient(outputs, weights | _present(scorer) | _present(feed), saved, _backward)


def _backward(inputs: Tensors, saved: Tensors, outputs: Tensors, d_outputs: Tensors) -> Tensors:
    scorer = Scorer(*(inputs[name] for name in Scorer._fields))
    masks = Masks(saved.get("steps"), saved.get("recurrent"))
    values = inputs.get("values")
    features = inputs["kernel"].shape[0]
    dtype, sum_dtype = scorer.v.dtype, full_precision(scorer.v.dtype)

    # The cell keeps its gates to itself, so recompute those of all steps at once.
    h_before, s_before = _delay(outputs["h"]), _delay(outputs["s"])
    cell_inputs = ops.concatenate([saved["x"], masks.drop(h_before)], axis=-1)
    kernel = ops.concatenate([inputs["kernel"], inputs["recurrent_kernel"]])
    gates = ops.matmul(cell_inputs, kernel) + inputs["bias"]
    kernel_t, W_t = ops.transpose(kernel), ops.transpose(scorer.W)

    def step(state: tuple[Tensor, ...], now: Tensors) -> tuple[tuple, tuple]:
        d_h, d_s, d_keys, d_v = state
        d_h, d_s = d_h + now["d_h"], d_s + now["d_s"]
        d_gates, d_s_before = _lstm_backward(now["gates"], now["s_before"], now["s"], d_h, d_s)
        if "real" in now:
            d_gates = ops.where(now["real"], d_gates, ops.zeros_like(d_gates))
        d_x, d_h_before = ops.split(ops.matmul(d_gates, kernel_t), [features], axis=-1)
        d_h_before = masks.drop(d_h_before)
        if "real" in now:
            d_h_before = ops.where(now["real"], d_h_before, d_h)
            d_s_before = ops.where(now["real"], d_s_before, d_s)

        if values is None:
            d_attention = now["d_attention"] + d_x * now["inputs"]
        else:
            d_attention = now["d_attention"] + ops.matmul(ops.expand_dims(d_x, 1), values)[:, 0]
        mean = ops.sum(d_attention * now["attention"], axis=-1, keepdims=True)
        d_scores = now["attention"] * (d_attention - mean)

        # `v` is a factor of every `d_sum`, so it is applied to their totals.
        activations = scorer.activations(now["query"])
        d_sum = d_scores * (1 - ops.square(activations))
        d_query = ops.transpose(ops.sum(d_sum, axis=-1)) * scorer.v
        d_keys += ops.cast(d_sum, sum_dtype)
        by_width = ops.reshape(activations, (scorer.v.shape[0], -1))
        d_v += ops.cast(ops.matmul(by_width, ops.reshape(d_scores, (-1, 1))), sum_dtype)

        via_h, via_s = ops.split(ops.matmul(d_query, W_t), 2, axis=-1)
        state = (d_h_before + via_h, d_s_before + via_s, d_keys, d_v)
        return state, (d_gates, d_query, d_x, d_scores)

    steps = {
        "gates": gates,
        "s": outputs["s"],
        "s_before": s_before,
        "attention": outputs["attention"],
        "query": saved["query"],
        "inputs": inputs["inputs"],
        **{f"d_{name}": d for name, d in d_outputs.items()},
        **({} if masks.steps is None else {"real": masks.steps}),
    }
    zeros = ops.zeros_like(h_before[0])
    totals = ops.zeros_like(scorer.keys, sum_dtype), ops.zeros((scorer.v.shape[0], 1), sum_dtype)
    (*_, d_keys, d_v), (d_gates, d_query, d_x, d_scores) = scan(
        step, (zeros, zeros, *totals), steps, reverse=True
    )

    d_kernel = _outer(cell_inputs, d_gates)
    gradients = {
        "kernel": d_kernel[:features],
        "recurrent_kernel": d_kernel[features:],
        "bias": ops.sum(d_gates, axis=(0, 1)),
        "W": _outer(ops.concatenate([h_before, s_before], axis=-1), d_query),
        "v": ops.cast(d_v[:, 0], dtype),
        "keys": ops.cast(d_keys, dtype) * scorer.v[:, None, None],
        "offsets": ops.sum(ops.cast(d_scores, sum_dtype), axis=0),
    }
    if values is None:
        return gradients | {"inputs": d_x * outputs["attention"]}
    d_values = ops.expand_dims(d_x, -1) * ops.expand_dims(outputs["attention"], 2)
    return gradients | {"inputs": d_x, "values": ops.sum(d_values, axis=0)}


def _lstm_backward(
    gates: Tensor, s_before: Tensor, s: Tensor, d_h: Tensor, d_s: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of one LSTM step's gates, before activation, and of its old state."""
    i, f, g, o = ops.split(gates, 4, axis=-1)
    i, f, g, o, tanh_s = ops.sigmoid(i), ops.sigmoid(f), ops.tanh(g), ops.sigmoid(o), ops.tanh(s)
    d_s += d_h * o * (1 - tanh_s * tanh_s)
    d_gates = [
        d_s * g * i * (1 - i),
        d_s * s_before * f * (1 - f),
        d_s * i * (1 - g * g),
        d_h * tanh_s * o * (1 - o),
    ]
    return ops.concatenate(d_gates, axis=-1), d_s * f


def _delay(states: Tensor) -> Tensor:
    return ops.concatenate([ops.zeros_like(states[:1]), states[:-1]])


def _outer(x: Tensor, d_y: Tensor) -> Tensor:
    """The gradient of `kernel` in `y = x @ kernel`, over all steps and samples."""
    x, d_y = ops.reshape(x, (-1, x.shape[-1])), ops.reshape(d_y, (-1, d_y.shape[-1]))
    return ops.matmul(ops.transpose(x), d_y)


def _present(fields: Scorer | Feed | Masks) -> Tensors:
    return {name: value for name, value in fields._asdict().items() if value is not None}
