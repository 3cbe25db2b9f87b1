"""Quantiles around a forecast: an error scale that follows the window, calibrated on held-out rows.

They are for a network that learns none. `xp` is `numpy`, or `keras.ops` in an exported model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from keras_darnn.data.history import History

_RECENT_CHANGES = 3
# Features are clipped to this part of their range in training, so the scale cannot run away.
_FEATURE_RANGE = (0.005, 0.995)
_RIDGE_STRENGTH = 5
# In typical errors. Added before a logarithm, so that a size of zero is no outlier.
_ERROR_FLOOR, _CHANGE_FLOOR = 0.1, 0.5
# These keep a perfect forecast and a constant feature from dividing by zero.
_LEAST_UNIT, _LEAST_RANGE = 1e-12, 1e-6


class Outcomes(NamedTuple):
    """Forecasts and what came of them, all standardized."""

    past: np.ndarray  # the targets up to the origin: (windows, window, targets)
    forecast: np.ndarray  # (windows, horizon, targets)
    labels: np.ndarray  # the same shape, with NaN where none was observed


@dataclass(frozen=True)
class Intervals:
    """Quantile = forecast + scale × multiplier, all standardized.

    The log of the scale is linear in a few features of the window, fitted on training errors.
    The multipliers are quantiles of the validation errors over their scales, for each step and
    target. They are in order and the scale is positive, so quantiles cannot cross.
    """

    unit: np.ndarray  # (targets,): the typical error
    bounds: np.ndarray  # (2, features, horizon, targets): each feature's range in training
    slopes: np.ndarray  # (features, horizon, targets)
    multipliers: np.ndarray  # (quantiles, horizon, targets)

    @classmethod
    def fit(cls, quantiles: Sequence[float], training: Outcomes, validation: Outcomes) -> Self:
        errors = np.abs(training.labels - training.forecast)
        unit = np.maximum(np.nanmean(errors, axis=(0, 1)), _LEAST_UNIT)
        features = np.array(np.broadcast_arrays(*_features(training.past, training.forecast, unit)))
        bounds = np.quantile(features, _FEATURE_RANGE, axis=1)
        slopes = _fit_slopes(features, bounds, errors / unit)

        scale = _scale(_features(validation.past, validation.forecast, unit), bounds, slopes)
        scaled_errors = (validation.labels - validation.forecast) / scale
        multipliers = np.apply_along_axis(_calibrate, 0, scaled_errors, quantiles)
        return cls(unit, bounds, slopes, multipliers)

    def around(self, past: Any, forecast: Any, xp: Any = np) -> list[Any]:
        """One array like `forecast` for each quantile."""
        scale = _scale(_features(past, forecast, self.unit, xp), self.bounds, self.slopes, xp)
        return [forecast + scale * multiplier for multiplier in self.multipliers]


def with_quantiles(intervals: Intervals | None, history: History, forecast: Any) -> list[Any]:
    """The forecast, and then each quantile if there are any."""
    if intervals is None:
        return [forecast]
    past = history.geometry.past_targets(history.inputs())
    return [forecast, *intervals.around(past, forecast, history.xp)]


def intervals_from(config: dict[str, Any] | None) -> Intervals | None:
    """Undo `dataclasses.asdict`."""
    return Intervals(**{name: np.array(x) for name, x in config.items()}) if config else None


def _features(past: Any, forecast: Any, unit: np.ndarray, xp: Any = np) -> list[Any]:
    """The forecast's level, its distance from the last value, and the past's absolute changes."""
    sizes = [xp.abs(forecast - past[:, -1:])]
    if past.shape[1] > 1:
        changes = xp.abs(past[:, 1:] - past[:, :-1])
        sizes.append(xp.mean(changes, axis=1, keepdims=True))
        sizes.append(xp.mean(changes[:, -_RECENT_CHANGES:], axis=1, keepdims=True))
    return [forecast, *(xp.log(size / unit + _CHANGE_FLOOR) for size in sizes)]


def _fit_slopes(features: np.ndarray, bounds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Regress the log of `errors` on the clipped features, for each step and target."""
    slopes = np.zeros(bounds.shape[1:])
    ridge = _RIDGE_STRENGTH * np.eye(len(features))
    for step, target in np.ndindex(errors.shape[1:]):
        seen = ~np.isnan(errors[:, step, target])
        x = np.clip(features[:, seen, step, target].T, *bounds[..., step, target])
        if len(x) > 1:
            x -= x.mean(axis=0)
            y = np.log(errors[seen, step, target] + _ERROR_FLOOR)
            slopes[:, step, target] = np.linalg.solve(x.T @ x + ridge, x.T @ y)
    return slopes


def _scale(features: list[Any], bounds: np.ndarray, slopes: np.ndarray, xp: Any = np) -> Any:
    log_scale = 0.0
    for feature, low, high, slope in zip(features, *bounds, slopes, strict=True):
        extent = high - low + _LEAST_RANGE
        log_scale = xp.clip((feature - low) / extent, 0.0, 1.0) * (slope * extent) + log_scale
    return xp.exp(log_scale)


def _calibrate(scaled_errors: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    seen = scaled_errors[~np.isnan(scaled_errors)]
    if not len(seen):
        raise ValueError(
            "Quantiles need validation labels for every target and step, and one has none. "
            "Raise `validation`."
        )
    # Weibull's positions, k / (n + 1), are those at which a new error falls below the k-th.
    return np.quantile(seen, quantiles, method="weibull")
