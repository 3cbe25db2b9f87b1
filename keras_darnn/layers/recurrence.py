"""The recurrence that both stages share: attend, feed the LSTM cell, repeat."""

from typing import NamedTuple

import keras
from keras import ops

from keras_darnn.layers.loop import Tensor, scan
from keras_darnn.layers.scoring import Scorer


class Feed(NamedTuple):
    """How attention enters the cell's input.

    The encoder has no `values`: its attention scales the inputs (10). The decoder's attention
    averages the `values`, `w̃ · h_i`, and adds them to the inputs, `w̃ · y + b̃` (14, 15).
    """

    inputs: Tensor  # (steps, batch, features)
    values: Tensor | None = None  # (batch, features, candidates)

    def cell_input(self, x: Tensor, attention: Tensor) -> Tensor:
        if self.values is None:
            return attention * x
        # Attention sums to one, so `x` can go inside the average. Added after it, `x` keeps XLA
        # from vectorizing the cell.
        values = self.values + ops.expand_dims(x, -1)
        return ops.squeeze(ops.matmul(values, ops.expand_dims(attention, -1)), -1)


class Masks(NamedTuple):
    steps: Tensor | None  # (steps, batch, 1): false where a step is padding
    recurrent: Tensor | None  # (batch, units): dropout on h, the same at every step

    def drop(self, h: Tensor) -> Tensor:
        return h if self.recurrent is None else h * self.recurrent


def recur(
    cell: keras.layers.LSTMCell, attention: Scorer | Tensor, feed: Feed, masks: Masks, unroll: bool
) -> dict[str, Tensor]:
    """Step `cell` from zero states, and return what every step computed, time first.

    `attention` is a `Scorer`, or the weights themselves if they are the same at every step.
    """

    def step(state: tuple[Tensor, Tensor], now: dict[str, Tensor]) -> tuple[tuple, dict]:
        h, s = state
        if isinstance(attention, Scorer):
            query = attention.query(h, s)
            record = {"query": query, "attention": attention.attention(query)}
        else:
            record = {"attention": attention}
        x = feed.cell_input(now["x"], record["attention"])
        _, (new_h, new_s) = cell(x, [masks.drop(h), s])  # (11), (16)
        if "real" in now:
            new_h, new_s = ops.where(now["real"], new_h, h), ops.where(now["real"], new_s, s)
        return (new_h, new_s), {**record, "x": x, "h": new_h, "s": new_s}

    zeros = ops.zeros((ops.shape(feed.inputs)[1], cell.units), cell.compute_dtype)
    inputs = {"x": feed.inputs} | ({} if masks.steps is None else {"real": masks.steps})
    return scan(step, (zeros, zeros), inputs, unroll=unroll)[1]
