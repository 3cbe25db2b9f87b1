"""The second stage: a decoder that chooses among the encoder's states."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops, tree

from keras_darnn.layers.recording import is_recording, record
from keras_darnn.layers.stage import Scorer, Stage, States
from keras_darnn.layers.tensors import (
    Tensor,
    check_mask,
    check_one_batch,
    check_sequence,
    full_precision,
    shapes_of,
    softmax,
    split_pair,
    unpack,
    zero_masked_steps,
)

# Finite, so that a fully padded row has a softmax too.
_PADDING_OFFSET = -1e9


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
        cell: A recurrent cell to step in place of the `LSTMCell`, such as a `GRUCell`. It sets
            `units`, and its states take the place of `[d; s']`.
        scoring: `"additive"` (the paper), `"concat"`, `"linear"`, or `"none"`, whose context is
            the last encoder state.
        return_attention: Whether to return `β` too.
        dropout: Fraction of the encoder's units hidden during training.
        recurrent_dropout: Fraction of `d` hidden from the LSTM during training.
        unroll: Whether to write the loop out step by step, as TFLite needs.
        **kwargs: As in `keras.layers.LSTM`: `activation`, `recurrent_activation`, `use_bias`,
            `implementation`, `unit_forget_bias`, `seed`, and the initializers, regularizers and
            constraints. The `kernel_` ones also govern the attention's weights.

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

    Reference:
        Qin et al., 2017, https://arxiv.org/abs/1704.02971
    """

    def __init__(
        self,
        units: int | None = None,
        *,
        cell: Any = None,
        scoring: str = "additive",
        return_attention: bool = False,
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

    def build(self, input_shape: Any) -> None:
        states, history = self.check_shapes(input_shape)
        self.encoder_units = states[2]
        self.n_targets = 0 if history is None else history[2]
        features = max(self.n_targets, 1)
        self.build_stage(attended_size=self.encoder_units, cell_features=features)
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
        (h, h_mask), (y, y_mask) = self._prepare(inputs, inputs_mask if mask is None else mask)
        h = self.drop_features(h, training)
        states = self.first_states(initial_state, h)
        drop = self.state_dropper(states, training)
        score, offsets = self._scorer(h, training), self._offsets(h, h_mask)

        # (15) is linear, so w̃ is applied before the loop: ỹ = w̃·y + b̃ + Σ_i β^i (w̃·h_i).
        w_tilde, m = self.read(self.w_tilde), self.encoder_units
        from_h = ops.transpose(ops.matmul(h, w_tilde[-m:]), (2, 0, 1))  # (targets, batch, T)
        from_y, step_mask = (
            _blank_history(h, h_mask) if y is None else (ops.matmul(y, w_tilde[:-m]), y_mask)
        )

        def step(states: States, from_y_t: Tensor) -> tuple[Tensor, States, Tensor]:
            beta = softmax(score(states), offsets)  # (13)
            y_tilde = from_y_t + ops.transpose(ops.sum(beta * from_h, axis=-1))  # (14), (15)
            d, states = self.cell(y_tilde, drop(states), training=training)  # (16)
            return d, states, beta

        d, states, betas = self.loop(
            step,
            states,
            from_y + self.read(self.b_tilde),
            step_mask,
            training,
            attention_size=ops.shape(h)[1],
            return_sequences=False,
            first_output=states[0] if self.has_default_cell else None,
        )
        beta = softmax(score(states), offsets)  # (13), from the last states
        context = ops.sum(beta[:, :, None] * h, axis=1)  # (14)
        output = ops.concatenate([d, context], axis=-1)
        if not (self.return_attention or is_recording()):
            return output
        betas = ops.concatenate([zero_masked_steps(betas, step_mask), beta[:, None]], axis=1)
        betas = betas if h_mask is None else betas * ops.cast(h_mask[:, None], betas.dtype)
        record(self, beta=betas)
        return (output, betas) if self.return_attention else output

    def _scorer(self, h: Tensor, training: bool) -> Scorer:
        """Return the function from the states to each encoder state's score, `(batch, T)`."""
        if self.scoring == "none":
            zeros = ops.zeros_like(h[:, :, 0])
            return lambda states: zeros
        v = self.read(self.v)
        if self.scoring != "additive":
            return self.fixed_scorer(h, v)
        W, U = self.read(self.W), self.read(self.U)
        if faster := self.fast_scorer(h, W, U, v, training=training):
            return faster
        keys = ops.matmul(h, U)

        def score(states: States) -> Tensor:
            query = ops.matmul(ops.concatenate(tree.flatten(states), axis=-1), W)
            return ops.squeeze(ops.matmul(ops.tanh(keys + query[:, None]), v), -1)  # (12)

        return score

    def _offsets(self, h: Tensor, mask: Tensor | None) -> Tensor | None:
        """Return `(batch, T)` offsets to the scores, which give padded steps no attention."""
        dtype = full_precision(self.compute_dtype)
        # The offsets rise so steeply that the last real state gets all the weight.
        if self.scoring == "none":
            real = ops.cast(ops.ones_like(h[:, :, 0]) if mask is None else mask, dtype)
            return real * ops.cumsum(real, axis=1) * -_PADDING_OFFSET
        return None if mask is None else (1 - ops.cast(mask, dtype)) * _PADDING_OFFSET

    def _prepare(self, inputs: Any, masks: Any) -> list[tuple[Tensor | None, Tensor | None]]:
        """Return the encoder's states and the history, each zero-padded and with its mask."""
        self.check_shapes(shapes_of(inputs))
        check_one_batch(type(self).__name__, inputs)
        prepared: list[tuple[Tensor | None, Tensor | None]] = []
        for x, mask in zip(unpack(inputs), unpack(masks), strict=True):
            if x is not None:
                mask = check_mask(type(self).__name__, mask, x)
                x = zero_masked_steps(ops.cast(x, self.compute_dtype), mask)
            prepared.append((x, mask))
        return prepared

    def check_shapes(self, input_shape: Any, owner: str | None = None) -> tuple[Any, Any]:
        """Return the shapes of the states and the history. Errors name `owner`, or this class."""
        owner = owner or type(self).__name__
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


def _blank_history(states: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return zeros as a history of one step fewer than the states, at least one, and its mask."""
    first = 0 if states.shape[1] == 1 else 1
    zeros = ops.zeros_like(states[:, first:, :1])
    if mask is None:
        return zeros, None
    count = ops.sum(ops.cast(mask, "int32"), axis=1, keepdims=True)
    return zeros, ops.arange(ops.shape(zeros)[1]) < ops.maximum(count - 1, 1)
