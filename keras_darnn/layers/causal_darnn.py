"""`CausalDARNN`, which replaces `keras.layers.LSTM`. Its equations are in `causal_cell.py`."""

from collections.abc import Sequence
from typing import Any, Self

import keras
from keras import ops, tree

from keras_darnn.layers import compat
from keras_darnn.layers.causal_loop import run_cell
from keras_darnn.layers.fast import xla
from keras_darnn.layers.tensors import (
    Shape,
    Tensor,
    check_initial_state,
    check_mask,
    check_one_batch,
    check_sequence,
    shapes_of,
)


def _of_cell(name: str) -> property:
    return property(lambda layer: getattr(layer.cell, name))


@keras.saving.register_keras_serializable(package="keras_darnn")
class CausalDARNN(keras.layers.RNN):
    """The layer to use in place of an `LSTM`: a DA-RNN whose step `t` reads no row after `t`.

    At each row, input attention weighs the series, an `LSTMCell` reads them, and temporal attention
    weighs the rows so far. As in an LSTM, `[h, c]` is the whole state and the cost is linear in the
    length. `CausalDARNNCell` has the equations.

    It takes all the arguments of `keras.layers.LSTM`, in the same order. Its `kernel_` options also
    govern the attention's weights. The following are new, or differ.

    Args:
        units: Size of the output and of the states, unless `cell` sets it.
        unit_forget_bias: Whether the gates' biases start spread over short and long memories
            (chrono initialization).
        use_cudnn: Accepted unless it is `True`, because cuDNN's LSTM has no attention. On
            TensorFlow and a GPU, `False` lets XLA compile a model of variable length.
        cell: A recurrent cell to step in place of the `LSTMCell`, such as `GRUCell(32)`.
            `return_state` and `initial_state` then hold that cell's states.
        use_input_attention: With `False`, every series has the same weight.
        use_temporal_attention: With `False`, the newest row has all the weight.
        allow_missing: Whether NaN marks a missing reading, which gets no attention. It changes no
            weights, and no result on complete rows.
        return_attention: Whether to return the input and the temporal attention too.
        version: 1 for the cell of release 0.1.0, whose weights load into no other.

    Attributes:
        cell: The `CausalDARNNCell`, which has all the weights and makes one step.

    Call arguments:
        sequences: Shaped `(batch, time, n)`, of any length.
        initial_state: `[h, c]`, each `(batch, units)`.
        mask: Shaped `(batch, time)`, and false where a step is padding.
        training: Whether dropout applies.

    Output shape:
        `(batch, units)`, or `(batch, time, units)` with `return_sequences`. Then `h` and `c`, with
        `return_state`. Then, with `return_attention`, the input attention `(batch, time, n)` and
        each row's share in each output, `(batch, time)` or `(batch, time, time)`.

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
        allow_missing: bool = False,
        return_attention: bool = False,
        version: int = 2,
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
        attention_cell = compat.cell_class(version)(
            units,
            cell=cell,
            use_input_attention=use_input_attention,
            use_temporal_attention=use_temporal_attention,
            allow_missing=allow_missing,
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
        self.return_attention = return_attention
        self.state_size = self.cell.returned_states(self.cell.state_size)
        # As with an LSTM, `use_cudnn=False` lets XLA compile a model of any length.
        self.supports_jit = use_cudnn is False or xla.allows_any_length()

    version = _of_cell("version")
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
        self.supports_jit = self.supports_jit or sequences_shape[1] is not None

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
        if self.unroll and sequences.shape[1] is None:
            raise ValueError(f"With `unroll=True`, {owner} needs a fixed number of time steps.")

        output, states, attention = run_cell(
            self,
            sequences,
            self._first_states(initial_state, sequences),
            mask,
            training=bool(training),
            return_sequences=self.return_sequences,
            return_attention=self.return_attention,
        )
        if self.stateful:
            for variable, state in zip(self.states, states, strict=True):
                variable.assign(state)
        if self.return_state:
            states = self.cell.returned_states(states, initial_state)
        return self._as_returned(output, states, attention)

    def _first_states(self, given: Any, sequences: Tensor) -> list[Tensor]:
        """Return the states that `sequences` start from: those given, those kept, or new ones."""
        if given is None and self.stateful:
            # PyTorch's gradient needs the kept states as they were before the call changed them.
            given = [ops.copy(state) for state in self.states]
        if given is not None:
            is_whole = len(tree.flatten(given)) == len(self.cell.state_size)
            sizes = self.cell.state_size if is_whole else self.state_size
            check_initial_state(type(self).__name__, given, sizes)
            check_one_batch(type(self).__name__, [sequences, given])
        return self.cell.first_states(given, ops.shape(sequences)[0])

    def _as_returned(self, output: Any, states: list[Any], attention: list[Any]) -> Any:
        others = (states if self.return_state else []) + (
            attention if self.return_attention else []
        )
        return (output, *others) if others else output

    def compute_output_shape(self, sequences_shape: Shape, initial_state_shape: Any = None) -> Any:
        batch, length, _ = sequences_shape
        outputs = (batch, length) if self.return_sequences else (batch,)
        states = [(batch, size) for size in self.state_size]
        attention = [tuple(sequences_shape), (*outputs, length)]
        return self._as_returned((*outputs, self.units), states, attention)

    def compute_mask(self, inputs: Any, mask: Any) -> Any:
        mask = tree.flatten(mask)[0] if self.return_sequences else None
        return self._as_returned(mask, [None] * len(self.state_size), [None, None])

    def get_config(self) -> dict[str, Any]:
        of_cell = self.cell.get_config()
        for name in ("name", "dtype", "trainable"):
            del of_cell[name]
        own = {"use_cudnn": self.use_cudnn, "return_attention": self.return_attention}
        return super().get_config() | of_cell | own

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        with keras.saving.custom_object_scope(custom_objects or {}):
            return cls(**compat.with_version(config))
