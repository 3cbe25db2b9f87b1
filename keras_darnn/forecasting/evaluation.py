"""Forecasts as long frames, and their errors beside those of simple baselines."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn._columns import find_column
from keras_darnn.forecasting.backtesting import Part
from keras_darnn.forecasting.cells import as_name_or_tuple, find_labels
from keras_darnn.forecasting.data.future import first_of_each_series
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.windows import Windows, same_phase
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.recipes.arithmetic import pinball

# A forecast's plot shows `_PAST_SHOWN` horizons or seasons of the past, or `_MIN_ROWS_SHOWN` rows
# if that is more.
_PAST_SHOWN, _MIN_ROWS_SHOWN = 3, 30

# The name of the whole forecaster's method, beside those of the baselines.
WHOLE_FORECASTER = "darnn"
_HELD_OUT_FORECASTS = 50_000


def long_frame(
    fitted: Fitted, windows: Windows, quantiles: Sequence[float], mean: bool, *, with_actual: bool
) -> pd.DataFrame:
    """Return the forecasts with one row per window, step and target."""
    point, *others = fitted.forecasts(windows, mean)
    window, step, target = np.indices(point.shape).reshape(3, -1)
    targets = pd.Index(fitted.schema.names("target"), tupleize_cols=False)
    frame = pd.DataFrame(
        {
            "time": windows.table.times[windows.label_rows.ravel()].repeat(len(targets)),
            "step": step + 1,
            "target": targets[target],
            "forecast": point.ravel(),
        }
    )
    if with_actual:
        frame["actual"] = windows.actual().ravel()
    series_columns = fitted.schema.keys.series
    if series_columns:
        frame["series"] = windows.table.series_names[windows.series][window]
    for column, values in zip([*(f"q{each}" for each in quantiles), "mean"], others, strict=False):
        frame[column] = values.ravel()
    # Where several columns name a series, each comes too, so that results can be joined on them.
    for position, name in enumerate(series_columns if len(series_columns) > 1 else ()):
        if name not in frame:
            labels = pd.Index([each[position] for each in windows.table.series_names])
            frame[name] = labels[windows.series][window]
    return frame


def backtest_frame(parts: Iterable[Part], quantiles: Sequence[float], mean: bool) -> pd.DataFrame:
    """Return the `long_frame` of all parts, ordered by series and then by origin."""
    frames, series = [], []
    for fitted, windows in parts:
        frame = long_frame(fitted, windows, quantiles, mean, with_actual=True)
        frames.append(with_given_times(fitted, frame))
        series.append(windows.series.repeat(len(frame) // len(windows)))
    order = np.argsort(np.concatenate(series), kind="stable")
    return pd.concat(frames).iloc[order].reset_index(drop=True)


def forecast_frame(
    fitted: Fitted, latest: Windows, quantiles: Sequence[float], mean: bool = False
) -> pd.DataFrame:
    """Return the `long_frame` of `predict`: each step once, without the skipped ones."""
    frame = long_frame(
        fitted, _with_own_forecasts(fitted, latest), quantiles, mean, with_actual=False
    )
    rows, spec = pd.Index(latest.label_rows.ravel()), latest.spec
    is_wanted = ~rows.duplicated() & ~rows.isin(latest.table.skipped)
    frame = frame[is_wanted.repeat(spec.targets)].reset_index(drop=True)
    return frame.assign(step=np.arange(len(frame)) // spec.targets % spec.horizon + 1)


def _with_own_forecasts(fitted: Fitted, latest: Windows) -> Windows:
    """Fill the steps ahead with their forecasts, for the windows that start among them."""
    windows, n_targets = latest, latest.spec.targets
    while len(first := first_of_each_series(windows)) < len(windows):
        table, rows = windows.table, first.label_rows
        labels, values = table.labels.copy(), table.values.copy()
        labels[rows] = np.where(np.isnan(labels[rows]), fitted.forecasts(first)[0], labels[rows])
        values[rows, :n_targets] = labels[rows]
        table = replace(table, labels=labels, values=values)
        later = np.setdiff1d(windows.origins, first.origins)
        windows = fitted.schema.windows(table, Notes()).at_rows(later)
    return windows.at_rows(latest.origins)


def with_given_times(fitted: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
    """Convert the column `time` to the form of the user's frames, such as 20240315."""
    return frame.assign(time=fitted.schema.keys.axis.as_given(pd.Index(frame["time"])))


def trace(
    parts: Sequence[Part], quantiles: Sequence[float], step: int, target: Hashable, series: Any
) -> pd.DataFrame:
    """Return the backtest of one step, target and series, with a column for the last value."""
    spec, traces = parts[0].windows.spec, []
    if not 1 <= step <= spec.horizon:
        raise ValueError(f"`step` must be from 1 to {spec.horizon}. Received: {step!r}")
    position = _series_position([windows for _, windows in parts], series)
    for fitted, windows in parts:
        windows, column = windows[windows.series == position], _target_position(fitted, target)
        if windows:
            backtest = long_frame(fitted, windows, quantiles, mean=False, with_actual=True)
            # Rows are ordered by window, then by step, then by target.
            chosen = backtest.iloc[
                (step - 1) * spec.targets + column :: spec.horizon * spec.targets
            ]
            traces.append(chosen.assign(last=windows.table.values[windows.origins, column]))
    return pd.concat(traces)


def past_and_ahead(
    fitted: Fitted, latest: Windows, quantiles: Sequence[float], target: Hashable, series: Any
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the recent labels of one target and series, and the forecast that follows them."""
    window = latest[latest.series == _series_position([latest], series)]
    column = _target_position(fitted, target)
    table, spec, origin = window.table, window.spec, window.origins[0]
    n_rows = max(_PAST_SHOWN * max(spec.horizon, fitted.schema.naive_season), _MIN_ROWS_SHOWN)
    rows = np.flatnonzero(table.series[: origin + 1] == table.series[origin])[-n_rows:]
    ahead = forecast_frame(fitted, window, quantiles)
    past = pd.Series(table.labels[rows, column], table.times[rows])
    return past, ahead.iloc[column :: spec.targets]


def _series_position(parts: Sequence[Windows], series: Any) -> int:
    """Return the position of a series that has windows, by default the first."""
    positions = np.unique(np.concatenate([windows.series for windows in parts]))
    names = parts[0].table.series_names[positions]
    (found,) = [0] if series is None else find_labels([as_name_or_tuple(series)], names)
    if found < 0:
        raise ValueError(f"`series` must be one of {list(names[:20])}. Received: {series!r}")
    return int(positions[found])


def _target_position(fitted: Fitted, target: Hashable) -> int:
    targets = fitted.schema.names("target")
    return 0 if target is None else targets.index(find_column(target, targets))


class _Outcomes(NamedTuple):
    """One method's labelled forecasts of one target."""

    actual: np.ndarray
    forecast: np.ndarray
    bands: np.ndarray  # (quantiles, forecasts)
    naive_error: np.ndarray  # the denominator of MASE for each forecast, or NaN


def score(parts: Sequence[Part], quantiles: Sequence[float], by_step: bool) -> pd.DataFrame:
    """Return the errors, with one row per target, method and, if `by_step`, step."""
    parts = [Part(fitted, windows.labelled()) for fitted, windows in parts]
    parts = [part for part in parts if part.windows] or parts
    fitted, first = parts[0].fitted, require_labels(parts[0].windows)
    season, each_part = fitted.schema.naive_season, []
    for copy, windows in parts:
        values, own_baselines = copy.with_baselines(windows)
        each_part.append({WHOLE_FORECASTER: values} | _baselines(windows, season) | own_baselines)
    methods = {name: np.concatenate([x[name] for x in each_part], -3) for name in each_part[0]}
    methods[WHOLE_FORECASTER], own_bands = (
        methods[WHOLE_FORECASTER][0],
        methods[WHOLE_FORECASTER][1:],
    )
    actual = np.concatenate([windows.actual() for _, windows in parts])
    everything = first.at_rows(np.concatenate([windows.origins for _, windows in parts]))
    naive_error = np.broadcast_to(_naive_error(everything, season)[:, None], actual.shape)

    rows = []
    for target, name in enumerate(fitted.schema.names("target")):
        for step in range(first.spec.horizon) if by_step else [None]:
            steps = slice(None) if step is None else slice(step, step + 1)
            seen = ~np.isnan(actual[:, steps, target])
            for method, forecast in methods.items():
                # A baseline's one forecast stands for all its quantiles.
                its_bands = own_bands if method == WHOLE_FORECASTER else forecast[None]
                arrays = actual, forecast, its_bands, naive_error
                outcomes = _Outcomes(*(x[..., steps, target][..., seen] for x in arrays))
                keys = {"target": name} if step is None else {"target": name, "step": step + 1}
                rows.append(keys | {"method": method} | _scores(outcomes, quantiles))
    return pd.DataFrame(rows)


def score_held_out(fitted: Fitted, validation: Windows, quantiles: Sequence[float]) -> pd.DataFrame:
    """Score a sample of the validation windows over all steps, at a bounded cost."""
    spec = validation.spec
    limit = max(1, min(2048, _HELD_OUT_FORECASTS // (spec.horizon * spec.targets)))
    return score([Part(fitted, validation.subsample(limit))], quantiles, by_step=False)


def score_all_targets(
    fitted: Fitted, windows: Windows, quantiles: Sequence[float]
) -> dict[str, float]:
    """Return the forecaster's errors by name, pooled over all targets and steps."""
    actual, (point, *bands) = windows.actual(), fitted.forecasts(windows)
    naive_error = _naive_error(windows, fitted.schema.naive_season)[:, None]
    bands_together = np.reshape(bands, (len(bands), *point.shape))
    arrays = actual, point, bands_together, np.broadcast_to(naive_error, actual.shape)
    return _scores(_Outcomes(*(x[..., ~np.isnan(actual)] for x in arrays)), quantiles)


def require_labels(windows: Windows) -> Windows:
    windows = windows.labelled()
    if not len(windows):
        raise ValueError("There is nothing to score: every label at or after `start` is missing.")
    return windows


def _baselines(windows: Windows, season: int) -> dict[str, np.ndarray]:
    windows = windows.as_observed()
    spec, past = windows.spec, windows.past_targets()
    last, mean = past[:, -1:], past.mean(axis=1, keepdims=True)
    seasonal = windows.looking_back(season).at("targets", same_phase(spec.all_steps, season))
    standardized = {
        "last value": last,
        "window mean": mean,
        "seasonal naive": np.where(np.isnan(seasonal), last, seasonal),
    }
    return {
        name: np.broadcast_to(windows.to_original_scale(x), seasonal.shape)
        for name, x in standardized.items()
    }


def _naive_error(windows: Windows, season: int) -> np.ndarray:
    """Return `(windows, targets)`: MASE's denominator, from the rows up to the first origin.

    It is the series' mean absolute change over one season, or over one step if it is too short.
    """
    table = windows.table
    first_origins = np.full(len(table.series_names), len(table.series))
    np.minimum.at(first_origins, windows.series, windows.origins)
    rows = np.flatnonzero(np.arange(len(table.series)) <= first_origins[table.series])
    before = windows.as_observed().at_rows(rows).looking_back(season + 1)

    def mean_change(lag: int) -> pd.DataFrame:
        changes = np.abs(np.diff(before.at("targets", np.array([[-lag, 0]])), axis=1))[:, 0]
        return pd.DataFrame(changes).groupby(before.series).mean()

    standardized = mean_change(season).fillna(mean_change(1)).to_numpy()[windows.series]
    inverse_std = windows.scaling.inverse_std[windows.series, : windows.spec.targets]
    return np.where(standardized > 0, standardized / inverse_std, np.nan)


def _scores(outcomes: _Outcomes, quantiles: Sequence[float]) -> dict[str, float]:
    actual, forecast, bands, naive_error = outcomes
    errors, nonzero = np.abs(forecast - actual), actual != 0
    scores = {
        "rmse": np.sqrt(_mean(errors**2)),
        "mae": _mean(errors),
        "mape": 100 * _mean(errors[nonzero] / np.abs(actual[nonzero])),
        "count": len(errors),
    }
    if len(bands) > 1:
        scores["coverage"] = _mean((bands[0] <= actual) & (actual <= bands[-1]))
    scores["mase"] = _mean((errors / naive_error)[~np.isnan(naive_error)])
    if quantiles:
        scores["pinball"] = _mean(pinball(actual - bands, np.array(quantiles)[:, None]))
    return scores


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan
