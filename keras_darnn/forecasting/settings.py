"""A forecaster's arguments: their checks, their form for training, and a run's fingerprint."""

import hashlib
import json
import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_darnn._columns import as_tuple
from keras_darnn._validation import check_size
from keras_darnn.forecasting import compat
from keras_darnn.forecasting.cells import hash_cells
from keras_darnn.forecasting.data.bounds import limits
from keras_darnn.forecasting.data.frames import Frame, as_frame, without_arrow
from keras_darnn.forecasting.data.schema import Request
from keras_darnn.forecasting.recipes import TrainableRecipe


@dataclass(frozen=True)
class Settings:
    request: Request
    recipe: type[TrainableRecipe]
    layer_options: dict[str, Any]  # keyword arguments of `DARNNLayer`
    learning_rate: float
    weight_decay: float
    quantiles: Sequence[float]
    seed: int | None
    is_brief: bool = False  # whether it is one of many short runs, as the trials of a search are


@dataclass(frozen=True)
class Fingerprint:
    """Identifies a run by its settings and data, so that a backup or search is not mixed up."""

    settings: Settings
    frame: Frame
    validation: float | None

    def digest(self, *details: Any) -> str:
        """Return the recipe's name and a hash of the run's arguments, its data and `details`."""
        text = json.dumps([self._request, *self._arguments, *details], default=str, sort_keys=True)
        digest = hashlib.sha256(text.encode() + self._data_digest).hexdigest()
        return f"{self.settings.recipe.name}:{digest}"

    def matches(self, saved: str, *details: Any) -> bool:
        """Whether `saved` is `digest(*details)`, or what an earlier release made of this run."""
        return saved == self.digest(*details) or saved in compat.earlier_digests(
            self.settings.recipe,
            self._request,
            self._arguments,
            details,
            as_frame(self.frame),
            self._data_digest,
        )

    @property
    def _request(self) -> dict[str, Any]:
        """Saved digests depend on these keys, so they must stay as they are."""
        request, times = self.settings.request, self.settings.request.time_options
        return {
            "targets": request.targets,
            "drivers": request.drivers,
            "known": request.known,
            "time": request.time,
            "series": request.series,
            "window": request.window,
            "horizon": request.horizon,
            "max_gap": request.max_gap,
            "seasons": request.seasons,
            "lookback": request.lookback,
            "calendar": request.calendar,
            "holidays": request.holidays,
            "bounds": request.bounds,
            "time_format": times.time_format,
            "dayfirst": times.dayfirst,
            "timezone": times.timezone,
        }

    @property
    def _arguments(self) -> list[Any]:
        settings = self.settings
        return [
            keras.saving.serialize_keras_object(settings.layer_options),
            settings.learning_rate,
            settings.weight_decay,
            settings.seed,
            self.validation,
            list(as_frame(self.frame).columns),
        ]

    @cached_property
    def _data_digest(self) -> bytes:
        table, digest = as_frame(self.frame), hashlib.sha256()
        index_levels = map(table.index.get_level_values, range(table.index.nlevels))
        for column in [*map(pd.Series, index_levels), *(column for _, column in table.items())]:
            for values in _comparable(without_arrow(column)):
                digest.update(hash_cells(values))
        return digest.digest()


def _comparable(column: pd.Series) -> list[pd.Series]:
    """Return the column's content in types that do not depend on the version of pandas."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        # The calendar and the holidays follow the local time, so the zone matters.
        return [*_comparable(column.dt.tz_convert(None)), *_comparable(column.dt.tz_localize(None))]
    if column.dtype.kind in "mM":
        return [column.dt.as_unit("us")]
    return [column + 0.0 if column.dtype.kind == "f" else column]  # -0.0 becomes 0.0.


def check_targets(target: Any) -> tuple[Hashable, ...]:
    targets = as_tuple(target)
    if not targets:
        raise ValueError(f"`target` must name at least one column. Received: {target!r}")
    return targets


def check_units(units: Any) -> tuple[int, int]:
    pair = tuple(units) if isinstance(units, list | tuple) else (units, units)
    if len(pair) != 2:
        raise ValueError(
            f"`units` must be one size, or the encoder's and the decoder's. Received: {units!r}"
        )
    return check_size("units", pair[0]), check_size("units", pair[1])


def check_quantiles(quantiles: Any) -> tuple[float, ...]:
    given = as_tuple(quantiles)
    if not all(isinstance(each, numbers.Real) and 0 < float(each) < 1 for each in given):
        raise ValueError(f"`quantiles` must lie strictly between 0 and 1. Received: {quantiles!r}")
    # Rounded, so that 0.1 + 0.2 names the column "q0.3".
    return tuple(sorted({round(float(each), 10) for each in given}))


def check_learning_rate(rate: Any) -> Any:
    if rate is not None and not (isinstance(rate, numbers.Real) and float(rate) > 0):
        raise ValueError(f"`learning_rate` must be a positive number. Received: {rate!r}")
    return rate


def check_weight_decay(decay: Any) -> Any:
    if decay is not None and not (isinstance(decay, numbers.Real) and 0 <= float(decay) < math.inf):
        raise ValueError(f"`weight_decay` must be zero or a positive number. Received: {decay!r}")
    return decay


def check_lookback(lookback: Any, window: int) -> int | None:
    if lookback is None:
        return None
    if check_size("lookback", lookback) < window:
        raise ValueError(f"`lookback` must be at least `window`, {window}. Received: {lookback}")
    return int(lookback)


def check_seasons(seasons: Any, lookback: int | None) -> tuple[int, ...] | None:
    if seasons is None:
        return None
    if isinstance(seasons, bool):
        raise ValueError(
            "`seasons` must be lengths in steps, [] for none, or None to have them found. "
            f"Received: {seasons}"
        )
    lengths = tuple(sorted({check_size("seasons", each, minimum=2) for each in as_tuple(seasons)}))
    if lookback is not None and max(lengths, default=0) > lookback:
        raise ValueError(
            f"`lookback` must cover the longest of `seasons`, {lengths[-1]}. Received: {lookback}"
        )
    return lengths


def check_calendar(calendar: Any) -> bool:
    if calendar not in (True, False):
        raise ValueError(f"`calendar` must be True or False. Received: {calendar!r}")
    return bool(calendar)


def check_holidays(holidays: Any) -> str | None:
    if holidays is not None and not isinstance(holidays, str):
        raise ValueError(f'`holidays` must be a code such as "DE". Received: {holidays!r}')
    return holidays


def check_bounds(bounds: Any) -> tuple[float | None, float | None] | None:
    if bounds is None:
        return None
    ends = as_tuple(bounds)
    is_pair = len(ends) == 2 and all(x is None or isinstance(x, numbers.Real) for x in ends)
    if not is_pair or not np.less(*limits([ends])).all():
        raise ValueError(
            "`bounds` must be the lowest and then the highest value, with None for an open end. "
            f"Received: {bounds!r}"
        )
    lowest, highest = (None if x is None or not math.isfinite(x) else float(x) for x in ends)
    return lowest, highest
