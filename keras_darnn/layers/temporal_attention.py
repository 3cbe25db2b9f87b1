"""The second stage: a decoder that chooses among the encoder's states."""

from typing import Any

import keras
from keras import ops, tree

from keras_darnn.layers.loop import Tensor
from keras_darnn.layers.recurrence import Feed
from keras_darnn.layers.scoring import Scorer, full_precision, project, softmax
from keras_darnn.layers.shapes import check_sequence, split_pair, unpack
from keras_darnn.layers.stage import Stage, swap_time, zero_padding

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
        scoring: `"additive"` (the paper), `"concat"`, `"linear"`, or `"none"`, whose context is
            the last encoder state.
        return_attention: Whether to return `β` too.
        dropout: Fraction of the encoder's units hidden during training.
        recurrent_dropout: Fraction of `d` hidden from the LSTM during training.
        unroll: Whether to write the loop out step by step, as TFLite needs.
        **kwargs: `seed`, `unit_forget_bias`, and the initializers, regularizers and constraints
            of `keras.layers.LSTM`. The `kernel_` ones also govern the attention's weights.

    Input shape:
        `[states (batch, T, m), history (batch, S, targets)]`, or the states alone. Each may
        have a mask.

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

    def build(self, input_shape: Any) -> None:
        states, history = self._check(input_shape)
        self.encoder_units = states[2]
        self.n_targets = history[2] if history else 0
        width = max(self.n_targets, 1)
        self.build_stage(candidate_width=self.encoder_units, cell_features=width)
        self.w_tilde = self.new_weight("w_tilde", (self.n_targets + self.encoder_units, width))
        self.b_tilde = self.new_weight("b_tilde", (width,), role="bias")

    def call(self, inputs: Any, mask: Any = None, training: bool = False) -> Any:
        self._check(tree.map_structure(lambda x: tuple(x.shape), inputs))
        (states, history), (states_mask, history_mask) = unpack(inputs), unpack(mask)
        states = self.drop_features(zero_padding(states, states_mask), training)
        candidates = ops.transpose(states, (2, 0, 1))
        attention = self._attention(candidates, states_mask)

        # (15) is linear, so w̃ is applied to y and to every h_i before the loop.
        w_history, w_context = self.w_tilde[: self.n_targets], self.w_tilde[self.n_targets :]
        if history is None:
            from_history, history_mask = self._blank_history(states, states_mask)
        else:
            from_history = ops.matmul(zero_padding(history, history_mask), w_history)
        feed = Feed(
            swap_time(from_history + self.b_tilde), swap_time(project(w_context, candidates))
        )
        steps = self.run(attention, feed, history_mask, training)

        d, s = steps["h"][-1], steps["s"][-1]
        if isinstance(attention, Scorer):
            attention = attention.attention(attention.query(d, s))
        context = ops.sum(ops.expand_dims(attention, -1) * states, axis=1)  # (14)
        output = ops.concatenate([d, context], axis=-1)
        if not self.return_attention:
            return output

        earlier = zero_padding(swap_time(steps["attention"]), history_mask)
        beta = ops.concatenate([earlier, ops.expand_dims(attention, 1)], axis=1)
        if states_mask is not None:
            beta *= ops.cast(ops.expand_dims(states_mask, 1), beta.dtype)
        return output, beta

    def _attention(self, candidates: Tensor, mask: Tensor | None) -> Scorer | Tensor:
        dtype = full_precision(self.compute_dtype)
        real = ops.ones_like(candidates[0], dtype) if mask is None else ops.cast(mask, dtype)
        if self.scoring != "none":
            return self.score(candidates, (1 - real) * _PADDING_OFFSET)
        # So steep that the last real state takes all the weight.
        offsets = real * ops.cumsum(real, axis=1) * -_PADDING_OFFSET
        return softmax(ops.zeros_like(candidates[0]), offsets)

    def _blank_history(self, states: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Zeros for one step fewer than there are real states, and for at least one."""
        first = 0 if states.shape[1] == 1 else 1
        zeros = ops.zeros_like(states[:, first:, :1])
        if mask is None:
            return zeros, None
        count = ops.sum(ops.cast(mask, "int32"), axis=1, keepdims=True)
        return zeros, ops.arange(ops.shape(zeros)[1]) < ops.maximum(count - 1, 1)

    def _check(self, input_shape: Any) -> tuple[Any, Any]:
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
        (batch, window, m), history = self._check(input_shape)
        output = (batch, self.units + m)
        steps = history[1] if history else window and max(window - 1, 1)
        return (output, (batch, steps and steps + 1, window)) if self.return_attention else output

    def compute_mask(self, inputs: Any, mask: Any = None) -> Any:
        return (None, None) if self.return_attention else None
