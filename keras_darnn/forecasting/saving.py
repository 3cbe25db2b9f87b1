"""Saving and loading a forecaster.

The file is the network's `.keras` archive with one more member, `forecaster.json`. `load` checks
the archive, loads the network in Keras's safe mode, has `compat` upgrade the JSON of an earlier
format, rebuilds the schema and the recipe from it, and checks that these fit together.
"""

import dataclasses
import json
import os
import re
import tempfile
import textwrap
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import (
    Any,
    NamedTuple,
    get_type_hints,
)

import keras
import numpy as np
import pandas as pd

from keras_darnn.forecasting import compat, devices
from keras_darnn.forecasting.data.effects import Effects
from keras_darnn.forecasting.data.schema import Schema
from keras_darnn.forecasting.data.splits import Windowing
from keras_darnn.forecasting.data.trained_rows import TrainedRows
from keras_darnn.forecasting.data.windows import Entries, History, Kind, Replayed, WindowSpec
from keras_darnn.forecasting.files import as_tuples, check_zip_members, from_json, replacing
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.recipes import RECIPES, Recipe
from keras_darnn.forecasting.times.frequency import FixedFrequency
from keras_darnn.forecasting.times.schedules import (
    DaySchedule,
    FiscalSchedule,
    MonthSchedule,
    YearSchedule,
)
from keras_darnn.forecasting.workarounds import readable_by_this_keras

FORMAT_VERSION = 5
_MEMBER = "forecaster.json"
_KERAS_CONFIG, _KERAS_METADATA = "config.json", "metadata.json"
_RECIPES: dict[str, type[Recipe]] = {
    recipe.name: recipe for recipe in (*RECIPES.values(), *compat.RECIPES)
}
_FREQUENCIES: dict[str, Any] = {
    "even": FixedFrequency,
    "days": DaySchedule,
    "months": MonthSchedule,
    "years": YearSchedule,
    "fiscal": FiscalSchedule,
}

# A small zip file can expand to fill the memory. This limits the bytes that unzipping adds, and
# `save` compresses nothing, so its files always pass.
MAX_GROWTH_BYTES = 2**28
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # those that Keras and common tools write
_LONGEST_REASON = 200  # Keras's errors quote whole configs.
_UNREADABLE = "is truncated, damaged or not a .keras file"

# Keras's function that turns an option into an object, by the last word of the option's name.
_GETTERS: dict[str, Callable[[Any], Any]] = {
    "initializer": keras.initializers.get,
    "regularizer": keras.regularizers.get,
    "constraint": keras.constraints.get,
    "activation": keras.activations.get,
    "cell": lambda cell: cell,
    "dtype": keras.dtype_policies.get,
}
_REGISTER = "`@keras.saving.register_keras_serializable()`"


class Saved(NamedTuple):
    """All that a forecaster's file holds."""

    arguments: dict[str, Any]  # of `Forecaster`
    metadata: dict[str, Any]
    fitted: Fitted


def check_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix != ".keras":
        raise ValueError(f"A forecaster's file name must end in .keras. Received: {str(path)!r}")
    return Path(path)


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    if not isinstance(saved.metadata, dict):
        raise ValueError(f"`metadata` must be a dict. Received: {saved.metadata!r}")
    fitted, layer_options = saved.fitted, serialize_options(saved.arguments["layer_options"])
    frequency_names = {frequency: name for name, frequency in _FREQUENCIES.items()}
    schema = asdict(fitted.schema)
    schema["frequency_name"] = frequency_names[type(fitted.schema.frequency)]
    del schema["request"]["windowing"]  # It follows from the recipe.
    state = {
        "format_version": FORMAT_VERSION,
        "arguments": saved.arguments | {"layer_options": layer_options},
        "metadata": saved.metadata,
        "schema": schema,
        "recipe_name": fitted.recipe.name,
        "recipe": fitted.recipe.get_config(),
        "history": fitted.history,
        "monitor": fitted.monitor,
        "held_out": None if fitted.held_out is None else fitted.held_out.to_dict("list"),
        "trained_rows": fitted.trained_rows and asdict(fitted.trained_rows),
        "fit_arguments": fitted.fit_arguments,
    }
    text = json.dumps(state, default=_to_json)
    with replacing(check_path(path)) as temporary:
        with devices.without_distribution():
            fitted.model.save(temporary)
        with zipfile.ZipFile(temporary, "a") as archive:
            archive.writestr(_MEMBER, text)


def load(path: str | os.PathLike[str]) -> Saved:
    saved = _read(Path(path))
    with reporting_damage(path):
        check_consistent(saved.fitted, len(saved.arguments["quantiles"]))
    return saved


def to_bytes(saved: Saved) -> bytes:
    """Return the content of the file that `save` writes."""
    with _scratch_file() as path:
        save(path, saved)
        return path.read_bytes()


def from_bytes(content: bytes) -> Saved:
    """Undo `to_bytes`."""
    with _scratch_file() as path:
        path.write_bytes(content)
        return _read(path)


@contextmanager
def _scratch_file() -> Iterator[Path]:
    """Yield a temporary path, because Keras saves to and loads from paths only."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "forecaster.keras"


def _read(path: Path) -> Saved:
    members = read_json_members(path, _MEMBER, _KERAS_CONFIG, _KERAS_METADATA)
    state = _state_in(members, path)
    check_path(path)
    check_registered(path, [members.get(_KERAS_CONFIG), state.get("arguments")])
    model = _load_network(path, members.get(_KERAS_METADATA))
    with reporting_damage(path):
        state = compat.upgraded(state)
        layer_options = as_tuples(deserialize_options(state["arguments"]["layer_options"]))
        arguments = as_tuples(state["arguments"]) | {"layer_options": layer_options}
        recipe_class = _RECIPES[state["recipe_name"]]
        schema = _schema(state["schema"], recipe_class.windowing)
        recipe = recipe_class.from_config(schema.spec, state["recipe"])
        fitted = Fitted(
            schema,
            recipe,
            model,
            from_json(state["history"], dict[str, list[float]]),
            from_json(state["monitor"], str),
            state["held_out"] and pd.DataFrame(as_tuples(state["held_out"])),
            from_json(state["trained_rows"], TrainedRows | None),
            from_json(state["fit_arguments"], dict[str, int | float | None]),
        )
        return Saved(arguments, {**state["metadata"]}, fitted)


def _load_network(path: Path, keras_metadata: Any) -> keras.Model:
    def numbers_of(version: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", version)]

    problem = "is damaged"
    with suppress(KeyError, TypeError):  # Keras itself loads a file without its metadata.
        if numbers_of(keras_metadata["keras_version"]) > numbers_of(keras.__version__):
            problem += (
                f", or needs a newer Keras than {keras.__version__}, like the one that saved it"
            )
    with (
        reporting_damage(path, problem),
        devices.without_distribution(),
        readable_by_this_keras(path) as readable,
    ):
        return keras.saving.load_model(readable, compile=False, safe_mode=True)


def _schema(saved: dict[str, Any], windowing: Windowing) -> Schema:
    """Undo `dataclasses.asdict`."""
    saved["request"]["windowing"] = windowing
    kinds = get_type_hints(Schema) | {"frequency": _FREQUENCIES[saved["frequency_name"]]}
    return Schema(**{name: from_json(saved[name], kind) for name, kind in kinds.items()})


def _state_in(members: dict[str, Any], path: Path) -> dict[str, Any]:
    if _MEMBER not in members:
        raise ValueError(
            f"{path} is damaged or was not saved by a Forecaster. If it is a plain Keras model, "
            "open it with keras.saving.load_model."
        )
    state = members[_MEMBER]
    with reporting_damage(path):
        version = int(state["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this keras_darnn reads up to "
            f"{FORMAT_VERSION}. Upgrade keras_darnn to open it."
        )
    return state


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(
        f"Cannot save {value!r}: column names, options and metadata must be text, numbers, "
        "or lists and dicts of those."
    )


@contextmanager
def reporting_damage(path: str | os.PathLike[str], problem: str = "is damaged") -> Iterator[None]:
    """Turn errors into a one-line `ValueError`, since damaged bytes can raise nearly any kind."""
    try:
        yield
    except (ImportError, MemoryError):  # These are no fault of the file.
        raise
    except Exception as error:
        reason = textwrap.shorten(f"{type(error).__name__}: {error}", _LONGEST_REASON)
        raise ValueError(f"{path} {problem} ({reason}).") from error


def read_json_members(path: Path, *names: str) -> dict[str, Any]:
    """Check every member of the archive, and return those of `names` that it has."""
    with path.open("rb") as file:
        with reporting_damage(path, _UNREADABLE):
            archive = zipfile.ZipFile(file)
        _check_growth(path, archive)
        with reporting_damage(path, _UNREADABLE):
            for member in archive.infolist():
                if member.compress_type not in _METHODS:
                    raise zipfile.BadZipFile(f"{member.filename} is neither stored nor deflated")
            check_zip_members(archive)
            present = [name for name in names if name in archive.namelist()]
            return {name: json.loads(archive.read(name)) for name in present}


def _check_growth(path: Path, archive: zipfile.ZipFile) -> None:
    growth = sum(member.file_size for member in archive.infolist()) - path.stat().st_size
    if growth > MAX_GROWTH_BYTES:
        raise ValueError(
            f"{path} is damaged or compressed too much: it would grow by {growth:,} bytes, over "
            f"the limit of {MAX_GROWTH_BYTES:,}. If you trust it, zip it again without compression."
        )


def serialize_options(layer_options: dict[str, Any]) -> dict[str, Any]:
    """Replace each object by its config, and refuse one that could not be loaded from that."""
    return {name: _serialize(name, value) for name, value in layer_options.items()}


def deserialize_options(layer_options: dict[str, Any]) -> dict[str, Any]:
    """Undo `serialize_options`."""
    return {name: _deserialize(value) for name, value in layer_options.items()}


def policy_by_name(dtype: Any) -> Any:
    """Return a dtype policy's name, because Keras cannot save a layer given a policy object."""
    if isinstance(dtype, str | keras.dtype_policies.DTypePolicyMap | None):
        return dtype
    return keras.dtype_policies.get(dtype).name


def cell_configs(cell: Any) -> Any:
    """Return a cell or a pair as configs, so that each fit builds its own with new weights."""
    return keras.saving.serialize_keras_object(list(cell) if isinstance(cell, tuple) else cell)


def check_registered(path: str | os.PathLike[str], config: Any) -> None:
    """Name any unregistered class in `config`. Keras's own error would suggest a damaged file."""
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
    """Yield the names of the classes and functions in `config` that are not Keras's own."""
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


def check_consistent(fitted: Fitted, n_quantiles: int) -> None:
    """Raise an error, of any kind, if a loaded value has the wrong shape."""
    spec, scaling = fitted.schema.spec, fitted.schema.scaling
    _check_shape("mean", scaling.mean, (len(scaling.series), spec.channels))
    _check_shape("inverse_std", scaling.inverse_std, scaling.mean.shape)
    _check_shape("per_series", scaling.per_series, (spec.channels,))
    _check_shape("bounds", fitted.schema.bounds, (spec.targets, 2))
    try:
        _try_recipe(fitted, n_quantiles)
    except MemoryError as error:
        raise ValueError("one window is larger than the memory") from error


def _try_recipe(fitted: Fitted, n_quantiles: int) -> None:
    """Forecast one window of zeros, which uses all the recipe's arrays but not the network."""
    spec, model = fitted.schema.spec, fitted.model
    history = _ZeroHistory(fitted.schema)

    def network(inputs: list[Any]) -> np.ndarray:
        return np.zeros((1, spec.horizon, *model.output_shape[2:]))

    with np.errstate(all="ignore"):
        inputs = fitted.recipe.encode(history)
        forecasts = fitted.recipe.forecast(history, network).with_mean(True)
    for given, expected in zip(inputs, model.inputs, strict=True):
        _check_shape(expected.name, given, (1, *expected.shape[1:]))
    _check_shape("forecasts", forecasts, (2 + n_quantiles, 1, spec.horizon, spec.targets))


def _check_shape(name: str, value: Any, expected: tuple[int, ...]) -> None:
    if np.shape(value) != expected:
        raise ValueError(f"`{name}` is shaped {np.shape(value)}, not {expected}")


@dataclasses.dataclass(frozen=True)
class _ZeroHistory(History):
    """The `History` of one window in which every value is zero."""

    schema: Schema

    @property
    def spec(self) -> WindowSpec:
        return self.schema.spec

    @property
    def effects(self) -> Effects:
        return self.schema.effects or Effects()

    def scale(self, channels: slice) -> tuple[np.ndarray, np.ndarray]:
        zeros = self.inputs()[:, :1, channels]
        return zeros, zeros + 1

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        rows = self.spec.span if ahead is None else self.spec.window + ahead
        return np.zeros((1, rows, self.spec.channels))

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        widths = {"known": self.spec.known, "calendar": len(self.spec.calendar)}
        widths["times"] = len(self.effects.time_features)
        return np.zeros((*offsets.shape, widths.get(kind, self.spec.targets)))

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        sums = self.at(kind, ends - spans)
        return sums, sums + 1

    def replay(self, function: Replayed, lags: np.ndarray, entries: Entries) -> np.ndarray:
        return np.asarray(function(self)[:, entries[1]])
