"""The file format: the network's `.keras` archive, with one more member for the rest."""

import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd

from keras_darnn._files import replacing
from keras_darnn._workarounds import readable_by_this_keras
from keras_darnn.data.axis import TimeAxis
from keras_darnn.data.clocks.days_off import DaysOff
from keras_darnn.data.clocks.even import EvenClock
from keras_darnn.data.clocks.timetables import (
    DayTimetable,
    FiscalTimetable,
    MonthTimetable,
    YearTimetable,
)
from keras_darnn.data.columns import Column
from keras_darnn.data.effects import Effects
from keras_darnn.data.keys import Keys
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.schema import Request, Schema
from keras_darnn.data.times.time_options import TimeOptions
from keras_darnn.data.windowing import Windowing
from keras_darnn.forecasting import workers
from keras_darnn.forecasting.archive import read_json_members, reporting_damage
from keras_darnn.forecasting.consistency import check_consistent
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.keras_objects import (
    check_registered,
    deserialize_options,
    serialize_options,
)
from keras_darnn.recipes import SAVED_RECIPES

FORMAT_VERSION = 4
_MEMBER = "forecaster.json"
_KERAS_CONFIG, _KERAS_METADATA = "config.json", "metadata.json"
_CLOCKS: dict[str, Any] = {
    "even": EvenClock,
    "days": DayTimetable,
    "months": MonthTimetable,
    "years": YearTimetable,
    "fiscal": FiscalTimetable,
}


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
    recipe_names = {recipe: name for name, recipe in SAVED_RECIPES.items()}
    clock_names = {clock: name for name, clock in _CLOCKS.items()}
    state = {
        "format_version": FORMAT_VERSION,
        "arguments": saved.arguments | {"layer_options": layer_options},
        "metadata": saved.metadata,
        "schema": asdict(fitted.schema) | {"clock_name": clock_names[type(fitted.schema.clock)]},
        "recipe_name": recipe_names[type(fitted.recipe)],
        "recipe": fitted.recipe.get_config(),
        "history": fitted.history,
        "monitor": fitted.monitor,
        "held_out": None if fitted.held_out is None else fitted.held_out.to_dict("list"),
    }
    text = json.dumps(state, default=_to_json)
    with replacing(check_path(path)) as temporary:
        with workers.alone():
            fitted.model.save(temporary)
        with zipfile.ZipFile(temporary, "a") as archive:
            archive.writestr(_MEMBER, text)


def load(path: str | os.PathLike[str]) -> Saved:
    saved = _read(Path(path))
    with reporting_damage(path):
        check_consistent(saved.fitted, len(saved.arguments["quantiles"]))
    return saved


def to_bytes(saved: Saved) -> bytes:
    """The content of the file that `save` writes."""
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
    """Keras's public functions save to a path and load from one, and take no buffer."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "forecaster.keras"


def _read(path: Path) -> Saved:
    members = read_json_members(path, _MEMBER, _KERAS_CONFIG, _KERAS_METADATA)
    state = _state_in(members, path)
    check_path(path)
    check_registered(path, [members.get(_KERAS_CONFIG), state.get("arguments")])
    model = _load_network(path, members.get(_KERAS_METADATA))
    with reporting_damage(path):
        if state["format_version"] == 1:
            state = _from_format_1(state)
        if state["format_version"] <= 2:
            state = _from_format_2(state)
        layer_options = _tuples(deserialize_options(state["arguments"]["layer_options"]))
        arguments = _tuples(state["arguments"]) | {"layer_options": layer_options}
        recipe_class = SAVED_RECIPES[state["recipe_name"]]
        schema = _schema(state["schema"], recipe_class.windowing)
        recipe = recipe_class.from_config(schema.geometry, state["recipe"])
        held_out = state["held_out"] and pd.DataFrame(_tuples(state["held_out"]))
        fitted = Fitted(schema, recipe, model, state["history"], state["monitor"], held_out)
        return Saved(arguments, {**state["metadata"]}, fitted)


def _load_network(path: Path, keras_metadata: Any) -> keras.Model:
    def numbers_of(version: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", version)]

    verdict = "is damaged"
    with suppress(KeyError, TypeError):  # Keras itself loads a file without its metadata.
        if numbers_of(keras_metadata["keras_version"]) > numbers_of(keras.__version__):
            verdict += (
                f", or needs a newer Keras than {keras.__version__}, like the one that saved it"
            )
    with reporting_damage(path, verdict), workers.alone(), readable_by_this_keras(path) as readable:
        return keras.saving.load_model(readable, compile=False, safe_mode=True)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its forecasters read their window alone and have no bounds. Its default is "residual"."""
    request = state["schema"]["request"]
    additions = {
        "bounds": [(None, None)] * len(request["targets"]),
        "lookback": request["window"],
        "seasons": [],
        "calendar": [],
    }
    return state | {
        "schema": state["schema"] | additions,
        "recipe_name": "paper" if state["arguments"]["recipe"] == "paper" else "residual",
        "recipe": state["recipe"] | {"intervals": state["intervals"]},
        "monitor": "val_mse",
        "held_out": None,
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Its clocks are even, its numbers are never dates, and one column at most is each key."""
    request = state["schema"]["request"]
    time, series = ([] if request[key] is None else [request[key]] for key in ("time", "series"))
    kind = "dates"
    if state["schema"]["clock"]["unit"] == "number":
        kind = "numbers" if time else "rows"
    additions = {
        "request": request | {"time_options": {}},
        "keys": {"series": series, "axis": {"kind": kind, "columns": time, "options": {}}},
        "clock_name": "even",
        "days_off": {},
    }
    return state | {"schema": state["schema"] | additions}


def _schema(saved: dict[str, Any], windowing: Windowing) -> Schema:
    scaling = _arrays(saved["scaling"]) | {"series": saved["scaling"]["series"]}
    state = _tuples(saved)
    request, axis = state["request"], state["keys"]["axis"]
    axis = TimeAxis(**axis | {"options": TimeOptions(**axis["options"])})
    request.pop("whole_windows", None)  # Up to format 3, this stood for the windowing.
    request |= {"windowing": windowing, "time_options": TimeOptions(**request["time_options"])}
    schema = Schema(
        Request(**request),
        Keys(state["keys"]["series"], axis),
        [Column(**column) for column in state["columns"]],
        _CLOCKS[state["clock_name"]](**state["clock"]),
        Scaling(**scaling),
        days_off=DaysOff(**state["days_off"]),
        **{name: state[name] for name in ("bounds", "lookback", "seasons", "calendar")},
    )
    if not windowing.adjusts:
        return schema
    geometry = schema.geometry
    effects = Effects.from_config(saved["effects"], geometry.known, geometry.targets)
    return replace(schema, effects=effects)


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


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) for name, value in fields.items()}


def _tuples(value: Any) -> Any:
    """JSON turns tuples into lists, but a column's name must be hashable."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
