"""The second stage: a decoder that chooses among the encoder's states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import keras
from keras import ops

from keras_darnn.layers.core.recurrence import Inputs, Masks, Recur, Weights
from keras_darnn.layers.core.scoring import softmax
from keras_darnn.layers.core.shapes import (
    check_initial_state,
    check_mask,
    check_sequence,
    shapes_of,
    split_pair,
    unpack,
)
from keras_darnn.layers.core.stage import Dropout, Stage, first_states
from keras_darnn.layers.core.tensors import Tensor, full_precision, times_matrix, zero_padding

# Finite, so that a fully padded row has a softmax too.
_PADDING_OFFSET = -1e9


class DecoderWeights(NamedTuple):
    recurrence: Weights
    w_tilde: Tensor
    b_tilde: Tensor


class DecoderInputs(NamedTuple):
    states: Tensor
    history: Tensor | None
    initial_state: tuple[Tensor, Tensor] | None


class DecoderMasks(NamedTuple):
    real_states: Tensor | None
    real_history: Tensor | None
    dropout: Dropout


@dataclass(frozen=True)
class Decoder:
    """The equations of `TemporalAttention`. It returns the output and the attention."""

    return_attention: bool

    def __call__(
        self, weights: DecoderWeights, inputs: DecoderInputs, masks: DecoderMasks, recur: Recur
    ) -> tuple[Tensor, Tensor | None]:
        states = masks.dropout.drop_features(zero_padding(inputs.states, masks.real_states))
        offsets = _offsets(states, masks.real_states)

        # (15) is linear, so w̃ is applied to y and to every h_i before the loop.
        m = states.shape[2]
        values = times_matrix(states, weights.w_tilde[-m:])
        if inputs.history is None:
            x, real_history = _blank_history(states, masks.real_states)
        else:
            real_history = masks.real_history
            x = times_matrix(zero_padding(inputs.history, real_history), weights.w_tilde[:-m])
        x, real = _add_idle_step(x + weights.b_tilde, real_history)

        cell, scorer = weights.recurrence, weights.recurrence.scorer
        d, s = first_states(inputs.initial_state, x, cell)
        step_masks = Masks(real, masks.dropout.recurrent)
        if scorer is not None and scorer.reads_state:  # (12) to (16)
            values = ops.transpose(values, (0, 2, 1))
            _, d, _, beta = recur(cell, Inputs(x, d, s, states, offsets, values), step_masks)
        else:
            attend = _last_real_state if scorer is None else scorer.fixed_attention
            beta = ops.expand_dims(attend(states, offsets), 1)
            x = x + ops.matmul(beta, values)
            _, d, _, _ = recur(cell.without_scorer(), Inputs(x, d, s), step_masks)
            beta = beta * ops.ones_like(x[:, :, :1])

        context = ops.sum(ops.expand_dims(beta[:, -1], -1) * states, axis=1)  # (14)
        output = ops.concatenate([d, context], axis=-1)
        if not self.return_attention:
            return output, None
        if real_history is not None:
            beta = ops.concatenate([zero_padding(beta[:, :-1], real_history), beta[:, -1:]], axis=1)
        if masks.real_states is not None:
            beta = beta * ops.cast(ops.expand_dims(masks.real_states, 1), beta.dtype)
        return output, beta


def _offsets(states: Tensor, mask: Tensor | None) -> Tensor:
    """What is added to each state's score, to keep the attention off padding: `(batch, T)`."""
    dtype = full_precision(states.dtype)
    if mask is None:
        return ops.zeros(ops.shape(states)[:2], dtype)
    return (1 - ops.cast(mask, dtype)) * _PADDING_OFFSET


def _last_real_state(states: Tensor, offsets: Tensor) -> Tensor:
    """Attention by scores that rise so steeply that the last real state takes all the weight."""
    real = ops.cast(ops.equal(offsets, 0), offsets.dtype)
    rising = real * ops.cumsum(real, axis=1) * -_PADDING_OFFSET
    return softmax(ops.zeros_like(states[:, :, 0]), rising)


def _blank_history(states: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Zeros for one step fewer than there are real states, but for at least one, and their mask."""
    first = 0 if states.shape[1] == 1 else 1
    zeros = ops.zeros_like(states[:, first:, :1])
    if mask is None:
        return zeros, None
    count = ops.sum(ops.cast(mask, "int32"), axis=1, keepdims=True)
    return zeros, ops.arange(ops.shape(zeros)[1]) < ops.maximum(count - 1, 1)


def _add_idle_step(x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Append a step of padding, in which the decoder attends from its final state and keeps it."""
    if mask is None:
        mask = ops.ones(ops.shape(x)[:2], "bool")
    idle = ops.zeros((ops.shape(x)[0], 1), "bool")
    return ops.pad(x, [(0, 0), (0, 1), (0, 0)]), ops.concatenate([mask, idle], axis=1)


@keras.saving.register_keras_serializable(package="keras_darnn")
class TemporalAttention(Stage):
    """The DA-RNN decoder: an LSTM that reads the target's past and attends to encoder states.

    With `attend(d, s')` standing for

        (12) l^i = v_d · tanh(W_d [d; s'] + U_d h_i),  i = 1..T
        (13) β = softmax over i of l
        (14) c = Σ_i β^i h_i

    each of the `S` past targets `y` makes one step,

        (15) ỹ = w̃ · [y; attend(d, s')] + b̃
        (16) d, s' = LSTM(ỹ, d, s')

    and the output is `[d; attend(d, s')]`. Without a history, (15) reads the context alone, for
    `S = T - 1` steps.

    Args:
        units: Size `p` of the decoder's states.
        scoring: `"additive"` (the paper), `"concat"`, `"linear"`, or `"none"`, whose context is
            the last encoder state.
        return_attention: Whether to return `β` too.
        dropout: Fraction of the encoder's units hidden during training.
        recurrent_dropout: Fraction of `d` hidden from the LSTM during training.
        unroll: Whether to write the loop out step by step, as TFLite needs.
        use_xla: Whether the layer compiles itself on TensorFlow. `"auto"` does on a CPU,
            unless the layer is small, for sequences as long as those that it was built for.
        **kwargs: `seed`, `unit_forget_bias`, and the initializers, regularizers and constraints
            of `keras.layers.LSTM`. The `kernel_` ones also govern the attention's weights.

    Call arguments:
        inputs: `[states (batch, T, m), history (batch, S, targets)]`, or the states alone.
        mask: One for each input, false where a step is padding.
        training: Whether dropout applies.
        initial_state: `[d, s']`, each `(batch, units)`, to start from instead of zeros.

    Output shape:
        `(batch, units + m)`; then attention `(batch, S + 1, T)`.

    Example:
        >>> states, history = keras.random.normal((4, 10, 32)), keras.random.normal((4, 9, 1))
        >>> tuple(TemporalAttention(16)([states, history]).shape)
        (4, 48)
    """

    def __init__(
        self,
        units: int,
        *,
        scoring: str = "additive",
        return_attention: bool = False,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        unroll: bool = False,
        use_xla: bool | str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            units,
            scoring=scoring,
            return_attention=return_attention,
            dropout=dropout,
            recurrent_dropout=recurrent_dropout,
            unroll=unroll,
            use_xla=use_xla,
            **kwargs,
        )

    def build(self, input_shape: Any) -> None:
        states, history = self.check_shapes(input_shape)
        self.prepare_to_run(states, history)
        self.encoder_units = states[2]
        self.n_targets = 0 if history is None else history[2]
        features = max(self.n_targets, 1)
        self.build_stage(candidate_width=self.encoder_units, cell_features=features)
        self.w_tilde = self.new_weight("w_tilde", (self.n_targets + self.encoder_units, features))
        self.b_tilde = self.new_weight("b_tilde", (features,), role="bias")

    def call(
        self,
        inputs: Any,
        mask: Any = None,
        training: bool = False,
        *,
        initial_state: Sequence[Tensor] | None = None,
        inputs_mask: Any = None,
    ) -> Any:
        # Beside an `initial_state`, Keras hands the inputs' own masks over as `inputs_mask`.
        mask = inputs_mask if mask is None else mask
        self.check_shapes(shapes_of(inputs))
        states, history = unpack(inputs)
        tensors = DecoderInputs(states, history, check_initial_state(initial_state, self.units))
        masks = self.make_masks(unpack(mask), (states, history), training)
        output, beta = self.run(self.equations(), self.read_weights(), tensors, masks, training)
        return (output, beta) if self.return_attention else output

    # `DARNNLayer` uses the next four too, to run both stages as one program.

    def equations(self) -> Decoder:
        return Decoder(self.return_attention)

    def read_weights(self) -> DecoderWeights:
        w_tilde, b_tilde = self.read(self.w_tilde), self.read(self.b_tilde)
        return DecoderWeights(self.recurrence_weights(), w_tilde, b_tilde)

    def make_masks(
        self, masks: Sequence[Any], inputs: Sequence[Any], training: bool
    ) -> DecoderMasks:
        """`masks` are those of the states and the history, and `inputs` are as long as these."""
        real_states, real_history = (
            check_mask("TemporalAttention", mask, x) for mask, x in zip(masks, inputs, strict=True)
        )
        dropout = self.draw_dropout(ops.shape(inputs[0])[0], self.encoder_units, training)
        return DecoderMasks(real_states, real_history, dropout)

    def check_shapes(self, input_shape: Any) -> tuple[Any, Any]:
        owner = "TemporalAttention"
        states, history = split_pair(owner, "[states, history], or states alone", input_shape)
        m, n_targets = (self.encoder_units, self.n_targets) if self.built else (None, None)
        check_sequence(owner, "states", states, (None, None, m))
        if self.built and (history is None) != (n_targets == 0):
            raise ValueError(
                f"{owner} was built {'with' if n_targets else 'without'} a history. "
                f"Received input shape {input_shape}."
            )
        if history is not None:
            check_sequence(owner, "history", history, (None, None, n_targets))
        if self.unroll and (history or states)[1] is None:
            raise ValueError(
                f"{owner} needs a fixed number of time steps to unroll. "
                f"Received input shape {input_shape}."
            )
        return states, history

    def compute_output_shape(self, input_shape: Any) -> Any:
        states, history = self.check_shapes(input_shape)
        batch, window, m = states
        output = (batch, self.units + m)
        if not self.return_attention:
            return output
        if history is not None:
            steps = history[1]
        else:
            steps = None if window is None else max(window - 1, 1)
        return output, (batch, None if steps is None else steps + 1, window)

    def compute_mask(self, inputs: Any, mask: Any = None) -> Any:
        return (None, None) if self.return_attention else None
