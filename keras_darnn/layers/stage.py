"""What the two attention stages have in common: the cell, dropout and the attention's weights."""

from collections.abc import Callable
from typing import Any, TypeAlias

import keras
from keras import ops, tree

from keras_darnn._validation import check_size
from keras_darnn.layers.base import (
    RecurrentLayer,
    output_size,
    refuse_cell_as_units,
    reset_dropout_masks,
)
from keras_darnn.layers.loop import scan
from keras_darnn.layers.shapes import check_initial_state, check_one_batch
from keras_darnn.layers.tensors import Nest, Tensor

try:
    from keras_darnn.layers.fast import additive_scorer
except ImportError:  # No result depends on that folder.
    additive_scorer = None  # type: ignore[assignment]

States: TypeAlias = list[Tensor]  # the cell's, such as an LSTM's `[h, s]`
Scorer: TypeAlias = Callable[[States], Tensor]  # from those to a score for each item attended to
# From the states and one row of a sequence to the cell's output, its states and the attention.
AttentionStep: TypeAlias = Callable[[States, Tensor], tuple[Tensor, States, Tensor]]


class Stage(RecurrentLayer):
    """A recurrent cell with attention before each step."""

    def __init__(self, units: int | None, cell: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        refuse_cell_as_units(type(self).__name__, units)
        self.has_default_cell = cell is None
        if cell is None:
            options = self.cell_options() | self.sublayer_options("lstm_cell")
            self.cell = keras.layers.LSTMCell(check_size("units", units), **options)
        else:
            self.cell = self.check_cell(cell, units)
            self.cell.trainable = self.cell.trainable and self.trainable
        self.units = output_size(self.cell)
        if self.dropout or self.recurrent_dropout:
            self.seed_generator = keras.random.SeedGenerator(self.seed)

    @property
    def state_sizes(self) -> list[int]:
        return tree.flatten(self.cell.state_size)

    def parts(self) -> list[keras.Layer]:
        return [self.cell]

    def build_stage(self, attended_size: int, cell_features: int) -> None:
        """`attended_size` is the length of each vector that gets a score."""
        if not self.cell.built:
            self.cell.build((None, cell_features))
        if self.scoring == "additive":
            self.W = self.new_weight("W", (sum(self.state_sizes), attended_size))
        if self.scoring in ("additive", "concat"):
            self.U = self.new_weight("U", (attended_size, attended_size))
        if self.scoring != "none":
            self.v = self.new_weight("v", (attended_size, 1))

    def read(self, variable: keras.Variable) -> Tensor:
        return ops.cast(variable.value, self.compute_dtype)

    def fixed_scorer(self, attended: Tensor, v: Tensor) -> Scorer:
        """Scoring by "concat" or "linear", whose term for the state cancels in the softmax."""
        if self.scoring == "concat":
            attended = ops.tanh(ops.matmul(attended, self.read(self.U)))
        scores = ops.squeeze(ops.matmul(attended, v), -1)
        return lambda states: scores

    def fast_scorer(self, attended: Tensor, *weights: Tensor, training: bool) -> Scorer | None:
        """The additive score with the weights `W`, `U` and `v`, if there is a faster way to it."""
        if additive_scorer is None or self.unroll or not training:
            return None
        return additive_scorer(
            attended, *weights, state_sizes=self.state_sizes, xla=self.use_xla is True
        )

    def drop_features(self, x: Tensor, training: bool) -> Tensor:
        """Apply `dropout` to `(batch, time, features)`, with one mask for all steps."""
        if not (training and self.dropout):
            return x
        return x * self._dropout_mask((ops.shape(x)[0], 1, x.shape[2]), self.dropout)

    def state_dropper(self, states: States, training: bool) -> Callable[[States], States]:
        """A function that applies `recurrent_dropout` to `h`, with one mask for all steps."""
        if not (training and self.recurrent_dropout):
            return lambda states: states
        kept = self._dropout_mask(ops.shape(states[0]), self.recurrent_dropout)
        return lambda states: [kept * states[0], states[1]]

    def _dropout_mask(self, shape: tuple, rate: float) -> Tensor:
        ones = ops.ones(shape, self.compute_dtype)
        return keras.random.dropout(ones, rate, seed=self.seed_generator)

    def get_initial_state(self, batch_size: Any) -> States:
        """The cell's own, which for an LSTM is zeros for `h` and `s`."""
        if hasattr(self.cell, "get_initial_state"):
            return tree.flatten(self.cell.get_initial_state(batch_size=batch_size))
        return [ops.zeros((batch_size, size), self.compute_dtype) for size in self.state_sizes]

    def first_states(self, initial_state: Any, sequence: Tensor) -> States:
        """The states that `sequence` starts from, nested as the cell takes them."""
        check_initial_state(type(self).__name__, initial_state, self.state_sizes)
        check_one_batch(type(self).__name__, [sequence, initial_state])
        if initial_state is None:
            initial_state = self.get_initial_state(ops.shape(sequence)[0])
        states = [ops.cast(state, self.compute_dtype) for state in tree.flatten(initial_state)]
        sizes = self.cell.state_size
        return list(tree.pack_sequence_as(sizes, states)) if tree.is_nested(sizes) else states

    def loop(
        self,
        step: AttentionStep,
        states: States,
        sequence: Tensor,
        mask: Tensor | None,
        training: bool,
        *,
        attention_size: int | Tensor,
        return_sequences: bool,
        first_output: Tensor | None = None,
    ) -> tuple[Tensor, States, Tensor]:
        """Run `step` on each row of `sequence`.

        As in an LSTM, a padded row keeps the states and repeats the output before it. Before the
        first row, that is `first_output` or zeros.

        Returns:
            The cell's last output or all of them, its last states, and every step's attention.
        """

        def masked_step(before: Nest, row: list[Tensor]) -> tuple[Nest, list[Tensor]]:
            output, states, attention = step(before[1], row[0])
            # A user's cell may have another dtype, or return a single state without a list.
            flat = [ops.cast(x, self.compute_dtype) for x in tree.flatten([output, states])]
            after = tree.pack_sequence_as(before, flat)
            if mask is not None:
                real = ops.expand_dims(row[1], -1)
                after = tree.map_structure(lambda *x: ops.where(real, *x), after, before)
            return after, [attention, after[0]] if return_sequences else [attention]

        if first_output is None:
            first_output = ops.zeros((ops.shape(sequence)[0], self.units), self.compute_dtype)
        if not self.has_default_cell:
            # Keras's cells cache their dropout masks, which must not be made inside the loop.
            step(states, sequence[:, 0])
        try:
            (output, states), (attention, *outputs) = scan(
                masked_step,
                [first_output, states],
                [sequence] if mask is None else [sequence, mask],
                output_sizes=[attention_size, self.units] if return_sequences else [attention_size],
                constants=self.cell.weights if self.has_default_cell else (),
                unroll=self.unroll,
                training=training,
            )
        finally:
            reset_dropout_masks(self.cell)
        return outputs[0] if return_sequences else output, states, attention

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        """Report a wrong `initial_state` when a model is put together, not when it first runs."""
        check_initial_state(type(self).__name__, kwargs.get("initial_state"), self.state_sizes)
        return super().compute_output_spec(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        cell = None if self.has_default_cell else keras.saving.serialize_keras_object(self.cell)
        return super().get_config() | {"units": self.units, "cell": cell}
