"""Whether the parts that a file gave fit together, so that a fault shows at once and not in use."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import Kind
from keras_darnn.forecasting.fitted import Fitted


def check_consistent(fitted: Fitted, n_quantiles: int) -> None:
    """Raise an error, of any kind, if a part has the wrong shape."""
    geometry, scaling = fitted.schema.geometry, fitted.schema.scaling
    _check_shape("mean", scaling.mean, (len(scaling.series), geometry.channels))
    _check_shape("gain", scaling.gain, scaling.mean.shape)
    _check_shape("per_series", scaling.per_series, (geometry.channels,))
    _check_shape("bounds", fitted.schema.bounds, (geometry.targets, 2))
    try:
        _try_recipe(fitted, n_quantiles)
    except MemoryError as error:
        raise ValueError("one window is larger than the memory") from error


def _try_recipe(fitted: Fitted, n_quantiles: int) -> None:
    """Forecast from zeros, which uses all its arrays. A stand-in spares tracing the network."""
    geometry, model = fitted.schema.geometry, fitted.model
    history = _Zeros(geometry)

    def network(inputs: list[Any], layer: str | None = None) -> np.ndarray:
        return np.zeros((1, geometry.horizon, *model.output_shape[2:]))

    with np.errstate(all="ignore"):
        inputs, forecasts = fitted.recipe.encode(history), fitted.recipe.forecast(history, network)
    for given, expected in zip(inputs, model.inputs, strict=True):
        _check_shape(expected.name, given, (1, *expected.shape[1:]))
    _check_shape("forecasts", forecasts, (1 + n_quantiles, 1, geometry.horizon, geometry.targets))


def _check_shape(name: str, value: Any, expected: tuple[int, ...]) -> None:
    if np.shape(value) != expected:
        raise ValueError(f"`{name}` is shaped {np.shape(value)}, not {expected}")


@dataclasses.dataclass(frozen=True)
class _Zeros:
    """The `History` of one window in which every value is zero."""

    xp: ClassVar[Any] = np

    geometry: Geometry

    @property
    def zero(self) -> np.ndarray:
        return np.zeros((1, 1, self.geometry.targets))

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        rows = self.geometry.span if ahead is None else self.geometry.window + ahead
        return np.zeros((1, rows, self.geometry.channels))

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        widths = {"known": self.geometry.known, "calendar": len(self.geometry.calendar)}
        return np.zeros((*offsets.shape, widths.get(kind, self.geometry.targets)))

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        sums = self.at(kind, ends - spans)
        return sums, sums + 1

    def for_season(self, season: int) -> Self:
        return self
