"""The first stage: an encoder that chooses among the driving series."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops, tree

from keras_darnn.layers.recording import record
from keras_darnn.layers.stage import Scorer, Stage, States
from keras_darnn.layers.tensors import (
    Shape,
    Tensor,
    check_fixed_length,
    check_mask,
    check_sequence,
    full_precision,
    shapes_of,
    softmax,
    with_known_length,
    zero_masked_steps,
)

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

    Every state depends on the whole window, later rows included. So do not train the layer on a
    label at each step.

    Args:
        units: Size `m` of the states.
        cell: A recurrent cell to step in place of the `LSTMCell`, such as a `GRUCell`. It sets
            `units`, and its states take the place of `[h; s]`.
        scoring: `"additive"` (the paper), `"concat"`, `"linear"` or `"none"`.
        return_sequences: Whether to return every state, or only the last.
        return_state: Whether to return the last `h` and `s` too.
        return_attention: Whether to return `α` too, as the last output.
        driver_bias: Whether to add a learned bias per driver to (8). Without it, drivers can be
            told apart only by the shape of their windows.
        rescale: Whether to multiply (10) by `√n`, so that many drivers do not shrink the input.
        go_backwards: Whether to read the window from its end. The outputs are in that order too.
        zero_output_for_mask: Whether a padded step gives zeros, instead of the state before it.
        dropout: Fraction of the drivers hidden from the LSTM during training.
        recurrent_dropout: Fraction of `h` hidden from the LSTM during training.
        unroll: Whether to write the loop out step by step, as TFLite needs.
        **kwargs: As in `keras.layers.LSTM`: `activation`, `recurrent_activation`, `use_bias`,
            `implementation`, `unit_forget_bias`, `seed`, and the initializers, regularizers and
            constraints. The `kernel_` ones also govern the attention's weights.

    Call arguments:
        drivers: Shaped `(batch, T, n)`, with `T` fixed.
        mask: Shaped `(batch, T)`, and false where a step is padding.
        training: Whether dropout applies.
        initial_state: `[h, s]`, each `(batch, units)`, to start from instead of zeros.

    Output shape:
        States `(batch, T, units)` or `(batch, units)`; then `h` and `s`, `(batch, units)` each;
        then attention `(batch, T, n)`.

    Example:
        >>> layer = InputAttention(32, return_attention=True)
        >>> states, attention = layer(keras.random.normal((4, 10, 6)))
        >>> tuple(states.shape), tuple(attention.shape)
        ((4, 10, 32), (4, 10, 6))

    Reference:
        Qin et al., 2017, https://arxiv.org/abs/1704.02971
    """

    score_gain = 1.0  # a factor on (8), which `DARNNPlus` lowers

    def __init__(
        self,
        units: int | None = None,
        *,
        cell: Any = None,
        scoring: str = "additive",
        return_sequences: bool = True,
        return_state: bool = False,
        return_attention: bool = False,
        driver_bias: bool = False,
        rescale: bool = False,
        go_backwards: bool = False,
        zero_output_for_mask: bool = False,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        unroll: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            units,
            cell,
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
        self.go_backwards = go_backwards
        self.zero_output_for_mask = zero_output_for_mask

    def build(self, input_shape: Any) -> None:
        check_sequence(type(self).__name__, "drivers", input_shape)
        check_fixed_length(type(self).__name__, input_shape)
        _, window, n_drivers = input_shape
        self.drivers_shape = (None, window, n_drivers)
        self.build_stage(attended_size=window, cell_features=n_drivers)
        if self.driver_bias:
            self.bias = self.new_weight("driver_bias", (n_drivers,), role="bias")

    def call(
        self,
        drivers: Tensor,
        mask: Tensor | None = None,
        training: bool = False,
        *,
        initial_state: Sequence[Tensor] | None = None,
        drivers_mask: Tensor | None = None,
    ) -> Any:
        # Beside an `initial_state`, Keras hands the drivers' own mask over as `drivers_mask`.
        drivers, mask = self._prepare(drivers, drivers_mask if mask is None else mask)
        n = drivers.shape[2]
        x = self.drop_features(drivers, training)
        if self.rescale:
            x = x * math.sqrt(n)
        states = self.first_states(initial_state, drivers)
        drop = self.state_dropper(states, training)
        score, bias = self._scorer(drivers, training), self._scaled_driver_bias()

        def step(states: States, x_t: Tensor) -> tuple[Tensor, States, Tensor]:
            alpha = ops.ones_like(x_t) if score is None else softmax(score(states), bias)  # (9)
            h, states = self.cell(alpha * x_t, drop(states), training=training)  # (10), (11)
            return h, states, alpha

        h, states, alpha = self.loop(
            step, states, x, mask, training, attention_size=n, return_sequences=True
        )
        if self.zero_output_for_mask:
            h = zero_masked_steps(h, mask)
        output = h if self.return_sequences else h[:, -1]
        alpha = zero_masked_steps(alpha, mask)
        record(self, series=drivers, alpha=alpha, mask=mask)
        return self._select(output, tree.flatten(states), alpha)

    def _scorer(self, drivers: Tensor, training: bool) -> Scorer | None:
        """Return the function from the states to each driver's score, `(batch, n)`, or `None`."""
        if self.scoring == "none":
            return None
        windows = ops.transpose(drivers, (0, 2, 1))  # every x^k: (batch, n, T)
        v = self.score_gain * self.read(self.v)
        if self.scoring != "additive":
            return self.fixed_scorer(windows, v)
        W, U = self.read(self.W), self.read(self.U)
        if faster := self.fast_scorer(windows, W, U, v, training=training):
            return faster
        keys = ops.matmul(windows, U)

        def score(states: States) -> Tensor:
            query = ops.matmul(ops.concatenate(tree.flatten(states), axis=-1), W)
            return ops.squeeze(ops.matmul(ops.tanh(keys + query[:, None]), v), -1)  # (8)

        return score

    def _scaled_driver_bias(self) -> Tensor | None:
        if not self.driver_bias:
            return None
        return _DRIVER_BIAS_GAIN * ops.cast(self.bias.value, full_precision(self.compute_dtype))

    def _prepare(self, drivers: Tensor, mask: Any) -> tuple[Tensor, Tensor | None]:
        """Check the drivers and the mask, put them in reading order, and zero the padding."""
        check_sequence(type(self).__name__, "drivers", shapes_of(drivers), self.drivers_shape)
        drivers = with_known_length(ops.cast(drivers, self.compute_dtype), self.drivers_shape[1])
        mask = self._in_reading_order(check_mask(type(self).__name__, mask, drivers))
        return zero_masked_steps(self._in_reading_order(drivers), mask), mask

    def _in_reading_order(self, sequence: Tensor | None) -> Tensor | None:
        if sequence is None or not self.go_backwards:
            return sequence
        return ops.flip(sequence, axis=1)

    def _select(self, output: Any, states: list[Any], attention: Any) -> Any:
        """Pick the outputs that were asked for, or their shapes or masks."""
        extras = list(states) if self.return_state else []
        if self.return_attention:
            extras.append(attention)
        return (output, *extras) if extras else output

    def compute_output_shape(self, input_shape: Shape) -> Any:
        check_sequence(type(self).__name__, "drivers", input_shape)
        batch, window, _ = input_shape
        output = (batch, window, self.units) if self.return_sequences else (batch, self.units)
        states = [(batch, size) for size in self.state_sizes]
        return self._select(output, states, tuple(input_shape))

    def compute_mask(self, inputs: Tensor, mask: Tensor | None = None) -> Any:
        mask = self._in_reading_order(mask)
        no_masks = [None] * len(self.state_sizes)
        return self._select(mask if self.return_sequences else None, no_masks, mask)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "return_sequences": self.return_sequences,
            "return_state": self.return_state,
            "driver_bias": self.driver_bias,
            "rescale": self.rescale,
            "go_backwards": self.go_backwards,
            "zero_output_for_mask": self.zero_output_for_mask,
        }
