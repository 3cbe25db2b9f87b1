"""The errors of forecasts, beside those of the baselines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.data.history import same_phase
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.recipes.losses import pinball

# The name of the whole forecaster's method, beside those of the baselines.
WHOLE_FORECASTER = "darnn"
_HELD_OUT_FORECASTS = 50_000


class _Outcomes(NamedTuple):
    """One method's labelled forecasts of one target."""

    actual: np.ndarray
    forecast: np.ndarray
    bands: np.ndarray  # (quantiles, forecasts)
    naive_error: np.ndarray  # that of each forecast's series; NaN if it has none


def score(
    fitted: Fitted, windows: Windows, quantiles: Sequence[float], by_step: bool
) -> pd.DataFrame:
    """One row per target, method and, if `by_step`, step."""
    windows = require_labels(windows)
    actual, season = windows.actual(), fitted.schema.naive_season
    naive_error = np.broadcast_to(_naive_error(windows, season)[:, None], actual.shape)
    point, *bands = fitted.forecasts(windows)
    methods = {WHOLE_FORECASTER: point} | _baselines(windows, season) | fitted.baselines(windows)
    own_bands = np.reshape(bands, (len(bands), *point.shape))

    rows = []
    for target, name in enumerate(fitted.schema.names("target")):
        for step in range(windows.geometry.horizon) if by_step else [None]:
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
    """Over all steps, on a sample whose cost does not grow with the frame."""
    geometry = validation.geometry
    most = max(1, min(2048, _HELD_OUT_FORECASTS // (geometry.horizon * geometry.targets)))
    return score(fitted, validation.thinned(most), quantiles, by_step=False)


def score_all_targets(
    fitted: Fitted, windows: Windows, quantiles: Sequence[float]
) -> dict[str, float]:
    """The forecaster's scores by name, with all targets and steps taken together."""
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
    geometry, past = windows.geometry, windows.past_targets()
    last, mean = past[:, -1:], past.mean(axis=1, keepdims=True)
    seasonal = windows.looking_back(season).at("targets", same_phase(geometry.all_steps, season))
    levels = {
        "last value": last,
        "window mean": mean,
        "seasonal naive": np.where(np.isnan(seasonal), last, seasonal),
    }
    return {
        name: np.broadcast_to(windows.to_units(x), seasonal.shape) for name, x in levels.items()
    }


def _naive_error(windows: Windows, season: int) -> np.ndarray:
    """`(windows, targets)`: each series' mean change over a season, up to its first origin here.

    A series with no two labels a season apart by then is measured by its change over one step.
    """
    table = windows.table
    first_origins = np.full(len(table.series_names), len(table.series))
    np.minimum.at(first_origins, windows.series, windows.origins)
    rows = np.flatnonzero(np.arange(len(table.series)) <= first_origins[table.series])
    before = windows.as_observed().at_rows(rows).looking_back(season + 1)

    def mean_change(lag: int) -> pd.DataFrame:
        changes = np.abs(np.diff(before.at("targets", np.array([[-lag, 0]])), axis=1))[:, 0]
        return pd.DataFrame(changes).groupby(before.series).mean()

    levels = mean_change(season).fillna(mean_change(1)).to_numpy()[windows.series]
    gain = windows.scaling.gain[windows.series, : windows.geometry.targets]
    return np.where(levels > 0, levels / gain, np.nan)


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
