"""The base of the recurrent layers: the arguments of an `LSTM`, users' cells, and sublayers."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import keras
from keras import activations, constraints, initializers, regularizers

from keras_darnn._validation import check_choice, check_rate

SCORINGS = ("additive", "concat", "linear", "none")
_FAMILIES = {"initializer": initializers, "regularizer": regularizers, "constraint": constraints}
_ONE_SUMMARY = (
    "it gives one summary of the whole window. Use `CausalDARNN`, which takes that argument, and "
    "whose steps read no later rows"
)
# Arguments of `keras.layers.LSTM` that a layer may lack: the values that it accepts, and the reason
# for refusing the others.
_FIXED_LSTM_ARGUMENTS: dict[str, tuple[list[Any], str]] = {
    "stateful": (
        [False],
        "the attention reads a whole window, so a sequence cannot go on in the next batch, not "
        "even through an `initial_state`. Use overlapping windows, or `CausalDARNN`",
    ),
    "use_cudnn": (["auto", False], "cuDNN's LSTM has no attention"),
    "return_sequences": ([False], _ONE_SUMMARY),
    "return_state": ([False], _ONE_SUMMARY),
    "go_backwards": ([False], _ONE_SUMMARY),
    "zero_output_for_mask": ([False], _ONE_SUMMARY),
}


class LSTMOptions:
    """Applies the LSTM's arguments, which a layer has as attributes, to its other parts."""

    add_weight: Callable[..., keras.Variable]

    def weight_options(self, *roles: str) -> dict[str, Any]:
        """Keyword arguments for a sublayer with weights in these roles, such as "kernel"."""
        options = {}
        for role in roles:
            for kind in _FAMILIES:
                options[f"{role}_{kind}"] = getattr(self, f"{role}_{kind}")
            # A shared unseeded initializer would give equal values to weights of one shape.
            options[f"{role}_initializer"] = _clone(options[f"{role}_initializer"])
        return options

    def new_weight(
        self, name: str, shape: tuple[int, ...], role: str = "kernel", **overrides: Any
    ) -> keras.Variable:
        by_role = self.weight_options(role)
        options = {kind: by_role[f"{role}_{kind}"] for kind in _FAMILIES}
        return self.add_weight(name=name, shape=shape, **options | overrides)

    def refuse_cell_options(self: Any, *others: str) -> None:
        """Raise if an option that only the default cell can use is set, or any of `others`."""
        is_changed = {
            "activation": self.activation is not activations.tanh,
            "recurrent_activation": self.recurrent_activation is not activations.sigmoid,
            "use_bias": not self.use_bias,
            "implementation": self.implementation != 2,
            "unit_forget_bias": not self.unit_forget_bias,
            "recurrent_dropout": self.recurrent_dropout,
            "recurrent_initializer": type(self.recurrent_initializer)
            is not initializers.Orthogonal,
            "recurrent_regularizer": self.recurrent_regularizer,
            "recurrent_constraint": self.recurrent_constraint,
        } | {option: getattr(self, option) for option in others}
        if changed := [option for option in is_changed if is_changed[option]]:
            raise ValueError(
                f"{type(self).__name__} cannot apply {changed} to your `cell`. "
                "Give them to the cell."
            )


class RecurrentLayer(LSTMOptions, keras.layers.Layer):
    """A layer with the options of `keras.layers.LSTM` that apply to DA-RNN, and `scoring`."""

    # As in an LSTM that keeps no states between batches. Keras's wrappers read these.
    stateful = False
    states = None

    def __init__(
        self,
        *,
        scoring: str = "additive",
        return_attention: bool = False,
        activation: Any = "tanh",
        recurrent_activation: Any = "sigmoid",
        use_bias: bool = True,
        implementation: int = 2,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        unroll: bool = False,
        seed: int | None = None,
        unit_forget_bias: bool = True,
        kernel_initializer: Any = "glorot_uniform",
        recurrent_initializer: Any = "orthogonal",
        bias_initializer: Any = "zeros",
        kernel_regularizer: Any = None,
        recurrent_regularizer: Any = None,
        bias_regularizer: Any = None,
        kernel_constraint: Any = None,
        recurrent_constraint: Any = None,
        bias_constraint: Any = None,
        **kwargs: Any,
    ) -> None:
        for name, (accepted, reason) in _FIXED_LSTM_ARGUMENTS.items():
            if (value := kwargs.pop(name, accepted[0])) not in accepted:
                raise ValueError(f"{type(self).__name__} cannot take `{name}={value!r}`: {reason}.")
        super().__init__(**kwargs)
        self.scoring = check_choice("scoring", scoring, SCORINGS)
        self.return_attention = return_attention
        self.activation = activations.get(activation)
        self.recurrent_activation = activations.get(recurrent_activation)
        self.use_bias = use_bias
        self.implementation = implementation
        self.dropout = check_rate("dropout", dropout)
        self.recurrent_dropout = check_rate("recurrent_dropout", recurrent_dropout)
        self.unroll = unroll
        self.seed = seed
        self.unit_forget_bias = unit_forget_bias
        self.kernel_initializer = initializers.get(kernel_initializer)
        self.recurrent_initializer = initializers.get(recurrent_initializer)
        self.bias_initializer = initializers.get(bias_initializer)
        self.kernel_regularizer = regularizers.get(kernel_regularizer)
        self.recurrent_regularizer = regularizers.get(recurrent_regularizer)
        self.bias_regularizer = regularizers.get(bias_regularizer)
        self.kernel_constraint = constraints.get(kernel_constraint)
        self.recurrent_constraint = constraints.get(recurrent_constraint)
        self.bias_constraint = constraints.get(bias_constraint)
        self.supports_masking = True

    def reset_state(self) -> None:
        """Do nothing. Wrappers such as `Bidirectional` call this on every recurrent layer."""

    reset_states = reset_state

    def parts(self) -> list[keras.Layer]:
        """Return the sublayers, whose freezing, quantization and LoRA `get_config` records.

        As a property, this would change where Keras saves their weights.
        """
        raise NotImplementedError

    @keras.Layer.dtype_policy.setter
    def dtype_policy(self, policy: Any) -> None:
        keras.Layer.dtype_policy.fset(self, policy)
        for part in self.parts():
            if part.quantization_mode is None:
                part.dtype_policy = policy

    def sublayer_options(self, name: str) -> dict[str, Any]:
        """Keyword arguments that every sublayer inherits."""
        return {"name": name, "dtype": self.dtype_policy, "trainable": self.trainable}

    def cell_options(self) -> dict[str, Any]:
        """Keyword arguments for the `LSTMCell`."""
        return self.weight_options("kernel", "recurrent", "bias") | {
            "activation": self.activation,
            "recurrent_activation": self.recurrent_activation,
            "use_bias": self.use_bias,
            "implementation": self.implementation,
            "unit_forget_bias": self.unit_forget_bias,
        }

    def check_cell(self, cell: Any, units: int | None) -> keras.Layer:
        cell = as_cell(type(self).__name__, cell, units)
        self.refuse_cell_options()
        return cell

    def get_config(self) -> dict[str, Any]:
        config = super().get_config() | {
            "scoring": self.scoring,
            "return_attention": self.return_attention,
            "activation": activations.serialize(self.activation),
            "recurrent_activation": activations.serialize(self.recurrent_activation),
            "use_bias": self.use_bias,
            "implementation": self.implementation,
            "dropout": self.dropout,
            "recurrent_dropout": self.recurrent_dropout,
            "unroll": self.unroll,
            "seed": self.seed,
            "unit_forget_bias": self.unit_forget_bias,
        }
        for role in ("kernel", "recurrent", "bias"):
            for kind, family in _FAMILIES.items():
                config[f"{role}_{kind}"] = family.serialize(getattr(self, f"{role}_{kind}"))
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        from keras_darnn.layers import compat  # It imports this module.

        return super().from_config(compat.without_removed_arguments(config))


def refuse_cell_as_units(owner: str, units: Any) -> None:
    if isinstance(units, keras.Layer):
        raise ValueError(f"{owner} takes a cell by keyword, as `cell=...`.")


def as_cell(owner: str, cell: Any, units: int | None) -> keras.Layer:
    """Return a user's cell, given itself or its config."""
    if isinstance(cell, dict):
        cell = keras.saving.deserialize_keras_object(cell)
    is_cell = isinstance(cell, keras.Layer) and hasattr(cell, "state_size")
    if not is_cell or isinstance(cell, keras.layers.RNN):
        raise ValueError(
            f"{owner} expects `cell` to be a layer that makes one step and has a `state_size`, "
            f"such as `keras.layers.GRUCell(32)`. Received: {cell!r}"
        )
    if units not in (None, output_size(cell)):
        raise ValueError(
            f"{owner} was given {units!r} units, and a `cell` of {output_size(cell)}. "
            "Leave the size to the cell."
        )
    return cell


def cells_with_dropout(cell: keras.Layer | None) -> Iterator[keras.Layer]:
    """Yield the cells in `cell`, or in a stack of cells, that cache dropout masks."""
    if hasattr(cell, "reset_dropout_mask"):
        yield cell
    for inner in getattr(cell, "cells", ()):
        yield from cells_with_dropout(inner)


def reset_dropout_masks(cell: keras.Layer | None) -> None:
    for each in cells_with_dropout(cell):
        each.reset_dropout_mask()
        each.reset_recurrent_dropout_mask()


def output_size(cell: keras.Layer) -> int:
    """Return a cell's `output_size` or, as `keras.layers.RNN` does, its first state's size."""
    return getattr(cell, "output_size", None) or keras.tree.flatten(cell.state_size)[0]


def _clone(initializer: Any) -> Any:
    if isinstance(initializer, initializers.Initializer):
        return type(initializer).from_config(initializer.get_config())
    return initializer


def describe_parts(layer: keras.Layer) -> dict[str, Any]:
    """Return, by name, each sublayer's freezing, quantization and LoRA.

    A layer's config holds only its own arguments, so loading would otherwise lose these changes.
    """
    described = {}
    for part in _parts_of(layer):
        changes: dict[str, Any] = {}
        if part.trainable != layer.trainable:
            changes["trainable"] = part.trainable
        if part.quantization_mode is not None:
            changes["quantization_mode"] = part.quantization_mode
            config = getattr(part, "quantization_config", None)  # Keras 3.10 has none.
            changes["quantization"] = keras.saving.serialize_keras_object(config)
        if getattr(part, "lora_enabled", False):
            changes["lora"] = [part.lora_rank, part.lora_alpha]
        if inner := describe_parts(part):
            changes["parts"] = inner
        if changes:
            described[part.name] = changes
    return described


def restore_parts(layer: keras.Layer, described: dict[str, Any]) -> None:
    """Make the changes that `describe_parts` found, in a layer that is built."""
    for part in _parts_of(layer):
        changes = described.get(part.name, {})
        if "quantization_mode" in changes and part.quantization_mode is None:
            config = keras.saving.deserialize_keras_object(changes["quantization"])
            options = {} if config is None else {"config": config}
            part.quantize(changes["quantization_mode"], **options)
        if "lora" in changes and not part.lora_enabled:
            part.enable_lora(*changes["lora"])
        if "trainable" in changes:
            part.trainable = changes["trainable"]
        restore_parts(part, changes.get("parts", {}))


def _parts_of(layer: keras.Layer) -> list[keras.Layer]:
    return layer.parts() if hasattr(layer, "parts") else []
