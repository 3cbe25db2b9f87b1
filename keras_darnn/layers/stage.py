"""What the paper's two stages share: the cell, dropout, the attention's weights and the loop.

The loop is `tf.while_loop` on TensorFlow, `lax.scan` on JAX, and Python's on PyTorch.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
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
from keras_darnn.layers.fast import additive_scorer, training_loop
from keras_darnn.layers.tensors import (
    Nest,
    Tensor,
    check_initial_state,
    check_one_batch,
    full_precision,
    swap_axes,
)

States: TypeAlias = list[Tensor]  # the cell's, such as an LSTM's `[h, s]`
Scorer: TypeAlias = Callable[[States], Tensor]  # from those to a score for each item attended to
# From the states and one row of a sequence to the cell's output, its states and the attention.
AttentionStep: TypeAlias = Callable[[States, Tensor], tuple[Tensor, States, Tensor]]

ScanStep: TypeAlias = Callable[[Nest, list[Tensor]], tuple[Nest, list[Tensor]]]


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
        """Create the cell's and the attention's weights. Each scored vector has `attended_size`."""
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
        """Return "concat" or "linear" scores, which are constant: the state's term would cancel."""
        if self.scoring == "concat":
            attended = ops.tanh(ops.matmul(attended, self.read(self.U)))
        scores = ops.squeeze(ops.matmul(attended, v), -1)
        return lambda states: scores

    def fast_scorer(self, attended: Tensor, *weights: Tensor, training: bool) -> Scorer | None:
        """Return the fast path's additive scorer for the weights `W`, `U` and `v`, or `None`."""
        if self.unroll or not training:
            return None
        return additive_scorer(attended, *weights, state_sizes=self.state_sizes)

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
        """Return the cell's initial states, which for an LSTM are zeros for `h` and `s`."""
        if hasattr(self.cell, "get_initial_state"):
            return tree.flatten(self.cell.get_initial_state(batch_size=batch_size))
        return [ops.zeros((batch_size, size), self.compute_dtype) for size in self.state_sizes]

    def first_states(self, initial_state: Any, sequence: Tensor) -> States:
        """Return the states that `sequence` starts from, nested as the cell takes them."""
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


def scan(
    step: ScanStep,
    states: Nest,
    sequences: Sequence[Tensor],
    *,
    output_sizes: Sequence[int | Tensor],
    constants: Sequence[keras.Variable] = (),
    unroll: bool = False,
    training: bool = False,
    is_linear: bool = False,
) -> tuple[Nest, list[Tensor]]:
    """Run `states, outputs = step(states, [x[:, t] for x in sequences])` for each `t`.

    `keras.ops.scan` will not do: on TensorFlow it leaves out the bound on the iterations that
    XLA needs for gradients, and its outputs must be shaped like its state.

    Args:
        output_sizes: Each output is shaped `(batch, size)`, in the dtype of the first sequence.
        constants: All the variables that `step` reads, if it is known to change none.
        unroll: Whether to write the loop out step by step.
        training: Whether a gradient is likely to follow. It changes no result.
        is_linear: Whether a step's cost is independent of the length, so that copying whole
            sequences at each step would outweigh it. It changes no result either.

    Returns:
        The last states, and each output as `(batch, time, size)`.
    """
    by_time, backend = [swap_axes(x) for x in sequences], keras.backend.backend()
    # For the gradient, TensorFlow keeps a copy per step of a variable that is read in the loop.
    values = [(each, ops.copy(each)) for each in constants if backend == "tensorflow"]
    with keras.StatelessScope(values, initialize_variables=False) if values else nullcontext():
        if unroll or backend not in ("tensorflow", "jax"):
            states, outputs = _python_loop(step, states, by_time)
        elif training and is_linear and not _is_eager():
            states, outputs = training_loop(step, states, by_time, output_sizes)
        elif backend == "jax":
            import jax

            states, outputs = jax.lax.scan(step, states, by_time)
        else:
            states, outputs = _while_loop(step, states, by_time, output_sizes, training, is_linear)
    return states, [swap_axes(x) for x in outputs]


def _is_eager() -> bool:
    if keras.backend.backend() != "tensorflow":
        return False
    import tensorflow as tf

    return bool(tf.executing_eagerly())


def _while_loop(
    step: ScanStep,
    states: Nest,
    by_time: list[Tensor],
    output_sizes: Sequence[int | Tensor],
    training: bool,
    is_linear: bool,
) -> tuple[Nest, list[Tensor]]:
    import tensorflow as tf

    (length, batch, _), dtype = ops.shape(by_time[0]), by_time[0].dtype
    # Under XLA the gradient of a `TensorArray` copies it at each step, even if nothing uses it, and
    # `tf.vectorized_map` cannot convert that. So the paper's stages write into tensors, which a
    # graph without XLA copies at each step.
    uses_arrays = is_linear or tf.executing_eagerly()
    written = full_precision(dtype)  # GPUs have no kernel that scatters 16-bit numbers.

    def empty(size: int | Tensor) -> Any:
        if not uses_arrays:
            return tf.zeros((length, batch, size), written)
        shape = (by_time[0].shape[1], size if isinstance(size, int) else None)
        return tf.TensorArray(dtype, length, element_shape=shape)

    outputs = [empty(size) for size in output_sizes]
    # Adding to zeros has the cheaper gradient, and updating is what exporters can convert.
    scatter = tf.tensor_scatter_nd_add if training else tf.tensor_scatter_nd_update
    # A replica may get an empty batch, and TensorFlow refuses to write to an empty tensor.
    writes = min(batch, 1) if isinstance(batch, int) else tf.minimum(batch, 1)

    def write(t: Tensor, output: Any, row: Tensor, size: int | Tensor) -> Any:
        if uses_arrays:
            return output.write(t, row)
        update = tf.reshape(tf.cast(row, written), (writes, batch, size))
        return scatter(output, tf.fill((writes, 1), t), update)

    def body(t: Tensor, before: list[Tensor], outputs: list) -> tuple[Tensor, list, list]:
        after, rows = step(
            tree.pack_sequence_as(states, before), [tf.gather(x, t) for x in by_time]
        )
        for new, old in zip(tree.flatten(after), before, strict=True):
            new.set_shape(old.shape)
        outputs = [write(t, *each) for each in zip(outputs, rows, output_sizes, strict=True)]
        return t + 1, tree.flatten(after), outputs

    _, last, outputs = tf.while_loop(
        lambda t, *_: t < length,
        body,
        (0, tree.flatten(states), outputs),
        maximum_iterations=length,
    )
    outputs = [x.stack() if uses_arrays else tf.cast(x, dtype) for x in outputs]
    return tree.pack_sequence_as(states, last), outputs


def _python_loop(step: ScanStep, states: Nest, by_time: list[Tensor]) -> tuple[Nest, list[Tensor]]:
    outputs = []
    for t in range(by_time[0].shape[0]):
        states, now = step(states, [x[t] for x in by_time])
        outputs.append(now)
    return states, [ops.stack(list(output)) for output in zip(*outputs, strict=True)]
