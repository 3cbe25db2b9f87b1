"""The score `v · sigmoid(key + query)` of each item, and its gradient written by hand.

`query` is shaped `(batch, size)`, `v` `(size, 1)` and the scores `(batch, items)`. XLA vectorizes
the last axis, so the keys are `(items, batch, size)`, or `(size, batch, items)` if `size` is small.
Sums over the other axes are written as matrix products, which XLA runs faster than reductions.
"""

from typing import NamedTuple

from keras import ops

from keras_darnn.layers.tensors import Tensor

_SMALL_SIZE = 32
# Exponents are clipped to this, below float32's overflow. With keys within the second limit, a
# query beyond the first saturates the sigmoid either way, so clipping it changes nothing.
_MAX_EXPONENT, _MAX_KEY = 85.0, 50.0


class Keys(NamedTuple):
    """The projected items. Without `exponentials`, the sigmoid is computed directly."""

    values: Tensor
    exponentials: Tensor | None = None  # exp(-values)
    are_small: Tensor | None = None  # whether all are within `_MAX_KEY`


def make_keys(attended: Tensor, U: Tensor, on_accelerator: bool) -> Keys:
    """`attended @ U`, from `(batch, items, size)`."""
    batch, items, size = ops.shape(attended)
    if size < _SMALL_SIZE:
        columns = ops.reshape(ops.transpose(attended, (2, 0, 1)), (size, batch * items))
        values = ops.reshape(ops.matmul(ops.transpose(U), columns), (size, batch, items))
    else:
        rows = ops.reshape(ops.transpose(attended, (1, 0, 2)), (-1, size))
        values = ops.reshape(ops.matmul(rows, U), (items, batch, size))
    # There, exponentials are cheap, and a `cond` makes each step wait for the host.
    if on_accelerator:
        return Keys(values)
    return Keys(values, _exp_of_minus(values), ops.all(ops.abs(values) <= _MAX_KEY))


def forward(keys: Keys, query: Tensor, v: Tensor) -> Tensor:
    size, sigmoid = v.shape[0], _sigmoid(keys, query)
    if size < _SMALL_SIZE:
        scores = ops.matmul(ops.transpose(v), ops.reshape(sigmoid, (size, -1)))
        return ops.reshape(scores, ops.shape(keys.values)[1:])
    scores = ops.matmul(ops.reshape(sigmoid, (-1, size)), v)
    return ops.transpose(ops.reshape(scores, ops.shape(keys.values)[:2]))


def backward(
    keys: Keys, query: Tensor, v: Tensor, *, d_scores: Tensor
) -> tuple[Keys, Tensor, Tensor]:
    """The gradients of the arguments of `forward`. With `d_y` the loss's gradient of `y`:

    d_key_k = d_score_k σ_k (1 - σ_k) v,  where σ_k = sigmoid(key_k + query)
    d_query = Σ_k d_key_k
    d_v     = Σ_k d_score_k σ_k, summed over the batch
    """
    size, sigmoid = v.shape[0], _sigmoid(keys, query)
    slope = sigmoid - sigmoid * sigmoid
    if size < _SMALL_SIZE:
        d_sums = d_scores * slope
        d_keys, d_query = d_sums * ops.expand_dims(v, -1), ops.transpose(ops.sum(d_sums, -1) * v)
        d_v = ops.matmul(ops.reshape(sigmoid, (size, -1)), ops.reshape(d_scores, (-1, 1)))
        return Keys(d_keys), d_query, d_v
    (items, batch, _), d_scores, v = ops.shape(sigmoid), ops.transpose(d_scores), ops.transpose(v)
    d_sums = ops.expand_dims(d_scores, -1) * slope
    total = ops.matmul(ops.ones((1, items), v.dtype), ops.reshape(d_sums, (items, batch * size)))
    d_v = ops.matmul(ops.reshape(d_scores, (1, -1)), ops.reshape(sigmoid, (-1, size)))
    return Keys(d_sums * v), ops.reshape(total, (batch, size)) * v, ops.transpose(d_v)


def _sigmoid(keys: Keys, query: Tensor) -> Tensor:
    """`1 / (1 + exp(-key) exp(-query))` takes an exponential for each query, not for each pair."""
    if query.shape[1] < _SMALL_SIZE:
        query = ops.expand_dims(ops.transpose(query), -1)
    if keys.exponentials is None:
        return ops.sigmoid(keys.values + query)
    # Outside the `cond`, because XLA runs a branch on one core.
    factored = ops.reciprocal(1 + keys.exponentials * _exp_of_minus(query))
    return ops.cond(keys.are_small, lambda: factored, lambda: ops.sigmoid(keys.values + query))


def _exp_of_minus(x: Tensor) -> Tensor:
    return ops.exp(-ops.clip(x, -_MAX_EXPONENT, _MAX_EXPONENT))
