"""The paper's network with a few additions, for a fixed window and a known target."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn._validation import check_size
from keras_darnn.layers.darnn_layer import Columns, DARNNLayer
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.tensors import Tensor, check_sequence, zero_masked_steps

_FIXED_OPTIONS = {"driver_bias": True, "rescale": True, "encoder_skip": True}
_NOT_ARGUMENTS = {*_FIXED_OPTIONS, "encoder_units", "decoder_units"}


@keras.saving.register_keras_serializable(package="keras_darnn")
class DARNNPlusEncoder(InputAttention):
    """The `InputAttention` of `DARNNPlus`."""

    # Unscaled, the scores overfit before the biases have selected the drivers.
    score_gain = 0.1


@keras.saving.register_keras_serializable(package="keras_darnn")
class DARNNPlus(DARNNLayer):
    """A `DARNNLayer` with a few additions. In place of an `LSTM`, use `CausalDARNN`.

    In the paper, the target's past reaches the output only through one number per step, and the
    input attention cannot tell one driver from another. Here:

    - The encoder reads every column of a table, the targets too.
    - Each driver has a learned bias in the input attention, as with `driver_bias` and `rescale`,
      and the scores of equation 8 are multiplied by 0.1.
    - The decoder's `[d; c]` is multiplied by learned gates `g`. They start at zero, so the decoder
      has no effect until training gives it one.
    - The output also reads the encoder's last state `h` and the flattened history `y`:

          W [g ⊙ [d; c]; h; y] + b + (A h) ⊙ (B y)

      That is an autoregression whose coefficients depend on the state. Being linear in `y`, it
      can extrapolate beyond the training range.

    Args:
        units: Size of the encoder's and the decoder's states, and of the output: 64, or that of
            the `cell`.
        target_columns: For a single input table, the positions of the columns that are the
            target's history. With `None` and no second input, there is no `y`.
        return_attention: Whether to return both attention maps too.
        **kwargs: As in `DARNNLayer`, such as `cell`, `activation` or `dropout`.

    Call arguments:
        As in `DARNNLayer`. A history must have a fixed number of steps.

    Output shape:
        `(batch, units)`; then input attention `(batch, T, n)`, where `n` counts all the columns of
        a table, and temporal attention `(batch, S + 1, T)`.

    Example:
        >>> model = keras.Sequential(
        ...     [keras.Input((10, 6)), DARNNPlus(64, target_columns=[0]), keras.layers.Dense(1)]
        ... )
        >>> model.output_shape
        (None, 1)
    """

    encoder_class = DARNNPlusEncoder

    def __init__(
        self,
        units: int | None = None,
        *,
        target_columns: Sequence[int] | None = None,
        return_attention: bool = False,
        **kwargs: Any,
    ) -> None:
        owner = type(self).__name__
        if fixed := sorted(_NOT_ARGUMENTS & kwargs.keys()):
            raise ValueError(f"{owner} sets {fixed} itself. To choose them, use DARNNLayer.")
        if (kwargs.get("input_scoring") or kwargs.get("scoring")) == "none":
            raise ValueError(
                f"{owner} needs its input attention, so its scoring cannot be 'none'. "
                "DARNNLayer can do without."
            )
        units = None if units is None else check_size("units", units)
        options: dict[str, Any] = _FIXED_OPTIONS | kwargs
        super().__init__(
            units,
            units,
            target_columns=target_columns,
            return_attention=return_attention,
            **options,
        )
        self.units = self.decoder_units

    def build_output(self, summary_width: int, history_shape: Any) -> None:
        decoded = self.decoder.units + self.encoder.units
        self.gates = self.add_weight(name="gates", shape=(decoded,), initializer="zeros")
        self.history_shape = history_shape
        if history_shape is None:
            self.projection.build((None, summary_width))
            return
        _, steps, n_targets = history_shape
        if steps is None:
            raise ValueError(
                f"{type(self).__name__} needs a fixed number of time steps in the history, because "
                f"each has its own coefficients. Received shape {history_shape}. Pad it, and pass "
                "a mask."
            )
        self.projection.build((None, summary_width + steps * n_targets))
        self.A = self.new_weight("A", (self.encoder.units, self.units))
        self.B = self.new_weight("B", (steps * n_targets, self.units))

    def split_columns(self, count: int) -> Columns:
        return super().split_columns(count)._replace(drivers=tuple(range(count)))

    def project(self, summary: Tensor, h_T: Tensor, history: Tensor | None, mask: Any) -> Tensor:
        if history is None:
            return self.projection(ops.concatenate([self.gates * summary, h_T], axis=-1))
        check_sequence(type(self).__name__, "history", history.shape, self.history_shape)
        history = zero_masked_steps(ops.cast(history, self.compute_dtype), mask)
        y = ops.reshape(history, (-1, self.B.shape[0]))
        linear = self.projection(ops.concatenate([self.gates * summary, h_T, y], axis=-1))
        return linear + ops.matmul(h_T, self.A) * ops.matmul(y, self.B)

    def get_config(self) -> dict[str, Any]:
        # A pair of cells may differ in size.
        units = self.units if self.encoder_units == self.units else None
        config = super().get_config() | {"units": units}
        return {name: value for name, value in config.items() if name not in _NOT_ARGUMENTS}
