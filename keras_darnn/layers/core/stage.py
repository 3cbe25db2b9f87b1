"""What the two attention stages have in common."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
from keras import ops

from keras_darnn._validation import check_size
from keras_darnn.layers.core.base import RecurrentLayer
from keras_darnn.layers.core.recurrence import Weights
from keras_darnn.layers.core.scoring import Scorer
from keras_darnn.layers.core.shapes import check_initial_state
from keras_darnn.layers.core.tensors import Tensor


class Dropout(NamedTuple):
    """Factors that hide some features and units. Each is the same at every step, or `None`."""

    features: Tensor | None  # (batch, 1, features)
    recurrent: Tensor | None  # (batch, units)

    def drop_features(self, x: Tensor) -> Tensor:
        return x if self.features is None else x * self.features


class Stage(RecurrentLayer):
    """An LSTM cell that attends to a set of candidates before each step."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = check_size("units", units)
        self.cell = keras.layers.LSTMCell(
            self.units,
            unit_forget_bias=self.unit_forget_bias,
            **self.weight_options("kernel", "recurrent", "bias"),
            **self.sublayer_options("lstm_cell"),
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

    def read(self, variable: keras.Variable) -> Tensor:
        return ops.cast(variable.value, self.compute_dtype)

    def recurrence_weights(self) -> Weights:
        kernel = ops.concatenate(
            [self.read(self.cell.kernel), self.read(self.cell.recurrent_kernel)]
        )
        if self.scoring == "none":
            return Weights(kernel, self.read(self.cell.bias), None)
        W = self.read(self.W) if self.scoring == "additive" else None
        U = self.read(self.U) if self.scoring != "linear" else None
        return Weights(kernel, self.read(self.cell.bias), Scorer(W, U, self.read(self.v)))

    def draw_dropout(self, batch_size: Any, features: int, training: bool) -> Dropout:
        def draw(shape: tuple, rate: float) -> Tensor | None:
            if not (training and rate):
                return None
            ones = ops.ones(shape, self.compute_dtype)
            return keras.random.dropout(ones, rate, seed=self.seed_generator)

        return Dropout(
            features=draw((batch_size, 1, features), self.dropout),
            recurrent=draw((batch_size, self.units), self.recurrent_dropout),
        )

    def get_initial_state(self, batch_size: Any) -> list[Tensor]:
        """Zeros for `h` and `s`, as from an LSTM."""
        return self.cell.get_initial_state(batch_size)

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        """Report a wrong `initial_state` when a model is put together, not when it first runs."""
        check_initial_state(kwargs.get("initial_state"), self.units)
        return super().compute_output_spec(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units}


def first_states(given: Sequence[Tensor] | None, x: Tensor, weights: Weights) -> Sequence[Tensor]:
    """The `h` and `s` from which the batch `x` starts: those given, or zeros."""
    if given is not None:
        return given
    units = weights.bias.shape[0] // 4
    return [ops.zeros((ops.shape(x)[0], units), x.dtype) for _ in range(2)]
