"""`CausalDARNN`, which replaces `keras.layers.LSTM`. Its equations are in `causal_cell.py`."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import keras
from keras import ops, tree

from keras_darnn.layers.causal_cell import CausalDARNNCell
from keras_darnn.layers.tensors import (
    Shape,
    Tensor,
    check_initial_state,
    check_mask,
    check_one_batch,
    check_sequence,
    shapes_of,
    zero_masked_steps,
)

try:
    from keras_darnn.layers.fast import training_loop
except ImportError:  # No result depends on that folder.
    training_loop = None  # type: ignore[assignment]


def _of_cell(name: str) -> property:
    return property(lambda layer: getattr(layer.cell, name))


@keras.saving.register_keras_serializable(package="keras_darnn")
class CausalDARNN(keras.layers.RNN):
    """The layer to use in place of an `LSTM`: a DA-RNN whose step `t` reads no row after `t`.

    At each row, input attention weighs the series, an `LSTMCell` reads them, and temporal attention
    weighs the states so far. The cost is linear in the length. See `docs/equations.md`.

    It takes all the arguments of `keras.layers.LSTM`, in the same order. Its `kernel_` options also
    govern the attention's weights. The following are new, or differ.

    Args:
        units: Size of the output and of the states, unless `cell` sets it.
        unit_forget_bias: Whether the gates' biases start spread over short and long memories
            (chrono initialization).
        dropout: Fraction of the inputs hidden from the LSTM, but not from the attention.
        return_state: Whether to return `[h, c]` too, where `h` is the last output. They can start
            an `LSTM` or another `CausalDARNN`. They lack the attention's memory, so to go on with
            the same sequence, use `stateful=True` or `layer.cell`.
        use_cudnn: Accepted unless it is `True`, because cuDNN's LSTM has no attention.
        cell: A recurrent cell to step in place of the `LSTMCell`, such as `GRUCell(32)`.
            `return_state` and `initial_state` then hold that cell's states.
        use_input_attention: With `False`, every series has the same weight.
        use_temporal_attention: With `False`, the output has no context.

    Attributes:
        cell: The `CausalDARNNCell`, which has all the weights and makes one step.

    Call arguments:
        sequences: Shaped `(batch, time, n)`, of any length.
        initial_state: `[h, c]`, each `(batch, units)`, or all the states of `layer.cell`.
        mask: Shaped `(batch, time)`, and false where a step is padding.
        training: Whether dropout applies.

    Output shape:
        `(batch, units)` or `(batch, time, units)`; then `h` and `c`.

    Example:
        >>> model = keras.Sequential(
        ...     [
        ...         keras.Input((None, 6)),
        ...         CausalDARNN(32, return_sequences=True),
        ...         CausalDARNN(16),
        ...         keras.layers.Dense(1),
        ...     ]
        ... )
        >>> model.output_shape
        (None, 1)

    Reference:
        Qin et al., 2017, https://arxiv.org/abs/1704.02971
    """

    def __init__(
        self,
        units: int | None = None,
        activation: Any = "tanh",
        recurrent_activation: Any = "sigmoid",
        use_bias: bool = True,
        kernel_initializer: Any = "glorot_uniform",
        recurrent_initializer: Any = "orthogonal",
        bias_initializer: Any = "zeros",
        unit_forget_bias: bool = True,
        kernel_regularizer: Any = None,
        recurrent_regularizer: Any = None,
        bias_regularizer: Any = None,
        activity_regularizer: Any = None,
        kernel_constraint: Any = None,
        recurrent_constraint: Any = None,
        bias_constraint: Any = None,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        seed: int | None = None,
        return_sequences: bool = False,
        return_state: bool = False,
        go_backwards: bool = False,
        stateful: bool = False,
        unroll: bool = False,
        use_cudnn: bool | str = "auto",
        *,
        cell: Any = None,
        use_input_attention: bool = True,
        use_temporal_attention: bool = True,
        implementation: int = 2,
        **kwargs: Any,
    ) -> None:
        owner = type(self).__name__
        if use_cudnn not in ("auto", False):
            raise ValueError(
                f"{owner} cannot take `use_cudnn={use_cudnn!r}`: cuDNN's LSTM has no attention."
            )
        if "target_columns" in kwargs:
            raise ValueError(f"{owner} reads all columns alike. Leave out `target_columns`.")
        if "return_attention" in kwargs:
            raise ValueError(f"{owner} has no `return_attention`. `explain` gives its attention.")
        attention_cell = CausalDARNNCell(
            units,
            cell=cell,
            use_input_attention=use_input_attention,
            use_temporal_attention=use_temporal_attention,
            activation=activation,
            recurrent_activation=recurrent_activation,
            use_bias=use_bias,
            kernel_initializer=kernel_initializer,
            recurrent_initializer=recurrent_initializer,
            bias_initializer=bias_initializer,
            unit_forget_bias=unit_forget_bias,
            kernel_regularizer=kernel_regularizer,
            recurrent_regularizer=recurrent_regularizer,
            bias_regularizer=bias_regularizer,
            kernel_constraint=kernel_constraint,
            recurrent_constraint=recurrent_constraint,
            bias_constraint=bias_constraint,
            dropout=dropout,
            recurrent_dropout=recurrent_dropout,
            seed=seed,
            implementation=implementation,
            dtype=kwargs.get("dtype"),
            trainable=kwargs.get("trainable", True),
            name="causal_darnn_cell",
        )
        super().__init__(
            attention_cell,
            return_sequences=return_sequences,
            return_state=return_state,
            go_backwards=go_backwards,
            stateful=stateful,
            unroll=unroll,
            activity_regularizer=activity_regularizer,
            **kwargs,
        )
        self.use_cudnn = use_cudnn
        self.supports_masking = True
        # As in an LSTM, these are the sizes of `[h, c]`. The cell has more states.
        self.state_size = self.cell.returned_states(self.cell.state_size)

    units = _of_cell("units")
    activation = _of_cell("activation")
    recurrent_activation = _of_cell("recurrent_activation")
    use_bias = _of_cell("use_bias")
    unit_forget_bias = _of_cell("unit_forget_bias")
    kernel_initializer = _of_cell("kernel_initializer")
    recurrent_initializer = _of_cell("recurrent_initializer")
    bias_initializer = _of_cell("bias_initializer")
    kernel_regularizer = _of_cell("kernel_regularizer")
    recurrent_regularizer = _of_cell("recurrent_regularizer")
    bias_regularizer = _of_cell("bias_regularizer")
    kernel_constraint = _of_cell("kernel_constraint")
    recurrent_constraint = _of_cell("recurrent_constraint")
    bias_constraint = _of_cell("bias_constraint")
    dropout = _of_cell("dropout")
    recurrent_dropout = _of_cell("recurrent_dropout")

    @keras.Layer.dtype_policy.setter
    def dtype_policy(self, policy: Any) -> None:
        keras.Layer.dtype_policy.fset(self, policy)
        self.cell.dtype_policy = policy

    def build(self, sequences_shape: Shape, initial_state_shape: Any = None) -> None:
        check_sequence(type(self).__name__, "its input", sequences_shape)
        super().build(sequences_shape)

    def call(
        self,
        sequences: Tensor,
        initial_state: Sequence[Tensor] | None = None,
        mask: Tensor | None = None,
        training: bool = False,
        *,
        sequences_mask: Tensor | None = None,
    ) -> Any:
        # Beside an `initial_state`, Keras hands the input's own mask over as `sequences_mask`.
        owner, built_shape = type(self).__name__, (None, None, self.cell.n_series)
        check_sequence(owner, "its input", shapes_of(sequences), built_shape)
        mask = check_mask(owner, sequences_mask if mask is None else mask, sequences)
        sequences = zero_masked_steps(ops.cast(sequences, self.compute_dtype), mask)
        if initial_state is not None:
            initial_state = self._all_states(initial_state, sequences)

        result = super().call(sequences, initial_state, mask, training)
        if not self.return_state:
            return result
        output, *states = result
        return output, *self.cell.returned_states(states)

    def _all_states(self, given: Any, sequences: Tensor) -> list[Tensor]:
        """Check a given `initial_state`, and complete `[h, c]` with an empty attention context."""
        owner, given = type(self).__name__, tree.flatten(given)
        is_whole = len(given) == len(self.cell.state_size)
        check_initial_state(owner, given, self.cell.state_size if is_whole else self.state_size)
        check_one_batch(owner, [sequences, given])
        if self.return_state and not is_whole:
            warnings.warn(
                f"{owner} takes and returns `[h, c]`, which lack its attention's memory. If you "
                "feed them back to go on with a sequence, as a decoder that runs step by step "
                "does, the outputs will differ from those of one call. For that, step "
                "`layer.cell`, set `stateful=True`, or keep an `LSTM` as the decoder.",
                stacklevel=2,
            )
        return self.cell.first_states(given, ops.shape(sequences)[0])

    def inner_loop(
        self, sequences: Tensor, initial_state: Any, mask: Tensor | None, training: bool = False
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Use the fast path when training in a TensorFlow graph, and otherwise Keras's loop."""
        if training and training_loop is not None:
            result = training_loop(self, sequences, initial_state, mask)
            if result is not None:
                return result
        return super().inner_loop(sequences, initial_state, mask, training)

    def get_config(self) -> dict[str, Any]:
        of_cell = self.cell.get_config()
        for name in ("name", "dtype", "trainable"):
            del of_cell[name]
        return super().get_config() | of_cell | {"use_cudnn": self.use_cudnn}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        with keras.saving.custom_object_scope(custom_objects or {}):
            return cls(**config)
