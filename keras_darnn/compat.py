"""What only the files, backups and searches of earlier releases need.

Format 1 was written by commit 530a5a5, and its default recipe is `ResidualRecipe`. Formats 2 and 3
were written by 11de65f and d43be45, and theirs is `Format3Recipe`.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import keras
import numpy as np
import pandas as pd
from keras import ops

from keras_darnn._columns import hash_cells
from keras_darnn.data.effects import Effect, Effects
from keras_darnn.data.schema import Request
from keras_darnn.data.splits import FixedWindows, VariableLookback, Windowing
from keras_darnn.data.windows import History, Windows, WindowSpec
from keras_darnn.layers.tensors import Tensor
from keras_darnn.model import AttentionModel
from keras_darnn.recipes import RECIPES, Recipe, TrainableRecipe
from keras_darnn.recipes.arithmetic import differences, exact_matmul
from keras_darnn.recipes.base import Forecasts, Network, masked_errors
from keras_darnn.recipes.default import DefaultRecipe
from keras_darnn.recipes.estimation import BaselineOptions
from keras_darnn.recipes.paper import Intervals, intervals_from, with_quantiles

# From the old keys in `forecaster.json` to the current ones. Some files of format 4 have the old
# keys too, so every file is renamed, and a new field must not take one of these names.
_SCHEMA_KEYS = {
    "clock": "frequency",
    "clock_name": "frequency_name",
    "days_off": "recurring_holidays",
    "gain": "inverse_std",
    "numeral_format": "numeric_format",
    "stops": "slots",
}
_RECIPE_KEYS = {
    "anchor": "baseline",
    "change_gain": "inverse_change_std",
    "linear_path": "ridge_solution",
    "linear_shares": "ridge_weights",
    "shape_share": "shape_weight",
    "shares": "median_weights",
    "spread": "scale_coefficients",
    "unit": "typical_error",
    "usual_move": "typical_change",
}
# The hypermodel's default `validation` in formats 1 and 2, which their trials were scored with.
EARLY_SEARCH_VALIDATION = 0.1


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file's `forecaster.json` in the current format."""
    if state["format_version"] == 1:
        state = _from_format_1(state)
    if state["format_version"] <= 2:
        state = _from_format_2(state)
    state = {"trained_rows": None, "fit_arguments": {}} | state
    schema = {"is_total": []} | _renamed(state["schema"], _SCHEMA_KEYS)
    schema["request"].pop("whole_windows", None)  # It now follows from the recipe.
    if "slopes" in (schema.get("effects") or {}):
        schema["effects"] = _effects_of_format_4(**schema["effects"])
    recipe = _renamed(state["recipe"], _RECIPE_KEYS)
    if calibration := recipe.get("calibration"):
        calibration.setdefault("skews", np.zeros((*np.shape(calibration["median_weights"]), 2)))
        calibration.setdefault("recent_power", 0.0)
    return state | {"schema": schema, "recipe": recipe}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 1 lacks: bounds, a lookback, seasons, a calendar and held-out scores."""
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
    """Add what format 2 lacks. It has a fixed frequency, and at most one time and series column."""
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


def _effects_of_format_4(
    summary: Any, slopes: Any, zero_at: Any, dates: Any, date_factors: Any
) -> dict[str, Any]:
    """Turn its closures, log-linear factors and special dates into piecewise linear effects."""
    effects = []
    for channel, (lowest, median, highest, *_) in enumerate(zip(*summary, strict=True)):
        for target, (slope, zero) in enumerate(zip(slopes[channel], zero_at[channel], strict=True)):
            if not np.isnan(zero):
                effects.append(Effect.closure(target, channel, zero, lowest + highest - zero))
            if slope:
                values = [slope * (lowest - median), slope * (highest - median)]
                effects.append(Effect(target, channel, [lowest, highest], values))
    for target, factors in enumerate(zip(*date_factors, strict=True)):
        effects.append(Effect.at_levels(target, "date", pd.Series(factors, np.array(dates, int))))
    return asdict(Effects(effects, np.transpose(summary[3:]).tolist()))


def _renamed(value: Any, new_keys: dict[str, str]) -> Any:
    if not isinstance(value, dict):
        return value
    return {new_keys.get(key, key): _renamed(item, new_keys) for key, item in value.items()}


class Format3Recipe(DefaultRecipe):
    """The default recipe of formats 2 and 3, which their backups and searches also resume with.

    It has no adjustment of the targets, no exponential smoothing and no `CausalDARNN`.
    """

    name: ClassVar[str] = "seasonal"
    windowing: ClassVar[Windowing] = VariableLookback()
    baseline_options: ClassVar[BaselineOptions] = BaselineOptions(
        uses_smoothing=False,
        trend_damping=None,
        weight_std=0.05,
        weight_power=5,
        scale_prior_slope=0.7,
        scale_prior_size=5,
    )
    max_epochs_per_draw: ClassVar[int] = 1

    @property
    def has_lookback_layer(self) -> bool:
        return False

    def untrained_losses(self, training: Windows, validation: Windows) -> None:
        """Return `None`, because this recipe always trains its network."""


def recipe_to_resume(name: str, saved_digest: str | None) -> type[TrainableRecipe]:
    """Return the recipe `name`, in the version that began the backup or search of this digest."""
    if name != "default" or saved_digest is None or saved_digest.startswith("default:"):
        return RECIPES[name]
    return Format3Recipe


def format_3_digests(
    request: Request, recipe: type[TrainableRecipe], arguments: list[Any], table: pd.DataFrame
) -> Iterator[str]:
    """Yield a run's fingerprint in format 3, for each unit that its times may have had."""
    windowing = request.windowing
    request_text = repr(request).replace(
        f"windowing={windowing!r}", f"whole_windows={isinstance(windowing, FixedWindows)}"
    )
    description = [request_text, "PaperRecipe" if recipe.name == "paper" else "DefaultRecipe"]
    text = json.dumps([*description, *arguments], default=str, sort_keys=True)
    for unit in (None, "ns", "us", "ms", "s"):
        digest = hashlib.sha256(text.encode())
        for values in [table.index, *(column for _, column in table.items())]:
            digest.update(hash_cells(_in_unit(values, unit)))
        yield digest.hexdigest()


def _in_unit(values: Any, unit: Any) -> Any:
    if isinstance(values, pd.MultiIndex):
        return values.set_levels([_in_unit(level, unit) for level in values.levels])
    times = pd.Index(values)
    has_unit = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)
    return times.as_unit(unit) if unit and has_unit else values


@keras.saving.register_keras_serializable(package="keras_darnn")
def huber_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """Huber's loss with a threshold of one, which Keras needs to open a file of format 1."""
    size = ops.abs(masked_errors(y_true, y_pred))
    inner = ops.minimum(size, 1.0)
    return ops.mean(inner * (size - inner / 2), axis=(1, 2))


@keras.saving.register_keras_serializable(package="keras_darnn")
class ResidualDARNN(AttentionModel):
    """Maps `[levels, changes]` to the targets' changes `(batch, horizon, targets)`."""


class _ExactDense(keras.layers.Layer):
    """Computes what `dense` does, at full precision on any device."""

    def __init__(self, dense: keras.layers.Dense) -> None:
        super().__init__(name=dense.name, dtype=dense.dtype_policy)
        self.dense = dense

    def call(self, x: Any) -> Any:
        return exact_matmul(x, self.dense.kernel, keras.ops) + self.dense.bias


@dataclass(frozen=True)
class ResidualRecipe:
    """The default recipe of format 1: the last value, plus a linear forecast, plus a correction.

    Its files load, forecast and save, but it is not trained.
    """

    name: ClassVar[str] = "residual"
    windowing: ClassVar[Windowing] = FixedWindows()
    uses_network: ClassVar[bool] = True

    spec: WindowSpec
    typical_error: np.ndarray  # (targets,): the factor on the network's output
    inverse_change_std: np.ndarray  # standardizes each channel's changes
    intervals: Intervals | None

    def encode(self, history: History) -> list[Any]:
        levels = history.inputs()
        return [levels, differences(levels, self.inverse_change_std, history.xp)]

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        def exact_if_linear(layer: keras.Layer) -> keras.Layer:
            return _ExactDense(layer) if layer.name == "linear" else layer

        return keras.models.clone_model(model, clone_function=exact_if_linear)

    def forecast(self, history: History, network: Network) -> Forecasts:
        point, linear = (self._standardized(history, network, layer) for layer in (None, "linear"))
        return Forecasts(with_quantiles(self.intervals, history, point), point, {"linear": linear})

    def get_config(self) -> dict[str, Any]:
        intervals = None if self.intervals is None else asdict(self.intervals)
        return {
            "typical_error": self.typical_error,
            "inverse_change_std": self.inverse_change_std,
            "intervals": intervals,
        }

    @classmethod
    def from_config(cls, spec: WindowSpec, config: dict[str, Any]) -> Self:
        typical_error = np.array(config["typical_error"])
        inverse_change_std = np.array(config["inverse_change_std"])
        return cls(spec, typical_error, inverse_change_std, intervals_from(config["intervals"]))

    def _standardized(self, history: History, network: Network, layer: str | None) -> Any:
        inputs = self.encode(history)
        shape = (-1, self.spec.horizon, self.spec.targets)
        changes = history.xp.reshape(network(inputs, layer), shape)
        return self.spec.last_targets(inputs[0]) + changes * self.typical_error


OLD_RECIPES: dict[str, type[Recipe]] = {"seasonal": Format3Recipe, "residual": ResidualRecipe}
