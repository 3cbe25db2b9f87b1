"""How both stages weigh their candidates: equations 8 and 9, and 12 and 13.

A candidate is a driver's whole window in the first stage, and an encoder state in the second.
"""

from typing import NamedTuple

import keras
from keras import ops

from keras_darnn.layers.loop import Tensor

SCORINGS = ("additive", "concat", "linear", "none")


class Scorer(NamedTuple):
    """The terms of `v · tanh(W [h; s] + U x) + offsets` that no step changes."""

    W: Tensor  # (2 * units, width)
    v: Tensor  # (width,)
    keys: Tensor  # U x for every candidate x: (width, batch, candidates)
    offsets: Tensor  # (batch, candidates), in the softmax's type

    def query(self, h: Tensor, s: Tensor) -> Tensor:
        return ops.matmul(ops.concatenate([h, s], axis=-1), self.W)

    def activations(self, query: Tensor) -> Tensor:
        return ops.tanh(self.keys + ops.expand_dims(ops.transpose(query), -1))

    def attention(self, query: Tensor) -> Tensor:
        scores = project(self.v, self.activations(query))  # (8), (12)
        return softmax(scores, self.offsets)  # (9), (13)


def project(kernel: Tensor, x: Tensor) -> Tensor:
    """Contract the first axes of `kernel` and of `x`, shaped `(width, batch, candidates)`.

    With `width` in front this is one wide matrix product, however narrow the scores are.
    """
    width, batch, candidates = ops.shape(x)
    rows = ops.transpose(ops.reshape(kernel, (width, -1)))
    product = ops.matmul(rows, ops.reshape(x, (width, -1)))
    return ops.reshape(product, (*kernel.shape[1:], batch, candidates))


def softmax(scores: Tensor, offsets: Tensor) -> Tensor:
    """A softmax over candidates, taken in at least float32."""
    logits = ops.cast(scores, offsets.dtype) + offsets
    if logits.shape[-1] == 1:  # Keras warns of a softmax over one candidate, but it is no mistake
        weights = ops.exp(logits - ops.max(logits, axis=-1, keepdims=True))
    else:
        weights = ops.softmax(logits, axis=-1)
    return ops.cast(weights, scores.dtype)


def full_precision(dtype: str) -> str:
    return "float64" if keras.backend.standardize_dtype(dtype) == "float64" else "float32"
