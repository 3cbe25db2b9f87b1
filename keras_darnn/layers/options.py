"""The arguments that all three layers take."""

from typing import Any

import keras
from keras import constraints, initializers, regularizers

from keras_darnn._validation import check_choice, check_rate
from keras_darnn.layers.scoring import SCORINGS

_FAMILIES = {"initializer": initializers, "regularizer": regularizers, "constraint": constraints}


class RecurrentLayer(keras.layers.Layer):
    """A layer with the options of `keras.layers.LSTM` that apply to DA-RNN, and `scoring`."""

    def __init__(
        self,
        *,
        scoring: str = "additive",
        return_attention: bool = False,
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
        super().__init__(**kwargs)
        self.scoring = check_choice("scoring", scoring, SCORINGS)
        self.return_attention = return_attention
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
            "seed": self.seed,
            "unit_forget_bias": self.unit_forget_bias,
        }
        for role in ("kernel", "recurrent", "bias"):
            for kind, family in _FAMILIES.items():
                config[f"{role}_{kind}"] = family.serialize(getattr(self, f"{role}_{kind}"))
        return config


def _clone(initializer: Any) -> Any:
    if isinstance(initializer, initializers.Initializer):
        return type(initializer).from_config(initializer.get_config())
    return initializer
