"""The equations of `CausalDARNN`: one step of both attention stages."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
from keras import ops, tree

from keras_darnn._validation import check_rate, check_size
from keras_darnn.layers.base import (
    LSTMOptions,
    as_cell,
    cells_with_dropout,
    output_size,
    refuse_cell_as_units,
    reset_dropout_masks,
)
from keras_darnn.layers.recording import record
from keras_darnn.layers.tensors import Shape, Tensor, softmax

# The gain and each series' bias are sums of many weights. Under Adam a sum of k weights moves k
# times as fast as one, so series are selected before the kernels overfit them. A factor of k would
# do that too, but would make the steps of plain gradient descent k² times as large.
_GAIN_TERMS, _BIAS_TERMS = 30, 40
_CELL_MEMORY, _ATTENTION_MEMORY = 30, 300  # the longest time constants at initialization, in steps
_MAX_FLOAT16 = 1000  # Larger inputs saturate every gate anyway, and their changes would overflow.

# From a row and the states to the output, the states, and both attentions on that row.
Step: TypeAlias = Callable[[Tensor, Sequence[Tensor]], tuple[Tensor, list[Tensor], Tensor, Tensor]]


@keras.saving.register_keras_serializable(package="keras_darnn")
class CausalDARNNCell(LSTMOptions, keras.layers.LSTMCell):
    """One step of `CausalDARNN`: an `LSTMCell` with attention before and after it.

    Use it in `keras.layers.RNN`, or call it on one row at a time. From a row `x` of `n` series and
    the states `h` and `c`, it computes the following. The brackets name the paper's equations:

        p = (1/n + softmax(6 tanh(b / 6))) / 2          the prior of the input attention
        g = n ** sigmoid(γ - 3)                         a gain from 1 to n
        α = softmax(0.3 tanh(h W + U ⊙ x) + log p)      (8, 9) input attention
        q = (g p ⊙ x) Q                                 the row, in k numbers
        z = [g α ⊙ x; 3 (q - q_before)]                 (10) and its change, zero in the first row
        e, s = LSTM(z, 0.3 h, s)                        (11)
        β = sigmoid(3 e S + r)                          (12, 13) temporal attention, for each unit
        h = (1 - β) ⊙ h + β ⊙ clip(2 e P + z V, -1, 1)  (14) the context, which is the output
        c = [s; q; 1]

    So row `i` has the weight `β_i Π_{j>i} (1 - β_j)`, which is stick-breaking attention. `q` has
    `k = min(n, units // 4 - 1)` places of `c`, and `Q` is the identity if `k = n`. One more place
    marks that there was a row, and the LSTM has the rest. With fewer than 8 units, or a `cell` of
    your own, there is no `q`. Such a cell reads `h` in full. An `activation` other than tanh takes
    the place of `clip`.

    A missing reading has `α = 0`, and `g` loses its share. Its part of `q` keeps its value. If
    `k = n`, that value also stands in for it in `z`.

    Args:
        units: Size of the output and of the states, unless `cell` sets it.
        cell: A recurrent cell to step in place of the LSTM. The context takes the place of its
            `h`, or is one more state, the first, if its output has another size.
        use_input_attention: With `False`, every series has the same weight.
        use_temporal_attention: With `False`, `β` is 1.
        allow_missing: Whether NaN marks a missing reading.
        dropout: Fraction of the series to hide.
        recurrent_dropout: Fraction of `h` to hide from the LSTM.
        implementation: Accepted, as by an `LSTMCell`. It changes nothing.
        **kwargs: The other arguments of `keras.layers.LSTMCell`.

    Call arguments:
        inputs: One row, shaped `(batch, n)`.
        states: `[h, c]`, from `get_initial_state` or from the step before.
        training: Whether dropout applies.
        return_attention: Whether to return `α` and `β` too.

    Example:
        >>> cell = CausalDARNNCell(8)
        >>> states = cell.get_initial_state(batch_size=1)
        >>> for row in np.ones((5, 1, 3)):
        ...     output, states = cell(row, states)
        >>> [tuple(state.shape) for state in states]
        [(1, 8), (1, 8)]

    Reference:
        Qin et al., 2017, https://arxiv.org/abs/1704.02971
    """

    version = 2
    # `h` has a memory of its own, and also returns through the LSTM and `2 P`. At full strength
    # that loop can learn to oscillate, and the output then jumps between inputs that are alike.
    feedback = 0.3
    state_size: list[int]

    def __init__(
        self,
        units: int | None = None,
        *,
        cell: Any = None,
        use_input_attention: bool = True,
        use_temporal_attention: bool = True,
        allow_missing: bool = False,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        implementation: int = 2,
        **kwargs: Any,
    ) -> None:
        refuse_cell_as_units(type(self).__name__, units)
        cell = None if cell is None else as_cell(type(self).__name__, cell, units)
        m = check_size("units", units) if cell is None else output_size(cell)
        # `LSTMCell` gets no dropout and no `implementation`, with which it would take `c` to be
        # all its own. Dropout comes before the attention instead.
        super().__init__(m, **kwargs)
        self.dropout = check_rate("dropout", dropout)
        self.recurrent_dropout = check_rate("recurrent_dropout", recurrent_dropout)
        self.cell = cell  # the user's, or `None` for the LSTM that this class inherits
        self.use_input_attention = use_input_attention
        self.use_temporal_attention = use_temporal_attention
        self.allow_missing = allow_missing
        self.n_series = self.n_kept = 0
        self.output_index = 0  # where `h` is among the states
        self._adds_h = False
        if cell is not None:
            self.refuse_cell_options("dropout")
            cell.trainable = cell.trainable and self.trainable
            # As in Keras, `h` is the first state of the last cell in a stack.
            sizes, last = tree.flatten(cell.state_size), getattr(cell, "cells", [cell])[-1]
            index = len(sizes) - len(tree.flatten(last.state_size))
            self._adds_h = sizes[index] != m
            self.state_size, self.output_index = (
                ([m, *sizes], 0) if self._adds_h else (sizes, index)
            )

    def build(self, input_shape: Shape) -> None:
        n, m = check_size("the number of series", input_shape[-1]), self.units
        k = min(n, max(m // 4 - 1, 0)) if self.cell is None else 0
        d = m - k - 1 if k else m
        self.n_series, self.n_kept = n, k
        self._build_recurrence(n + k, d)
        self.g = self.add_weight(name="g", shape=(_GAIN_TERMS, 1), initializer="zeros")
        if 0 < k < n:
            self.Q = self.new_weight("Q", (n, k), initializer=_repeated_identity)
        if self.use_input_attention:
            self.W = self.new_weight("W", (m, n))
            self.U = self.new_weight("U", (1, n))
            self.b = self.add_weight(name="b", shape=(_BIAS_TERMS, n), initializer="zeros")
        self.P = self.new_weight("P", (d, m), initializer=_repeated_identity)
        self.V = self.new_weight(
            "V", (n + k, m), initializer=keras.initializers.VarianceScaling(0.1, "fan_avg")
        )
        if self.use_temporal_attention:
            self.S = self.new_weight("S", (d, m))
            self.r = self.add_weight(name="r", shape=(m,), initializer=_recency_bias)

    def _build_recurrence(self, features: int, d: int) -> None:
        """Build the user's cell, or an LSTM of `d` units that reads all of `h`."""

        def chrono(shape: Shape, dtype: Any = None) -> Tensor:
            forget = ops.cast(log_time_constants(d, _CELL_MEMORY), dtype)
            first, others = (self.bias_initializer((size,), dtype) for size in (d, 2 * d))
            return ops.concatenate([first - forget, forget, others])

        if self.cell is None:
            self.kernel = self.new_weight("kernel", (features, 4 * d))
            self.recurrent_kernel = self.new_weight(
                "recurrent_kernel", (self.units, 4 * d), "recurrent"
            )
            gates = {"initializer": chrono} if self.unit_forget_bias else {}
            self.bias = (
                self.new_weight("bias", (4 * d,), "bias", **gates) if self.use_bias else None
            )
        elif not self.cell.built:
            self.cell.build((None, features))

    def call(
        self,
        inputs: Tensor,
        states: Sequence[Tensor],
        training: bool = False,
        return_attention: bool = False,
    ) -> tuple:
        x = ops.cast(inputs, self.compute_dtype)
        before = self.first_states(states, ops.shape(x)[0])
        output, states, alpha, beta = self.make_step(training)(x, self.split_states(before))
        results = output, self.join_states(states)
        record(self, row=x, alpha=alpha, gates=beta, before=before, after=results[1])
        return (*results, alpha, beta) if return_attention else results

    def split_states(self, states: list[Tensor]) -> list[Tensor]:
        """Return the states as a step takes them, with `c` in its three parts."""
        if not self.n_kept:
            return states
        edges = [self.units - self.n_kept - 1, self.units - 1]
        return [states[0], *ops.split(states[1], edges, axis=-1)]

    def join_states(self, states: list[Tensor]) -> list[Tensor]:
        return [states[0], ops.concatenate(states[1:], axis=-1)] if self.n_kept else states

    def make_step(self, training: bool) -> Step:
        """Return the function that makes one step. Terms that need no input are computed once."""
        n, k = self.n_series, self.n_kept
        g = ops.exp(math.log(n) * ops.sigmoid(ops.sum(self.g, axis=0) - 3))
        prior = ops.ones((n,), self.compute_dtype) / n
        if self.use_input_attention:
            # Half of the prior stays even, so that no step, however large, drops a series.
            prior = (prior + softmax(6 * ops.tanh(ops.sum(self.b, axis=0) / 6))) / 2
        static_weights = g * prior
        # One product gives both the value and the temporal attention's score.
        joined = ops.concatenate([2 * self.P, self.V])
        if self.use_temporal_attention:
            joined = ops.concatenate([joined, ops.pad(3 * self.S, [(0, n + k), (0, 0)])], axis=1)
        bound = keras.activations.get(getattr(self.cell, "activation", self.activation))
        if is_tanh := bound is keras.activations.tanh:  # Its range, but linear, to extrapolate.
            bound = functools.partial(ops.clip, x_min=-1.0, x_max=1.0)

        def step(x: Tensor, states: Sequence[Tensor]) -> tuple[Tensor, list, Tensor, Tensor]:
            states, h, missing = list(states), states[self.output_index], None
            if self.allow_missing:
                missing = ops.cast(ops.isnan(x), self.compute_dtype)
                x = ops.where(ops.isnan(x), ops.zeros_like(x), x)
            if self.compute_dtype == "float16":
                x = ops.clip(x, -_MAX_FLOAT16, _MAX_FLOAT16)
            x, states[self.output_index] = self._with_dropout(x, h, training)

            # The scores are bounded, so this softmax is safe. TensorFlow's own is far slower here.
            if self.use_input_attention:
                odds = prior * ops.exp(0.3 * ops.tanh(ops.matmul(h, self.W) + self.U * x))
            else:
                odds = ops.ones_like(x)
            if missing is None:
                alpha, gain = odds / ops.sum(odds, axis=-1, keepdims=True), g
            else:
                odds = odds * (1 - missing)
                is_empty = ops.min(missing, axis=-1, keepdims=True)
                alpha = odds / (ops.sum(odds, axis=-1, keepdims=True) + is_empty)
                gain = ops.sum(static_weights * (1 - missing), axis=-1, keepdims=True)
            z, kept = gain * alpha * x, []
            if k:
                *states, q_before, has_before = states
                q = static_weights * x if k == n else ops.matmul(static_weights * x, self.Q)
                if missing is not None:
                    held = q_before * self._missing_share(missing)
                    q, z = q + held, (z + held if k == n else z)
                z = ops.concatenate([z, 3 * (has_before * q - q_before)], axis=-1)
                kept = [q, ops.ones_like(has_before)]

            e, states = self._recur(z, states, training)

            value = ops.matmul(ops.concatenate([e, z], axis=-1), joined)
            if self.use_temporal_attention:
                value, score = ops.split(value, 2, axis=-1)
                beta = ops.sigmoid(score + self.r)
                h = bound(h) if is_tanh else h  # A given initial state may lie outside the range.
                h = h + beta * (bound(value) - h)
            else:
                h, beta = bound(value), ops.ones_like(value)
            states[self.output_index] = h
            return h, states + kept, alpha, beta

        return step

    def _missing_share(self, missing: Tensor) -> Tensor:
        """Return the share of each number in `q`, from 0 to 1, that missing readings would give."""
        if self.n_kept == self.n_series:
            return missing
        squares = ops.square(self.Q)
        return ops.matmul(missing, squares) / (ops.sum(squares, axis=0) + 1e-6)

    def _with_dropout(self, x: Tensor, h: Tensor, training: bool) -> tuple[Tensor, Tensor]:
        if training and self.dropout:
            x = x * self.get_dropout_mask(x)
        if training and self.recurrent_dropout:
            h = h * self.get_recurrent_dropout_mask(h)
        return x, h

    def _recur(self, x: Tensor, states: list[Tensor], training: bool) -> tuple[Tensor, list]:
        """Step the LSTM, or the user's cell."""
        if self.cell is None:
            return super().call(x, [self.feedback * states[0], states[1]])
        added, own = states[: self._adds_h], states[self._adds_h :]
        sizes = self.cell.state_size
        nested = tree.pack_sequence_as(sizes, own) if tree.is_nested(sizes) else own
        results = tree.flatten(self.cell(x, list(nested), training=training))
        e, *own = (ops.cast(each, self.compute_dtype) for each in results)
        return e, added + own

    def get_initial_state(self, batch_size: Any = None) -> list[Tensor]:
        """Return the states that a sequence starts from: zeros, or those of the user's cell."""
        zeros = super().get_initial_state(batch_size)
        if not hasattr(self.cell, "get_initial_state"):
            return zeros
        return zeros[: self._adds_h] + tree.flatten(
            self.cell.get_initial_state(batch_size=batch_size)
        )

    def first_states(self, given: Any, batch_size: Any) -> list[Tensor]:
        """Return the `given` states as a flat list in the cell's dtype, or new ones for `None`."""
        states = self.get_initial_state(batch_size) if given is None else given
        return [ops.cast(state, self.compute_dtype) for state in tree.flatten(states)]

    def returned_states(self, states: Sequence[Any], initial_state: Any = None) -> list[Any]:
        """Return what `return_state` gives, after a call that began with `initial_state`."""
        return list(states)

    # `keras.layers.RNN` draws the dropout masks before its loop, and drops them after it.

    def get_dropout_mask(self, step_input: Tensor) -> Any:
        batch_size = ops.shape(step_input)[0]
        for cell in cells_with_dropout(self.cell):
            cell.get_dropout_mask(ops.ones((batch_size, cell.kernel.shape[0]), cell.compute_dtype))
            cell.get_recurrent_dropout_mask(ops.ones((batch_size, cell.units), cell.compute_dtype))
        return super().get_dropout_mask(step_input)

    def reset_dropout_mask(self) -> None:
        super().reset_dropout_mask()
        reset_dropout_masks(self.cell)
        record(self)  # The sequence has ended.

    def load_own_variables(self, store: Any) -> None:
        try:
            super().load_own_variables(store)
        except ValueError as error:
            raise ValueError(
                "If release 0.1.0 saved these weights, make the layer with "
                "`CausalDARNN(..., version=1)`, or use that layer's `cell`. "
                f"Otherwise, give it the arguments that it was saved with. {error}"
            ) from None

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "cell": keras.saving.serialize_keras_object(self.cell),
            "use_input_attention": self.use_input_attention,
            "use_temporal_attention": self.use_temporal_attention,
            "allow_missing": self.allow_missing,
            "version": self.version,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "CausalDARNNCell":
        from keras_darnn.layers import compat  # It imports this module.

        config = compat.with_version(config)
        return compat.cell_class(config.pop("version", cls.version), cls)(**config)


def log_time_constants(size: int, longest: int) -> np.ndarray:
    """Return the logits of decay rates, for time constants from about 1 to `longest` steps."""
    return np.linspace(0, math.log(longest), size)


def _recency_bias(shape: tuple[int], dtype: Any = None) -> Tensor:
    """Three units in five start with their weight on the newest row. The rest remember longer."""
    slow = -log_time_constants(shape[0] * 2 // 5, _ATTENTION_MEMORY)
    return ops.cast(np.concatenate([np.full(shape[0] - len(slow), 3.0), slow]), dtype)


def _repeated_identity(shape: tuple[int, int], dtype: Any = None) -> Tensor:
    """The identity, repeated along the longer axis."""
    rows, columns = np.indices(shape) % min(shape)
    return ops.cast((rows == columns).astype(float), dtype)
