"""What only the files, pickles, backups and searches of earlier releases need.

Their default recipe is `ResidualRecipe` in format 1, `Format3Recipe` in formats 2 and 3, and
`Format4Recipe` in format 4.
"""

import functools
import hashlib
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import keras
import numpy as np
import pandas as pd

from keras_darnn.forecasting import recipes
from keras_darnn.forecasting.cells import hash_cells
from keras_darnn.forecasting.data import notes
from keras_darnn.forecasting.data.effects import Effect, Effects
from keras_darnn.forecasting.data.splits import FixedWindows, VariableLookback, Windowing
from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.files import from_json
from keras_darnn.forecasting.recipes import Recipe, TrainableRecipe
from keras_darnn.forecasting.recipes.arithmetic import differences, exact_matmul
from keras_darnn.forecasting.recipes.base import Forecasts, Network
from keras_darnn.forecasting.recipes.baseline import Baseline
from keras_darnn.forecasting.recipes.default import DefaultRecipe
from keras_darnn.forecasting.recipes.estimation import BaselineOptions
from keras_darnn.forecasting.recipes.paper import Intervals, with_quantiles
from keras_darnn.layers import CausalDARNN
from keras_darnn.layers.compat import without_removed_arguments

# From the old keys in `forecaster.json` to those of format 5. Files of format 4 have either.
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

# A pickled forecaster names this module by its earlier path. `Forecaster` is imported before it.
sys.modules["keras_darnn.data.notes"] = notes


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file's `forecaster.json` in the current format."""
    if state["format_version"] >= 5:
        return state
    if state["format_version"] == 1:
        state = _from_format_1(state)
    if state["format_version"] <= 2:
        state = _from_format_2(state)
    state = {"trained_rows": None, "fit_arguments": {}} | state
    schema = {"is_total": [], "effects": None} | _renamed(state["schema"], _SCHEMA_KEYS)
    if "slopes" in (schema["effects"] or {}):
        schema["effects"] = _effects_of_format_4(**schema["effects"])
    recipe = _renamed(state["recipe"], _RECIPE_KEYS)
    if calibration := recipe.get("calibration"):
        calibration.setdefault("skews", np.zeros((*np.shape(calibration["median_weights"]), 2)))
        calibration.setdefault("recent_power", 0.0)
        recipe.setdefault("is_intermittent", [False] * len(schema["request"]["targets"]))
        baseline = _Format3Baseline if state["recipe_name"] == Format3Recipe.name else Baseline
        recipe["baseline"].setdefault("options", asdict(baseline.default_options))
    arguments = upgraded_arguments(state["arguments"])
    return state | {"arguments": arguments, "schema": schema, "recipe": recipe}


def upgraded_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a `Forecaster` in a file, or its attributes in a pickle."""
    return arguments | {"layer_options": without_removed_arguments(arguments["layer_options"])}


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


class Format4Recipe(DefaultRecipe):
    """The default recipe of format 4, whose `CausalDARNN` has the earlier cell."""

    name: ClassVar[str] = "default"
    lookback_class: ClassVar[Any] = staticmethod(functools.partial(CausalDARNN, version=1))


class _Unadjusted(VariableLookback):
    adjusts = False


class _Format3Baseline(Baseline):
    default_options = BaselineOptions(
        uses_smoothing=False,
        trend_damping=None,
        weight_std=0.05,
        scale_prior_slope=0.7,
        scale_prior_size=5,
    )

    def weights_by_error(self, own: np.ndarray, peers: np.ndarray, n: float) -> np.ndarray:
        return np.exp(-5 * (own - own.min()))


class Format3Recipe(DefaultRecipe):
    """The default recipe of formats 2 and 3, with no adjustment, smoothing or `CausalDARNN`."""

    name: ClassVar[str] = "seasonal"
    windowing: ClassVar[Windowing] = _Unadjusted()
    baseline_class: ClassVar[type[Baseline]] = _Format3Baseline
    max_epochs_per_draw: ClassVar[int] = 1

    @property
    def has_lookback_layer(self) -> bool:
        return False

    def untrained_losses(self, training: Windows, validation: Windows) -> None:
        """Return `None`, because this recipe always trains its network."""


def recipe_to_resume(name: str, saved_digest: str | None) -> type[TrainableRecipe]:
    """Return the recipe `name`, in the version that began the backup or search of this digest."""
    current = recipes.RECIPES[name]
    if name != "default" or saved_digest is None:
        return current
    saved_name = saved_digest.rpartition(":")[0] or Format3Recipe.name  # Format 3 names none.
    return next((x for x in (Format3Recipe, Format4Recipe) if x.name == saved_name), current)


def early_search(name: str, validation: float | None) -> tuple[type[TrainableRecipe], float]:
    """Return the recipe and the `validation` of a search of format 1 or 2, which saved neither."""
    return recipe_to_resume(name, ""), 0.1 if validation is None else validation


def earlier_digests(
    recipe: type[TrainableRecipe],
    request: dict[str, Any],
    arguments: list[Any],
    details: Sequence[Any],
    table: pd.DataFrame,
    data_digest: bytes,
) -> Iterator[str]:
    """Yield a run's fingerprint in format 4, and in format 3 for each unit of its times."""

    def written(names: str) -> str:
        return ", ".join(f"{name}={request[name]!r}" for name in names.split())

    def with_request(windowing: str, *others: Any) -> str:
        text = (
            f"Request({written('targets drivers known time series window horizon max_gap')}, "
            f"{windowing}, {written('seasons lookback calendar holidays bounds')}, "
            f"time_options=TimeOptions({written('time_format dayfirst timezone')}))"
        )
        return json.dumps([text, *others], default=str, sort_keys=True)

    is_paper = recipe.name == "paper"
    kind = "FixedWindows" if is_paper else "VariableLookback"
    text = with_request(
        f"windowing={kind}(adjusts={recipe.windowing.adjusts})", *arguments, *details
    )
    yield f"{recipe.name}:{hashlib.sha256(text.encode() + data_digest).hexdigest()}"

    class_name = "PaperRecipe" if is_paper else "DefaultRecipe"
    text = with_request(f"whole_windows={is_paper}", class_name, *arguments)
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

        shape = (self.spec.horizon, self.spec.targets)
        exact = keras.models.clone_model(model, clone_function=exact_if_linear)
        linear = keras.layers.Reshape(shape, dtype="float32", name="linear_steps")(
            exact.get_layer("linear").output
        )
        # The linear forecast's steps follow those of the whole.
        both = keras.layers.Concatenate(axis=1, dtype="float32", name="both")(
            [exact.output, linear]
        )
        return keras.Model(exact.inputs, both)

    def forecast(self, history: History, network: Network) -> Forecasts:
        inputs, horizon = self.encode(history), self.spec.horizon
        both = self.spec.last_targets(inputs[0]) + network(inputs) * self.typical_error
        point, linear = both[:, :horizon], both[:, -horizon:]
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
        return cls(
            spec,
            from_json(config["typical_error"], np.ndarray),
            from_json(config["inverse_change_std"], np.ndarray),
            from_json(config["intervals"], Intervals | None),
        )


RECIPES: list[type[Recipe]] = [ResidualRecipe, Format3Recipe, Format4Recipe]
