"""The first stage: an encoder that chooses among the driving series."""

import math
from typing import Any

import keras
from keras import ops

from keras_darnn.layers.loop import Shape, Tensor
from keras_darnn.layers.recurrence import Feed
from keras_darnn.layers.scoring import full_precision
from keras_darnn.layers.shapes import check_sequence
from keras_darnn.layers.stage import Stage, swap_time, zero_padding

# Adam moves a weight by about the learning rate per step, too slowly for a logit.
_DRIVER_BIAS_GAIN = 10.0


@keras.saving.register_keras_serializable(package="keras_darnn")
class InputAttention(Stage):
    """The DA-RNN encoder: an LSTM that reweighs its input series at every step.

    With `x^k` the whole window of driver `k`, for `t = 1..T`:

        (8)  e_t^k = v_e · tanh(W_e [h_{t-1}; s_{t-1}] + U_e x^k)
        (9)  α_t = softmax over k of e_t
        (10) x̃_t = α_t ⊙ x_t
        (11) h_t, s_t = LSTM(x̃_t, h_{t-1}, s_{t-1})

    Every state depends on the whole window, so the layer is not causal within it.

    Args:
        units: Size `m` of the states.
        scoring: `"additive"` (the paper), `"concat"`, `"linear"` or `"none"`.
        return_sequences: Whether to return every state, or only the last.
        return_state: Whether to return the last `h` and `s` too.
        return_attention: Whether to return `α` too, as the last output.
        driver_bias: Whether to add a learned bias per driver to (8). Without it, drivers can be
            told apart only by the shape of their windows.
        rescale: Whether to multiply (10) by `√n`, so that many drivers do not fade the input.
        dropout: Fraction of the drivers hidden from the LSTM during training.
        recurrent_dropout: Fraction of `h` hidden from the LSTM during training.
        unroll: Whether to write the loop out step by step, as TFLite needs.
        **kwargs: `seed`, `unit_forget_bias`, and the initializers, regularizers and constraints
            of `keras.layers.LSTM`. The `kernel_` ones also govern the attention's weights.

    Input shape:
        `(batch, T, n)`, with `T` fixed, and optionally a mask `(batch, T)`.

    Output shape:
        States `(batch, T, units)` or `(batch, units)`; then `h` and `s`, `(batch, units)` each;
        then attention `(batch, T, n)`.

    Example:
        >>> layer = InputAttention(32, return_attention=True)
        >>> states, attention = layer(keras.random.normal((4, 10, 6)))
        >>> tuple(states.shape), tuple(attention.shape)
        ((4, 10, 32), (4, 10, 6))
    """

    def __init__(
        self,
        units: int,
        *,
        scoring: str = "additive",
        return_sequences: bool = True,
        return_state: bool = False,
        return_attention: bool = False,
        driver_bias: bool = False,
        rescale: bool = False,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        unroll: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            units,
            scoring=scoring,
            return_attention=return_attention,
            dropout=dropout,
            recurrent_dropout=recurrent_dropout,
            unroll=unroll,
            **kwargs,
        )
        if scoring == "none" and (driver_bias or rescale):
            raise ValueError(
                "`driver_bias` and `rescale` adjust the input attention, so they expect a scoring "
                "that has one. Received: scoring='none'"
            )
        self.return_sequences = return_sequences
        self.return_state = return_state
        self.driver_bias = driver_bias
        self.rescale = rescale

    def build(self, input_shape: Any) -> None:
        check_sequence("InputAttention", "drivers", input_shape)
        _, window, n_drivers = input_shape
        if window is None:
            raise ValueError(
                "InputAttention needs a fixed number of time steps, because it scores each "
                f"driver's whole window. Received input shape {tuple(input_shape)}. "
                "Pad the sequences to one length and pass a mask."
            )
        self.drivers_shape = (None, window, n_drivers)
        self.build_stage(candidate_width=window, cell_features=n_drivers)
        if self.driver_bias:
            self.bias = self.new_weight("driver_bias", (n_drivers,), role="bias")

    def call(self, drivers: Tensor, mask: Tensor | None = None, training: bool = False) -> Any:
        check_sequence("InputAttention", "drivers", tuple(drivers.shape), self.drivers_shape)
        drivers = zero_padding(drivers, mask)
        inputs = self.drop_features(drivers, training)
        if self.rescale:
            inputs *= math.sqrt(self.drivers_shape[2])

        if self.scoring == "none":
            attention = ops.ones_like(drivers[:, 0])
        else:
            attention = self.score(swap_time(drivers), self._offsets())
        steps = self.run(attention, Feed(swap_time(inputs)), mask, training)

        h, s = steps["h"][-1], steps["s"][-1]
        states = swap_time(steps["h"]) if self.return_sequences else h
        return self._select(states, h, s, zero_padding(swap_time(steps["attention"]), mask))

    def _offsets(self) -> Tensor | float:
        if not self.driver_bias:
            return 0.0
        return _DRIVER_BIAS_GAIN * ops.cast(self.bias, full_precision(self.compute_dtype))

    def _select(self, states: Any, h: Any, s: Any, attention: Any) -> Any:
        """Pick the outputs that were asked for, or their shapes or masks."""
        extras = [h, s] * bool(self.return_state) + [attention] * bool(self.return_attention)
        return (states, *extras) if extras else states

    def compute_output_shape(self, input_shape: Shape) -> Any:
        check_sequence("InputAttention", "drivers", input_shape)
        batch, window, _ = input_shape
        state = (batch, self.units)
        states = (batch, window, self.units) if self.return_sequences else state
        return self._select(states, state, state, tuple(input_shape))

    def compute_mask(self, inputs: Tensor, mask: Tensor | None = None) -> Any:
        return self._select(mask if self.return_sequences else None, None, None, mask)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "return_sequences": self.return_sequences,
            "return_state": self.return_state,
            "driver_bias": self.driver_bias,
            "rescale": self.rescale,
        }
