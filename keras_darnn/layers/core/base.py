"""The base of the three recurrent layers, with the arguments that they all take."""

from typing import Any

import keras
from keras import constraints, initializers, regularizers

from keras_darnn._validation import check_choice, check_rate
from keras_darnn.layers.core.recurrence import Equations
from keras_darnn.layers.core.running import Runner
from keras_darnn.layers.core.scoring import SCORINGS
from keras_darnn.layers.core.shapes import check_one_batch
from keras_darnn.layers.core.tensors import Nest, Shape

_FAMILIES = {"initializer": initializers, "regularizer": regularizers, "constraint": constraints}
_PAPERS_CELL = "the cell is the paper's LSTM, and its gradient is written by hand"
_ONE_SUMMARY = "the decoder gives one summary of the whole window. `InputAttention` takes it"
# Arguments of `keras.layers.LSTM` for which a layer has no parameter: the one value that it
# accepts, so that it can stand in for an LSTM, and why it refuses the others.
_FIXED_LSTM_ARGUMENTS = {
    "stateful": (
        False,
        "the attention reads a whole window, so a sequence cannot go on in the next batch. "
        "To carry states over yourself, pass an `initial_state`",
    ),
    "activation": ("tanh", _PAPERS_CELL),
    "recurrent_activation": ("sigmoid", _PAPERS_CELL),
    "use_bias": (True, _PAPERS_CELL),
    "return_sequences": (False, _ONE_SUMMARY),
    "return_state": (False, _ONE_SUMMARY),
    "go_backwards": (False, _ONE_SUMMARY),
    "zero_output_for_mask": (False, _ONE_SUMMARY),
}


class RecurrentLayer(keras.layers.Layer):
    """A layer with the options of `keras.layers.LSTM` that apply to DA-RNN, and `scoring`."""

    # As in an LSTM that keeps no states between batches. Keras's wrappers read these.
    stateful = False
    states = None

    def __init__(
        self,
        *,
        scoring: str = "additive",
        return_attention: bool = False,
        dropout: float = 0.0,
        recurrent_dropout: float = 0.0,
        unroll: bool = False,
        use_xla: bool | str = "auto",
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
        super().__init__(**_without_lstm_arguments(type(self).__name__, kwargs))
        self.scoring = check_choice("scoring", scoring, SCORINGS)
        self.return_attention = return_attention
        self.dropout = check_rate("dropout", dropout)
        self.recurrent_dropout = check_rate("recurrent_dropout", recurrent_dropout)
        self.unroll = unroll
        self.use_xla = check_choice("use_xla", use_xla, ("auto", True, False))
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
        """There is no state to reset, but hosts call this on every recurrent layer."""

    reset_states = reset_state

    def prepare_to_run(self, *shapes: Shape | None) -> None:
        """Call this in `build`, with the shapes of the sequences that `run` will get."""
        self._runner = Runner(tuple(shape[1] for shape in shapes if shape is not None))

    def run(
        self, equations: Equations, weights: Nest, inputs: Nest, masks: Nest, training: bool
    ) -> Nest:
        """Return `equations(weights, inputs, masks, recur)`, by the fastest way that is open."""
        check_one_batch(type(self).__name__, inputs)
        options = {"training": training, "unroll": self.unroll, "use_xla": self.use_xla}
        return self._runner.run(equations, weights, inputs, masks, **options)

    def sublayer_options(self, name: str) -> dict[str, Any]:
        """Keyword arguments that every sublayer inherits."""
        return {"name": name, "dtype": self.dtype_policy, "trainable": self.trainable}

    def weight_options(self, *roles: str) -> dict[str, Any]:
        """Keyword arguments for a sublayer with weights in these roles, such as "kernel"."""
        options = {}
        for role in roles:
            for kind in _FAMILIES:
                options[f"{role}_{kind}"] = getattr(self, f"{role}_{kind}")
            # A shared unseeded initializer would give equal values to weights of one shape.
            options[f"{role}_initializer"] = _clone(options[f"{role}_initializer"])
        return options

    def new_weight(self, name: str, shape: tuple[int, ...], role: str = "kernel") -> keras.Variable:
        options = self.weight_options(role)
        return self.add_weight(
            name=name, shape=shape, **{kind: options[f"{role}_{kind}"] for kind in _FAMILIES}
        )

    def get_config(self) -> dict[str, Any]:
        config = super().get_config() | {
            "scoring": self.scoring,
            "return_attention": self.return_attention,
            "dropout": self.dropout,
            "recurrent_dropout": self.recurrent_dropout,
            "unroll": self.unroll,
            "use_xla": self.use_xla,
            "seed": self.seed,
            "unit_forget_bias": self.unit_forget_bias,
        }
        for role in ("kernel", "recurrent", "bias"):
            for kind, family in _FAMILIES.items():
                config[f"{role}_{kind}"] = family.serialize(getattr(self, f"{role}_{kind}"))
        return config


def _without_lstm_arguments(owner: str, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Check the arguments that only `keras.layers.LSTM` can vary, and return the others."""
    others = dict(kwargs)
    for name, (accepted, reason) in _FIXED_LSTM_ARGUMENTS.items():
        value = others.pop(name, accepted)
        if value != accepted:
            raise ValueError(f"{owner} cannot take `{name}={value!r}`: {reason}.")
    if others.pop("use_cudnn", "auto") not in ("auto", False):
        raise ValueError(f"{owner} cannot take `use_cudnn=True`: cuDNN's LSTM has no attention.")
    return others


def _clone(initializer: Any) -> Any:
    if isinstance(initializer, initializers.Initializer):
        return type(initializer).from_config(initializer.get_config())
    return initializer
