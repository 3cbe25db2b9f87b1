"""Keras objects, such as regularizers, in a saved file: a name and a config, and never code."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras

# By the last word of an option's name, what makes an object of any form that Keras takes for it.
_GETTERS: dict[str, Callable[[Any], Any]] = {
    "initializer": keras.initializers.get,
    "regularizer": keras.regularizers.get,
    "constraint": keras.constraints.get,
    "activation": keras.activations.get,
    "cell": lambda cell: cell,
    "dtype": keras.dtype_policies.get,
}
_REGISTER = "`@keras.saving.register_keras_serializable()`"


def serialize_options(layer_options: dict[str, Any]) -> dict[str, Any]:
    """Replace each object by its config, and refuse one that could not be loaded from that."""
    return {name: _serialize(name, value) for name, value in layer_options.items()}


def deserialize_options(layer_options: dict[str, Any]) -> dict[str, Any]:
    """Undo `serialize_options`."""
    return {name: _deserialize(value) for name, value in layer_options.items()}


def policy_by_name(dtype: Any) -> Any:
    """Keras cannot save a layer that was given a policy object, unless it has a `get_config`."""
    if isinstance(dtype, str | keras.dtype_policies.DTypePolicyMap | None):
        return dtype
    return keras.dtype_policies.get(dtype).name


def cell_configs(cell: Any) -> Any:
    """A cell, or a pair, as configs. Each network then makes its own, and trains from scratch."""
    return keras.saving.serialize_keras_object(list(cell) if isinstance(cell, tuple) else cell)


def check_registered(path: str | os.PathLike[str], config: Any) -> None:
    """Keras's own error for an unknown class reads like that for a damaged file."""
    for name in _custom_names(config):
        if keras.saving.get_registered_object(name) is None:
            raise ValueError(
                f"{path} needs {name!r}, which is not registered. Before loading, import the code "
                f"that defines it with {_REGISTER}."
            )


def _serialize(name: str, value: Any) -> Any:
    get = _GETTERS.get(name.rpartition("_")[2])
    if get is None or isinstance(value, str | dict | None):
        return value
    try:
        # Keras warns of a lambda, which is refused just below.
        with warnings.catch_warnings(action="ignore"):
            config = json.loads(json.dumps(keras.saving.serialize_keras_object(get(value))))
        keras.saving.deserialize_keras_object(config, safe_mode=True)
        if '"__lambda__"' in json.dumps(config):  # Keras's safe mode can be turned off globally.
            raise TypeError("A lambda is saved as code.")
    except Exception as error:  # A class of the user's own may raise anything.
        raise ValueError(
            f"Cannot save `layer_options[{name!r}]`, which could not be loaded again. It must be "
            f"one of Keras's own, or be registered with {_REGISTER} and, if it is of a class, "
            f"have a `get_config` that returns its arguments. Received: {value!r}"
        ) from error
    return config


def _deserialize(value: Any) -> Any:
    if _is_object(value):
        return keras.saving.deserialize_keras_object(value, safe_mode=True)
    return value


def _is_object(config: Any) -> bool:
    return isinstance(config, dict) and {"class_name", "config", "registered_name"} <= set(config)


def _custom_names(config: Any) -> Iterator[str]:
    """The names of the classes and functions in `config` that are not Keras's own."""
    pending = [config]
    while pending:
        item = pending.pop()
        if _is_object(item) and str(item.get("module")).split(".")[0] != "keras":
            name = item["config" if item["class_name"] == "function" else "registered_name"]
            if isinstance(name, str):
                yield name
        if isinstance(item, dict):
            # The network is loaded without its optimizer and its loss.
            pending += [value for key, value in item.items() if key != "compile_config"]
        elif isinstance(item, list):
            pending += item
