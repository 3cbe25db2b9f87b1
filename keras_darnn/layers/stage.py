"""What the two attention stages have in common."""

from typing import Any

import keras
from keras import ops

from keras_darnn._validation import check_size
from keras_darnn.layers.backward import attach_backward
from keras_darnn.layers.loop import Tensor
from keras_darnn.layers.options import RecurrentLayer
from keras_darnn.layers.recurrence import Feed, Masks, recur
from keras_darnn.layers.scoring import Scorer, full_precision, project, softmax


class Stage(RecurrentLayer):
    """An LSTM cell that attends to a set of candidates before each step."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = check_size("units", units)
        # Dropout is applied here, not by the cell, whose cached masks would leak out of the loop.
        self.cell = keras.layers.LSTMCell(
            self.units,
            unit_forget_bias=self.unit_forget_bias,
            **self.weight_options("kernel", "recurrent", "bias"),
            dtype=self.dtype_policy,
            name="lstm_cell",
        )
        if self.dropout or self.recurrent_dropout:
            self.seed_generator = keras.random.SeedGenerator(self.seed)

    def build_stage(self, candidate_width: int, cell_features: int) -> None:
        self.cell.build((None, cell_features))
        if self.scoring == "additive":
            self.W = self.new_weight("W", (2 * self.units, candidate_width))
        if self.scoring in ("additive", "concat"):
            self.U = self.new_weight("U", (candidate_width, candidate_width))
        if self.scoring != "none":
            self.v = self.new_weight("v", (candidate_width, 1))

    def score(self, candidates: Tensor, offsets: Tensor | float) -> Scorer | Tensor:
        """Prepare attention over `candidates`, shaped `(width, batch, candidates)`.

        Under "concat" and "linear" the state adds the same to every score and cancels in the
        softmax. It needs no weights, and this returns the attention of all steps.
        """
        offsets = ops.zeros_like(candidates[0], full_precision(self.compute_dtype)) + offsets
        v = ops.reshape(self.v, (-1,))
        if self.scoring == "linear":
            return softmax(project(v, candidates), offsets)
        keys = project(self.U, candidates)
        if self.scoring == "concat":
            return softmax(project(v, ops.tanh(keys)), offsets)
        return Scorer(ops.cast(self.W.value, self.compute_dtype), v, keys, offsets)

    def run(
        self, attention: Scorer | Tensor, feed: Feed, mask: Tensor | None, training: bool
    ) -> dict[str, Tensor]:
        """Return every step's `h`, `s` and `attention`, time first."""
        recurrent = None
        if training and self.recurrent_dropout:
            ones = ops.ones((ops.shape(feed.inputs)[1], self.units), self.compute_dtype)
            recurrent = keras.random.dropout(ones, self.recurrent_dropout, seed=self.seed_generator)
        real = None if mask is None else ops.expand_dims(ops.transpose(mask), -1)
        masks = Masks(real, recurrent)

        steps = recur(self.cell, attention, feed, masks, self.unroll)
        if training and not self.unroll and isinstance(attention, Scorer):
            return attach_backward(steps, self.cell, attention, feed, masks)
        return steps

    def drop_features(self, x: Tensor, training: bool) -> Tensor:
        """Apply `dropout` to `(batch, time, features)`, with one mask for all steps."""
        if not (training and self.dropout):
            return x
        ones = ops.ones_like(x[:, :1])
        return x * keras.random.dropout(ones, self.dropout, seed=self.seed_generator)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units}


def zero_padding(x: Tensor, mask: Tensor | None) -> Tensor:
    """Zero the padded steps of `(batch, time, features)`, even if they hold NaN."""
    return x if mask is None else ops.where(ops.expand_dims(mask, -1), x, ops.zeros_like(x))


def swap_time(x: Tensor) -> Tensor:
    """Turn `(batch, time, features)` into `(time, batch, features)`, or back."""
    return ops.transpose(x, (1, 0, 2))
