"""The equations of `CausalDARNN`: one step of both attention stages."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
from keras import ops, tree

from keras_darnn._validation import check_size
from keras_darnn.layers.base import (
    LSTMOptions,
    as_cell,
    cells_with_dropout,
    output_size,
    refuse_cell_as_units,
    reset_dropout_masks,
)
from keras_darnn.layers.tensors import Shape, Tensor, full_precision, softmax

_SCORE_GAIN = 0.3  # Unscaled, the scores overfit before the biases have selected the series.
# The gain and each series' bias are sums of many weights. Under Adam a sum of k weights moves k
# times as fast as one, so series are selected before the kernels overfit them. A factor of k would
# do that too, but would make the steps of plain gradient descent k² times as large.
_GAIN_TERMS, _MIN_BIAS_TERMS, _MAX_BIAS_TERMS = 30, 10, 45
_GAIN_LOGIT = -5  # at initialization, where the gain is about 1
_BIAS_SCALE = 3  # Beyond this size, a series' bias is compressed.
_CHANGE_GAIN = 2.0  # A standardized series mostly changes by far less than 1 from row to row.
_TEMPORAL_RANGE = 3.0  # Bounded scores keep the sum of their exponentials within float16's range.
_CELL_MEMORY, _ATTENTION_MEMORY = 30, 1000  # the longest time constants at initialization, in steps
_ATTENTION_STATES = 4  # the last of the cell's states, which an LSTM lacks

# From a row and the states to the output, the states, and both attentions on that row.
Step: TypeAlias = Callable[[Tensor, Sequence[Tensor]], tuple[Tensor, list[Tensor], Tensor, Tensor]]


@keras.saving.register_keras_serializable(package="keras_darnn")
class CausalDARNNCell(LSTMOptions, keras.layers.LSTMCell):
    """One step of `CausalDARNN`: an `LSTMCell` with attention before and after it.

    Use it in `keras.layers.RNN`, or call it on one row at a time. See `docs/equations.md`.

    Args:
        units: Size `m` of the output and of the states, unless `cell` sets it.
        cell: A recurrent cell to step in place of the LSTM.
        use_input_attention: With `False`, every series has the same weight.
        use_temporal_attention: With `False`, the output has no context.
        **kwargs: Those of `keras.layers.LSTMCell`.

    Call arguments:
        inputs: One row of `n` series, shaped `(batch, n)`.
        states: From `get_initial_state`, or from the step before. They are the output, the
            LSTM's `h` and `c` or the states of `cell`, the context, the sum of its weights, the
            row before, and whether there was one.
        training: Whether dropout applies.
        return_attention: Whether to return the input attention `(batch, n)` too, and each unit's
            temporal attention on this row `(batch, m)`.

    Example:
        >>> cell = CausalDARNNCell(8)
        >>> cell.build((None, 3))
        >>> states = cell.get_initial_state(batch_size=1)
        >>> for row in np.ones((5, 1, 3)):
        ...     output, states = cell(row, states)
        >>> tuple(output.shape)
        (1, 8)
    """

    def __init__(
        self,
        units: int | None = None,
        *,
        cell: Any = None,
        use_input_attention: bool = True,
        use_temporal_attention: bool = True,
        **kwargs: Any,
    ) -> None:
        refuse_cell_as_units(type(self).__name__, units)
        cell = None if cell is None else as_cell(type(self).__name__, cell, units)
        m = check_size("units", units) if cell is None else output_size(cell)
        super().__init__(m, **kwargs)
        self.cell = cell  # the user's, or `None` for the LSTM that this class inherits
        self.use_input_attention = use_input_attention
        self.use_temporal_attention = use_temporal_attention
        if cell is not None:
            self.refuse_cell_options("dropout")
            cell.trainable = cell.trainable and self.trainable

        # The states are [output, h, c, context, total weight, previous row, has a previous row].
        # The output comes first, because on JAX Keras repeats the first state at a padded row.
        sizes = [m, m] if cell is None else tree.flatten(cell.state_size)
        self.state_size = [m, *sizes, m, m, 1, 1]  # `build` sets the previous row's size.
        self.n_series = 0

    def build(self, input_shape: Shape) -> None:
        n, m = check_size("the number of series", input_shape[-1]), self.units
        self.n_series = self.state_size[-2] = n
        if self.cell is None:
            self.kernel = self.new_weight("kernel", (2 * n, 4 * m))
            self.recurrent_kernel = self.new_weight("recurrent_kernel", (m, 4 * m), "recurrent")
            gates = {"initializer": self._chrono_bias} if self.unit_forget_bias else {}
            self.bias = (
                self.new_weight("bias", (4 * m,), "bias", **gates) if self.use_bias else None
            )
        elif not self.cell.built:
            self.cell.build((None, 2 * n))
        # `g` sets the gain on the inputs, and `L` maps them straight to the output.
        self.g = self.add_weight(name="g", shape=(_GAIN_TERMS, 1), initializer="zeros")
        self.L = self.new_weight("L", (2 * n, m), initializer="zeros")
        if self.use_input_attention:
            # A series' score reads the state through `W`, and its value and change through `U`.
            self.W = self.new_weight("W", (m, n))
            self.U = self.new_weight("U", (2, n))
            # With more series the kernels overfit sooner, so `b` gets more terms to learn faster.
            terms = min(max(n // 2, _MIN_BIAS_TERMS), _MAX_BIAS_TERMS)
            self.b = self.add_weight(name="b", shape=(terms, n), initializer="zeros")
        if self.use_temporal_attention:
            # `S` scores a state, `V` adds the inputs to it, `P` maps the context to the output, and
            # `r` sets how fast older rows lose weight.
            self.S = self.new_weight("S", (m, m))
            self.V = self.new_weight("V", (2 * n, m))
            self.P = self.new_weight("P", (m, m))
            self.r = self.add_weight(name="r", shape=(m,), initializer=_log_time_constants)

    def call(
        self,
        inputs: Tensor,
        states: Sequence[Tensor],
        training: bool = False,
        return_attention: bool = False,
    ) -> tuple:
        results = self.make_step(training)(ops.cast(inputs, self.compute_dtype), states)
        return results if return_attention else results[:2]

    def make_step(self, training: bool) -> Step:
        """Return the function that makes one step. Terms that need no input are computed once.

        The numbers in the comments are those of the paper's equations. `docs/equations.md` compares
        each with its version here.
        """
        n = self.n_series
        gain = ops.exp(math.log(n) * ops.sigmoid(ops.sum(self.g, axis=0) + _GAIN_LOGIT))  # 1 to n
        static_alpha = ops.ones((n,), self.compute_dtype) / n
        if self.use_input_attention:
            # asinh compresses a large bias, so that no single series takes all the weight.
            series_bias = _BIAS_SCALE * ops.arcsinh(ops.sum(self.b, axis=0) / _BIAS_SCALE)
            static_alpha, U_x, U_change = softmax(series_bias), self.U[0], self.U[1]
        if self.use_temporal_attention:
            decay = ops.sigmoid(self.r)
        static_alpha_tiled = ops.concatenate([static_alpha, static_alpha])

        def step(x: Tensor, states: Sequence[Tensor]) -> tuple[Tensor, list, Tensor, Tensor]:
            output, *recurrent, context, total_weight, x_before, has_before = states
            change = _CHANGE_GAIN * (has_before * x - x_before)
            z = gain * ops.concatenate([x, change], axis=-1)

            if self.use_input_attention:
                h = recurrent[0] if self.cell is None else output
                scores = ops.tanh(ops.matmul(h, self.W) + U_x * x + U_change * change)  # (8)
                alpha = softmax(_SCORE_GAIN * scores + series_bias)  # (9)
            else:
                alpha = static_alpha * ops.ones_like(x)
            x_tilde = ops.concatenate([alpha, alpha], axis=-1) * z  # (10)
            h, recurrent = self._recur(x_tilde, recurrent, training)  # (11)

            # `u` is linear in the row, so the output can extrapolate beyond the training range.
            u = static_alpha_tiled * z
            output = h + ops.matmul(u, self.L)  # (22), without the context
            if self.use_temporal_attention:
                # The softmax over the rows so far, and their weighted mean, as running sums.
                weight = ops.exp(_TEMPORAL_RANGE * ops.tanh(ops.matmul(h, self.S)))  # (12)
                total_weight = decay * total_weight + weight
                beta = weight / total_weight  # (13), for this row
                context = context + beta * (h + ops.matmul(u, self.V) - context)  # (14)
                output = output + ops.matmul(context, self.P)  # (22)
            else:
                beta = ops.ones_like(h)
            output = self._limit(output)
            states = [output, *recurrent, context, total_weight, x, ops.ones_like(has_before)]
            return output, states, alpha, beta

        return step

    def _recur(self, x: Tensor, states: list[Tensor], training: bool) -> tuple[Tensor, list]:
        """Step the LSTM, or the user's cell."""
        if self.cell is None:
            return super().call(x, states, training=training)
        sizes = self.cell.state_size
        nested = tree.pack_sequence_as(sizes, states) if tree.is_nested(sizes) else states
        results = tree.flatten(self.cell(x, list(nested), training=training))
        h, *states = (ops.cast(each, self.compute_dtype) for each in results)
        return h, states

    def _limit(self, output: Tensor) -> Tensor:
        """With tanh, scale `output` down to a root mean square of 1 if it has more.

        An LSTM's output never has more, and that keeps gradient descent stable on unscaled data.
        """
        cell = self if self.cell is None else self.cell
        if getattr(cell, "activation", None) is not keras.activations.tanh:
            return output
        precise = ops.cast(output, full_precision(output.dtype))
        mean_square = ops.mean(ops.square(precise), axis=-1, keepdims=True)
        return ops.cast(precise * ops.rsqrt(ops.maximum(mean_square, 1.0)), output.dtype)

    def _chrono_bias(self, shape: Shape, dtype: Any = None) -> Tensor:
        """Chrono initialization (Tallec and Ollivier, 2018): a range of time constants."""
        forget = _log_time_constants((self.units,), dtype, _CELL_MEMORY)
        first, others = (self.bias_initializer((k * self.units,), dtype) for k in (1, 2))
        return ops.concatenate([first - forget, forget, others])

    def get_initial_state(self, batch_size: Any = None) -> list[Tensor]:
        """Return all the states that a sequence starts from."""
        if hasattr(self.cell, "get_initial_state"):
            return self.first_states(self.cell.get_initial_state(batch_size=batch_size), batch_size)
        return super().get_initial_state(batch_size)

    def first_states(self, given: Any, batch_size: Any) -> list[Tensor]:
        """Return all the cell's states, from all of them, from `None`, or from `[h, c]`.

        With `[h, c]`, the attention starts with an empty context.
        """
        if given is None:
            return self.get_initial_state(batch_size)
        states = super().get_initial_state(batch_size)
        given = [ops.cast(state, self.compute_dtype) for state in tree.flatten(given)]
        if len(given) == len(states):
            return given
        output = given[0] if self.cell is None else states[0]  # An LSTM's `h` is its output.
        return [output, *given, *states[-_ATTENTION_STATES:]]

    def returned_states(self, states: Sequence[Any]) -> list[Any]:
        """Pick the states, or their sizes, that `return_state` gives.

        They are the output and the LSTM's `c`, or else the states of the user's `cell`.
        """
        output, *recurrent = states[:-_ATTENTION_STATES]
        return [output, recurrent[1]] if self.cell is None else recurrent

    # `keras.layers.RNN` draws the dropout masks before its loop, and drops them after it.

    def get_dropout_mask(self, step_input: Tensor) -> Any:
        batch_size = ops.shape(step_input)[0]
        for cell in cells_with_dropout(self.cell):
            cell.get_dropout_mask(ops.ones((batch_size, cell.kernel.shape[0]), cell.compute_dtype))
            cell.get_recurrent_dropout_mask(ops.ones((batch_size, cell.units), cell.compute_dtype))
        return super().get_dropout_mask(
            ops.ones((batch_size, 2 * self.n_series), self.compute_dtype)
        )

    def reset_dropout_mask(self) -> None:
        super().reset_dropout_mask()
        reset_dropout_masks(self.cell)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "cell": keras.saving.serialize_keras_object(self.cell),
            "use_input_attention": self.use_input_attention,
            "use_temporal_attention": self.use_temporal_attention,
            "implementation": self.implementation,
        }


def _log_time_constants(
    shape: tuple[int], dtype: Any = None, longest: int = _ATTENTION_MEMORY
) -> Tensor:
    """Return the logits of decay rates, for time constants from about 1 to `longest` steps."""
    return ops.cast(np.linspace(0, math.log(longest), *shape), dtype)
