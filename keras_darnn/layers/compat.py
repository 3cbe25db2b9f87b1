"""What only the saved layers of earlier releases need: an earlier cell, and earlier configs."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops, tree

from keras_darnn._validation import check_choice, check_size
from keras_darnn.layers import causal_cell
from keras_darnn.layers.base import restore_parts
from keras_darnn.layers.tensors import Shape, Tensor, full_precision, softmax

_ATTENTION_STATES = 4  # the last of the cell's states, which an LSTM lacks


# Keras names the weights in a file after their layer's class, so this keeps its name.
@keras.saving.register_keras_serializable(package="keras_darnn", name="CausalDARNNCellV1")
class CausalDARNNCell(causal_cell.CausalDARNNCell):
    """The cell of release 0.1.0, whose temporal attention is a softmax kept as running sums.

    Its states are the output, the LSTM's `h` and `c` or the states of `cell`, the context, the sum
    of its weights, the row before, and whether there was one.
    """

    version = 1
    feedback = 1.0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.allow_missing:
            raise ValueError("`version=1` cannot take `allow_missing=True`.")
        m = self.units
        sizes = [m, m] if self.cell is None else tree.flatten(self.cell.state_size)
        self.state_size = [m, *sizes, m, m, 1, 1]  # `build` sets the previous row's size.
        self.output_index, self._adds_h = 0, False

    def build(self, input_shape: Shape) -> None:
        n, m = check_size("the number of series", input_shape[-1]), self.units
        self.n_series = self.state_size[-2] = n
        self._build_recurrence(2 * n, m)
        self.g = self.add_weight(name="g", shape=(30, 1), initializer="zeros")
        self.L = self.new_weight("L", (2 * n, m), initializer="zeros")
        if self.use_input_attention:
            self.W = self.new_weight("W", (m, n))
            self.U = self.new_weight("U", (2, n))
            terms = min(max(n // 2, 10), 45)
            self.b = self.add_weight(name="b", shape=(terms, n), initializer="zeros")
        if self.use_temporal_attention:
            self.S = self.new_weight("S", (m, m))
            self.V = self.new_weight("V", (2 * n, m))
            self.P = self.new_weight("P", (m, m))
            self.r = self.add_weight(
                name="r",
                shape=(m,),
                initializer=lambda _, dtype: ops.cast(
                    causal_cell.log_time_constants(m, 1000), dtype
                ),
            )

    def make_step(self, training: bool) -> causal_cell.Step:
        n = self.n_series
        gain = ops.exp(math.log(n) * ops.sigmoid(ops.sum(self.g, axis=0) - 5))
        static_alpha = ops.ones((n,), self.compute_dtype) / n
        if self.use_input_attention:
            series_bias = 3 * ops.arcsinh(ops.sum(self.b, axis=0) / 3)
            static_alpha = softmax(series_bias)

        def step(x: Tensor, states: Sequence[Tensor]) -> tuple[Tensor, list, Tensor, Tensor]:
            output, *recurrent, context, total_weight, x_before, has_before = states
            change = 2 * (has_before * x - x_before)
            z = gain * ops.concatenate([x, change], axis=-1)

            if self.use_input_attention:
                h = recurrent[0] if self.cell is None else output
                scores = ops.tanh(ops.matmul(h, self.W) + self.U[0] * x + self.U[1] * change)
                alpha = softmax(0.3 * scores + series_bias)
            else:
                alpha = static_alpha * ops.ones_like(x)
            x_tilde = ops.concatenate([alpha, alpha], axis=-1) * z
            x_tilde, recurrent[0] = self._with_dropout(x_tilde, recurrent[0], training)
            h, recurrent = self._recur(x_tilde, recurrent, training)

            u = ops.concatenate([static_alpha, static_alpha]) * z
            output = h + ops.matmul(u, self.L)
            if self.use_temporal_attention:
                weight = ops.exp(3 * ops.tanh(ops.matmul(h, self.S)))
                total_weight = ops.sigmoid(self.r) * total_weight + weight
                beta = weight / total_weight
                context = context + beta * (h + ops.matmul(u, self.V) - context)
                output = output + ops.matmul(context, self.P)
            else:
                beta = ops.ones_like(h)
            output = self._limit(output)
            states = [output, *recurrent, context, total_weight, x, ops.ones_like(has_before)]
            return output, states, alpha, beta

        return step

    def _limit(self, output: Tensor) -> Tensor:
        """With tanh, scale `output` down to a root mean square of 1 if it has more."""
        cell = self if self.cell is None else self.cell
        if getattr(cell, "activation", None) is not keras.activations.tanh:
            return output
        precise = ops.cast(output, full_precision(output.dtype))
        mean_square = ops.mean(ops.square(precise), axis=-1, keepdims=True)
        return ops.cast(precise * ops.rsqrt(ops.maximum(mean_square, 1.0)), output.dtype)

    def get_dropout_mask(self, step_input: Tensor) -> Any:
        """Return a mask for the LSTM's inputs, which are the values and their changes."""
        shape = (ops.shape(step_input)[0], 2 * self.n_series)
        return super().get_dropout_mask(ops.ones(shape, self.compute_dtype))

    def get_initial_state(self, batch_size: Any = None) -> list[Tensor]:
        if hasattr(self.cell, "get_initial_state"):
            return self.first_states(self.cell.get_initial_state(batch_size=batch_size), batch_size)
        return keras.layers.LSTMCell.get_initial_state(self, batch_size)

    def first_states(self, given: Any, batch_size: Any) -> list[Tensor]:
        """Return all the cell's states, from all of them or from `[h, c]` and an empty context."""
        given = super().first_states(given, batch_size)
        states = keras.layers.LSTMCell.get_initial_state(self, batch_size)
        if len(given) == len(states):
            return given
        output = given[0] if self.cell is None else states[0]  # An LSTM's `h` is its output.
        return [output, *given, *states[-_ATTENTION_STATES:]]

    def returned_states(self, states: Sequence[Any], initial_state: Any = None) -> list[Any]:
        """Pick the output and the LSTM's `c`, or else the states of the user's `cell`."""
        if initial_state is not None and len(tree.flatten(initial_state)) < len(states):
            warnings.warn(
                "With `version=1`, `[h, c]` lack the attention's memory, so feeding them back does "
                "not continue a sequence. Step `layer.cell`, or train the layer again without "
                "`version`.",
                stacklevel=2,
            )
        output, *recurrent = states[:-_ATTENTION_STATES]
        return [output, recurrent[1]] if self.cell is None else recurrent


def cell_class(version: int, current: type = causal_cell.CausalDARNNCell) -> type:
    return CausalDARNNCell if check_choice("version", version, (1, 2)) == 1 else current


def with_version(config: dict[str, Any]) -> dict[str, Any]:
    """Return a layer's or a cell's config. Those of version 1 have options, but no version."""
    return {"version": 1, **config} if "use_input_attention" in config else dict(config)


def without_removed_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """Return a layer's or a model's config, or that of `compile`, without what 0.2.0 removed."""
    return {
        name: value
        for name, value in config.items()
        if name != "use_xla" and not (name == "steps_per_execution" and value == "auto")
    }


def restore_parts_of_build_config(layer: keras.Layer, config: dict[str, Any]) -> None:
    """Formats 2 and 3 have the sublayers' changes here, and not in the layer's own config."""
    restore_parts(layer, config.get("parts", {}))
