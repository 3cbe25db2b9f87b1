"""How both stages weigh their candidates: equations 8 and 9, and 12 and 13.

A candidate is a driver's whole window in the first stage, and an encoder state in the second.
Its length is called `width`, and their number `count`.
"""

from typing import NamedTuple

from keras import ops

from keras_darnn.layers.core.layouts import WidthFirst, WidthLast, layout_for
from keras_darnn.layers.core.tensors import Tensor, times_matrix

SCORINGS = ("additive", "concat", "linear", "none")


class Scorer(NamedTuple):
    """The weights of the paper's additive score, `v · tanh(W [h; s] + U candidate)`.

    Under "concat" scoring `W` is `None`, and under "linear" `U` too. There the state adds the same
    to every score, which cancels in the softmax, so all steps have one `fixed_attention`.
    """

    W: Tensor  # (2 * units, width)
    U: Tensor  # (width, width)
    v: Tensor  # (width, 1)

    @property
    def reads_state(self) -> bool:
        return self.W is not None

    def fixed_attention(self, candidates: Tensor, offsets: Tensor) -> Tensor:
        """From `(batch, count, width)` to `(batch, count)`."""
        if self.U is not None:
            candidates = ops.tanh(times_matrix(candidates, self.U))
        return softmax(ops.squeeze(times_matrix(candidates, self.v), -1), offsets)

    @property
    def layout(self) -> WidthFirst | WidthLast:
        return layout_for(width=self.v.shape[0])

    def keys(self, candidates: Tensor) -> Tensor:
        """`U candidate`, which no step changes, in the order of `layout`."""
        return self.layout.arrange(times_matrix(candidates, self.U))

    def query(self, h: Tensor, s: Tensor) -> Tensor:
        """`W [h; s]`, as `(batch, width)`."""
        units = h.shape[1]
        return ops.matmul(h, self.W[:units]) + ops.matmul(s, self.W[units:])

    def activations(self, keys: Tensor, query: Tensor) -> Tensor:
        return ops.tanh(keys + self.layout.for_each_candidate(query))

    def scores(self, keys: Tensor, query: Tensor) -> Tensor:
        """Equations 8 and 12, as `(batch, count)`."""
        return self.layout.weigh_width(self.activations(keys, query), self.v)


def softmax(scores: Tensor, offsets: Tensor) -> Tensor:
    """Equations 9 and 13, taken in the type of `offsets`, which are added to the scores."""
    logits = ops.cast(scores, offsets.dtype) + offsets
    # Written out, because `ops.softmax` warns of a single candidate, which is no mistake here.
    powers = ops.exp(logits - ops.stop_gradient(ops.max(logits, axis=-1, keepdims=True)))
    return ops.cast(powers / ops.sum(powers, axis=-1, keepdims=True), scores.dtype)
