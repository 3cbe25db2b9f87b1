"""The range that forecasts keep to: given by the user, or inferred from the training rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# A target is often zero if this fraction of its labels, and at least two, are zero.
_MIN_ZERO_FRACTION = 0.01
_WHOLES = (1, 100)  # of shares and percentages
_VISITS_TO_CAPACITY, _RISES_OF_TOTAL = 5, 20
_ROUNDING = 1e-6  # the relative error of a value that was standardized and converted back

Bounds = Sequence[float | None]  # the lowest and the highest value; `None` leaves that end open


def infer_bounds(labels: np.ndarray, series: np.ndarray) -> Bounds:
    """Return a floor of zero for counts and amounts, and a ceiling at which values pile up."""
    seen = pd.Series(labels).dropna()
    if seen.empty or seen.min() < 0:
        return None, None
    by_series = seen.groupby(series[seen.index])
    are_counts = (seen % 1 == 0).all()
    is_often_zero = (seen == 0).sum() >= max(2, _MIN_ZERO_FRACTION * len(seen))
    has_floor = are_counts or is_often_zero or not _may_cross_zero(seen, by_series.shift())

    is_top = seen == seen.max()
    is_whole = seen.max() in _WHOLES and 2 <= is_top.sum() < len(seen)
    visits = (is_top & (by_series.shift() < seen)).sum()
    is_capacity = visits >= _VISITS_TO_CAPACITY and is_top.sum() > 2 * _largest_tie(seen[~is_top])
    return (0.0 if has_floor else None), (float(seen.max()) if is_whole or is_capacity else None)


def _may_cross_zero(values: pd.Series, previous: pd.Series) -> bool:
    """Whether the values wander as a temperature does, by steps that do not shrink near zero."""
    steps, levels = (values - previous).abs().dropna(), (values + previous).dropna() / 2
    is_low = levels < levels.median()
    if not is_low.any() or steps.mean() > values.std() / 2:
        return False
    # The steps of an amount are about proportional to its level.
    level_ratio = levels[is_low].mean() / levels[~is_low].mean()
    return bool(steps[is_low].mean() > steps[~is_low].mean() * np.sqrt(level_ratio))


def _largest_tie(values: pd.Series) -> int:
    return int(values[values > 0].value_counts().to_numpy().max(initial=0))


def is_running_total(labels: np.ndarray, series: np.ndarray) -> bool:
    changes = pd.Series(labels).dropna().groupby(series[~np.isnan(labels)]).diff()
    return bool(not (changes < 0).any() and (changes > 0).sum() >= _RISES_OF_TOTAL)


def count_outside(labels: np.ndarray, bounds: Sequence[Bounds]) -> np.ndarray:
    """Count, for each target, the `labels (rows, targets)` that lie outside its bounds."""
    lowest, highest = limits(bounds)
    return np.asarray(np.sum((labels < lowest) | (labels > highest), axis=0))


def clip(forecast: Any, bounds: Sequence[Bounds], xp: Any) -> Any:
    """Clip `forecast (..., windows, horizon, targets)` to each target's bounds."""
    lowest, highest = (xp.array(x, forecast.dtype) for x in limits(bounds))
    return xp.maximum(xp.minimum(forecast, highest), lowest)


def clip_unless_violated(forecast: Any, bounds: Sequence[Bounds], past: Any, xp: Any) -> Any:
    """Clip to inferred bounds, except to those that a window's `past` lies beyond."""
    for limit, sign in zip(limits(bounds), (-1.0, 1.0), strict=True):
        if np.isfinite(limit).any():
            edge = xp.array(sign * limit, forecast.dtype)
            slack = _ROUNDING * (1 + np.abs(limit))
            is_kept = xp.max(sign * past, axis=1, keepdims=True) <= edge + slack
            forecast = xp.where(is_kept, sign * xp.minimum(sign * forecast, edge), forecast)
    return forecast


def never_falling(forecast: Any, is_total: Sequence[bool], past: Any, lasting: Any, xp: Any) -> Any:
    """Keep running totals from falling, except in windows whose `past` has fallen.

    Where `lasting` says that the newest rows are probably typos, the floor is the oldest row.
    """
    if not any(is_total):
        return forecast
    floor = xp.where(lasting * (0.5 - lasting) > 0, past[:, :1], past[:, -1:])
    steps, highest = np.arange(forecast.shape[-2]), xp.maximum(forecast, floor)
    for distance in 2 ** np.arange(len(steps).bit_length()):
        highest = xp.maximum(highest, xp.take(highest, np.maximum(steps - distance, 0), axis=-2))
    before = xp.concatenate([past[:, :1], past[:, :-1]], axis=1)
    least_rise = xp.min(past - before, axis=1, keepdims=True) - (1.0 - np.array(is_total))
    return xp.where(least_rise >= 0, highest, forecast)


def limits(bounds: Sequence[Bounds]) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's lower and upper bound as arrays, infinite at an open end."""
    lowest, highest = np.array(bounds, "float64").T
    return np.where(np.isnan(lowest), -np.inf, lowest), np.where(np.isnan(highest), np.inf, highest)
