"""Names and small tools for tensors of any backend."""

from typing import Any, TypeAlias

import keras
from keras import ops

Tensor: TypeAlias = Any
Shape: TypeAlias = tuple[int | None, ...]
# A tensor, or lists and tuples of them to any depth.
Nest: TypeAlias = Any


def swap_axes(x: Tensor) -> Tensor:
    """Swap the first two axes, as from `(batch, time, features)` to `(time, batch, features)`."""
    return ops.transpose(x, (1, 0, *range(2, len(x.shape))))


def zero_padding(x: Tensor, mask: Tensor | None) -> Tensor:
    """Zero the padded steps of `(batch, time, features)`, even if they hold NaN."""
    if mask is None:
        return x
    return ops.where(ops.expand_dims(mask, -1), x, ops.zeros_like(x))


def full_precision(dtype: Any) -> str:
    """The type for sums and softmaxes: `dtype`, but at least float32."""
    return "float64" if keras.backend.standardize_dtype(dtype) == "float64" else "float32"


def softmax(scores: Tensor, offsets: Tensor | None = None) -> Tensor:
    """The softmax of `scores + offsets` over the last axis, computed in at least float32."""
    logits = ops.cast(scores, full_precision(scores.dtype))
    if offsets is not None:
        logits = logits + offsets
    # `ops.softmax` warns of a single score, but one driver or one step is no mistake here.
    weights = 1 + 0 * logits if logits.shape[-1] == 1 else ops.softmax(logits)
    return ops.cast(weights, scores.dtype)
