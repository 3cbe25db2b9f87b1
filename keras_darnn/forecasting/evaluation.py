"""Forecasts as long frames, and their errors beside the baselines'."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.names import find_column
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.recipes.protocol import WHOLE_NETWORK


def quantile_name(quantile: float) -> str:
    return f"q{quantile}"


def long_frame(
    fitted: Fitted,
    windows: Windows,
    times: pd.Index,
    forecasts: np.ndarray,
    quantiles: Sequence[float],
    actual: np.ndarray | None = None,
) -> pd.DataFrame:
    """One row per window, step and target. `forecasts` are levels, as from `with_quantiles`."""
    point, *bands = windows.to_units(forecasts)
    window, step, target = np.indices(point.shape).reshape(3, -1)
    targets = pd.Index(fitted.schema.names("target"), tupleize_cols=False)
    frame = pd.DataFrame(
        {
            "time": times.repeat(len(targets)),
            "step": step + 1,
            "target": targets[target],
            "forecast": point.ravel(),
        }
    )
    if actual is not None:
        frame["actual"] = actual.ravel()
    if fitted.schema.request.series is not None:
        frame["series"] = _series_names(windows)[window]
    for quantile, band in zip(quantiles, bands, strict=True):
        frame[quantile_name(quantile)] = band.ravel()
    return frame


def _series_names(windows: Windows) -> pd.Index:
    """The series of each window."""
    return windows.table.series_names[windows.table.series[windows.origins]]


def backtest(fitted: Fitted, windows: Windows, quantiles: Sequence[float]) -> pd.DataFrame:
    times = windows.table.times[windows.label_rows.ravel()]
    actual = windows.table.labels[windows.label_rows]
    return long_frame(fitted, windows, times, _forecasts(fitted, windows), quantiles, actual)


def evaluate(fitted: Fitted, windows: Windows) -> pd.DataFrame:
    """One row per target, step and method."""
    require_labels(windows)
    actual = windows.table.labels[windows.label_rows]
    point, *bands = windows.to_units(_forecasts(fitted, windows))
    methods = {WHOLE_NETWORK: point}
    for method, levels in _baselines(fitted, windows).items():
        methods[method] = np.broadcast_to(windows.to_units(levels), actual.shape)
    covered = (bands[0] <= actual) & (actual <= bands[-1]) if len(bands) > 1 else None

    scores = []
    for target, name in enumerate(fitted.schema.names("target")):
        for step in range(windows.geometry.horizon):
            seen = (~np.isnan(actual[:, step, target]), step, target)
            for method, forecast in methods.items():
                row = {"target": name, "step": step + 1, "method": method}
                row |= _scores(forecast[seen], actual[seen])
                if covered is not None and method == WHOLE_NETWORK:
                    row["coverage"] = _mean(covered[seen])
                scores.append(row)
    return pd.DataFrame(scores)


def _baselines(fitted: Fitted, windows: Windows) -> dict[str, np.ndarray]:
    """Simpler forecasts, as levels. The first two hold one value for all steps."""
    geometry = windows.geometry
    means = [
        geometry.past_targets(chunk.inputs()).mean(axis=1, keepdims=True)
        for chunk in windows.chunks()
    ]
    return {
        "last value": windows.levels[windows.origins, None, : geometry.targets],
        "window mean": np.concatenate(means),
        **{method: fitted.forecast_all(windows, method) for method in fitted.baselines},
    }


def trace(
    fitted: Fitted,
    windows: Windows,
    quantiles: Sequence[float],
    step: int,
    target: Hashable,
    series: Any,
) -> pd.DataFrame:
    """The backtest of one step, target and series, with a column for the last value."""
    table, targets = windows.table, fitted.schema.names("target")
    if not 1 <= step <= windows.geometry.horizon:
        raise ValueError(f"`step` must be from 1 to {windows.geometry.horizon}. Received: {step!r}")
    names = _series_names(windows)
    if series is not None and series not in names:
        raise ValueError(
            f"`series` must be one of {list(names.unique()[:20])}. Received: {series!r}"
        )
    windows = windows[names.isin([names[0] if series is None else series])]
    column = 0 if target is None else targets.index(find_column(target, targets))
    # The backtest goes window by window, within a window step by step, and then target by target.
    first_row = (step - 1) * len(targets) + column
    rows_per_window = windows.geometry.horizon * len(targets)
    chosen = backtest(fitted, windows, quantiles).iloc[first_row::rows_per_window]
    return chosen.assign(last=table.values[windows.origins, column])


def require_labels(windows: Windows) -> Windows:
    windows = windows.labelled()
    if not len(windows):
        raise ValueError("There is nothing to score: every label at or after `start` is missing.")
    return windows


def _forecasts(fitted: Fitted, windows: Windows) -> np.ndarray:
    return np.concatenate(
        [fitted.with_quantiles(chunk.inputs()) for chunk in windows.chunks()], axis=1
    )


def _scores(forecast: np.ndarray, actual: np.ndarray) -> dict[str, float]:
    errors, nonzero = np.abs(forecast - actual), actual != 0
    return {
        "rmse": np.sqrt(_mean(errors**2)),
        "mae": _mean(errors),
        "mape": 100 * _mean(errors[nonzero] / np.abs(actual[nonzero])),
        "count": len(errors),
    }


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
