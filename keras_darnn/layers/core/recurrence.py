"""The recurrence that both stages share: attend, feed the LSTM, repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from keras import ops

from keras_darnn.layers.core.loop import scan
from keras_darnn.layers.core.scoring import Scorer, softmax
from keras_darnn.layers.core.tensors import Tensor, map_tensors, swap_axes


class Weights(NamedTuple):
    kernel: Tensor  # the cell's two kernels, stacked: (features + units, 4 * units)
    bias: Tensor  # (4 * units,)
    scorer: Scorer | None

    def without_scorer(self) -> "Weights":
        """With these, the recurrence is a plain LSTM."""
        return self._replace(scorer=None)


class Inputs(NamedTuple):
    """What differs from window to window. The last three go with a `Scorer`.

    The encoder has no `values`: its attention scales `x` (10). The decoder's attention averages
    the `values`, `w̃ · h_i`, and adds them to `x`, which is `w̃ · y + b̃` (14, 15).
    """

    x: Tensor  # (batch, steps, features)
    h: Tensor  # the first states: (batch, units)
    s: Tensor
    candidates: Tensor | None = None  # (batch, count, width)
    offsets: Tensor | None = None  # added to the scores: (batch, count)
    values: Tensor | None = None  # (batch, features, count)


class Masks(NamedTuple):
    """The inputs that have no gradient."""

    real: Tensor | None  # (batch, steps): false where a step is padding, and keeps the states
    dropout: Tensor | None  # (batch, units): a factor on h, the same at every step

    def drop(self, h: Tensor) -> Tensor:
        return h if self.dropout is None else h * self.dropout


class Outputs(NamedTuple):
    states: Tensor  # every step's h: (batch, steps, units)
    h: Tensor  # after the last step: (batch, units)
    s: Tensor
    attention: Tensor  # (batch, steps, count), or None without a `Scorer`


class Step(NamedTuple):
    """What one step computed, as far as the gradient needs it."""

    h_before: Tensor
    s_before: Tensor
    query: Tensor | None
    attention: Tensor | None
    cell_input: Tensor
    gates: Tensor  # before their activations: (batch, 4 * units)


class Record(NamedTuple):
    """What the forward pass leaves for the backward pass."""

    steps: Step  # with time as a new first axis
    h: Tensor  # after the last step
    s: Tensor
    keys: Tensor | None

    def outputs(self) -> Outputs:
        states = ops.concatenate([self.steps.h_before[1:], ops.expand_dims(self.h, 0)])
        attention = map_tensors(swap_axes, self.steps.attention)
        return Outputs(swap_axes(states), self.h, self.s, attention)


# A way to run the recurrence.
Recur: TypeAlias = Callable[[Weights, Inputs, Masks], Outputs]


class Equations(Protocol):
    """All that a layer computes, as a pure function that compares equal for equal options.

    Every input, mask and output has the batch as its first axis, and masks have no gradient.
    """

    def __call__(self, weights: Any, inputs: Any, masks: Any, recur: Recur) -> Any: ...

    def __hash__(self) -> int: ...


def run(weights: Weights, inputs: Inputs, masks: Masks, unroll: bool = False) -> Outputs:
    """The recurrence, with the gradient that the backend works out for itself."""
    return forward(weights, inputs, masks, unroll)[0]


def forward(
    weights: Weights, inputs: Inputs, masks: Masks, unroll: bool = False
) -> tuple[Outputs, Record]:
    scorer = weights.scorer
    keys = None if scorer is None else scorer.keys(inputs.candidates)

    def step(states: tuple[Tensor, Tensor], now: tuple[Tensor, Tensor | None]) -> tuple:
        (h, s), (x, real) = states, now
        query, attention, cell_input = None, None, x
        if scorer is not None:
            query = scorer.query(h, s)
            attention = softmax(scorer.scores(keys, query), inputs.offsets)
            cell_input = _apply_attention(attention, x, inputs.values)

        joined = ops.concatenate([cell_input, masks.drop(h)], axis=-1)
        gates = ops.matmul(joined, weights.kernel) + weights.bias
        new_h, new_s = lstm(gates, s)  # (11), (16)
        new_h, new_s = where_real(real, new_h, h), where_real(real, new_s, s)
        return (new_h, new_s), Step(h, s, query, attention, cell_input, gates)

    by_time = map_tensors(swap_axes, (inputs.x, masks.real))
    (h, s), steps = scan(step, (inputs.h, inputs.s), by_time, unroll=unroll)
    record = Record(steps, h, s, keys)
    return record.outputs(), record


def _apply_attention(attention: Tensor, x: Tensor, values: Tensor | None) -> Tensor:
    if values is None:
        return attention * x  # (10)
    return x + ops.sum(values * ops.expand_dims(attention, 1), axis=-1)  # (14), (15)


def activate(gates: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The input gate, the forget gate, the proposed state and the output gate, as in Keras."""
    i, f, g, o = ops.split(gates, 4, axis=-1)
    return ops.sigmoid(i), ops.sigmoid(f), ops.tanh(g), ops.sigmoid(o)


def lstm(gates: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Equations 3 to 7. `LSTMCell.call` does the same, but hides the gates from the gradient."""
    i, f, g, o = activate(gates)
    s = f * s + i * g
    return o * ops.tanh(s), s


def where_real(real: Tensor | None, x: Tensor, otherwise: Tensor) -> Tensor:
    """`x` in the windows whose step is real, and `otherwise` in those where it is padding."""
    return x if real is None else ops.where(ops.expand_dims(real, -1), x, otherwise)
