"""Forecasts as long frames, and their errors beside the baselines'."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.names import find_column
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted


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
        frame["series"] = windows.table.series_names[windows.table.series[windows.origins[window]]]
    return frame.assign(
        **{quantile_name(q): band.ravel() for q, band in zip(quantiles, bands, strict=True)}
    )


def backtest(fitted: Fitted, windows: Windows, quantiles: Sequence[float]) -> pd.DataFrame:
    table, rows = windows.table, windows.label_rows
    return long_frame(
        fitted,
        windows,
        table.times[rows.ravel()],
        _forecasts(fitted, windows),
        quantiles,
        table.labels[rows],
    )


def evaluate(fitted: Fitted, windows: Windows) -> pd.DataFrame:
    """One row per target, step and method."""
    geometry, actual = windows.geometry, windows.table.labels[windows.label_rows]
    require_labels(windows)
    point, *bands = _forecasts(fitted, windows)
    means = [
        geometry.past_targets(part.inputs()).mean(axis=1, keepdims=True)
        for part in windows.chunks()
    ]
    methods = {
        "darnn": point,
        "last value": windows.levels[windows.origins, None, : geometry.targets],
        "window mean": np.concatenate(means),
    }
    if fitted.linear is not None:
        methods["linear"] = fitted.forecast_all(windows, fitted.linear)
    methods = {
        name: np.broadcast_to(windows.to_units(x), actual.shape) for name, x in methods.items()
    }
    band = windows.to_units(np.stack([bands[0], bands[-1]])) if len(bands) > 1 else None

    scores = []
    for target, name in enumerate(fitted.schema.names("target")):
        for step in range(geometry.horizon):
            seen = (~np.isnan(actual[:, step, target]), step, target)
            for method, forecast in methods.items():
                row = {"target": name, "step": step + 1, "method": method}
                row |= _scores(forecast[seen], actual[seen])
                if band is not None and method == "darnn":
                    row["coverage"] = _mean(
                        (band[0][seen] <= actual[seen]) & (actual[seen] <= band[1][seen])
                    )
                scores.append(row)
    return pd.DataFrame(scores)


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
    names = table.series_names[table.series[windows.origins]]
    if series is not None and series not in names:
        raise ValueError(
            f"`series` must be one of {list(names.unique()[:20])}. Received: {series!r}"
        )
    windows = windows[names.isin([names[0] if series is None else series])]
    column = 0 if target is None else targets.index(find_column(target, targets))
    rows = slice((step - 1) * len(targets) + column, None, windows.geometry.horizon * len(targets))
    return (
        backtest(fitted, windows, quantiles)
        .iloc[rows]
        .assign(last=table.values[windows.origins, column])
    )


def require_labels(windows: Windows) -> Windows:
    if not len(windows := windows.labelled()):
        raise ValueError("There is nothing to score: every label at or after `start` is missing.")
    return windows


def _forecasts(fitted: Fitted, windows: Windows) -> np.ndarray:
    return np.concatenate(
        [fitted.with_quantiles(part.inputs()) for part in windows.chunks()], axis=1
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
