"""What a forecaster attends to, and what its forecasts depend on."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from keras_darnn import plots
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Windows that importance is measured on. Fewer are each shuffled several times, to steady it.
_LEAST_SHUFFLED, _MOST_SHUFFLED = 256, 1024
# Smaller than the usual chunk, because the attention maps are much larger than the inputs.
_NUMBERS_PER_CHUNK = 1_000_000


@dataclass(frozen=True)
class Explanation:
    """A lag counts back from the first forecast step: 1 is the last observed row, 0 that step.

    Attributes:
        importance: By column, largest first: how much the whole model's RMSE rises, in the data's
            units, when that column's windows are shuffled among the forecasts.
        input_attention: The encoder's mean weight on each column, by lag. Rows sum to one.
        temporal_attention: The decoder's mean weight on the encoder's state at each lag (columns),
            as it reads the target at each lag (rows). The last row, lag 0, makes the forecast.
    """

    importance: pd.Series
    input_attention: pd.DataFrame
    temporal_attention: pd.DataFrame

    def plot(self) -> "Figure":
        """Draw the importances and both attention maps."""
        return plots.plot_explanation(
            self.importance, self.input_attention, self.temporal_attention
        )


def explain(fitted: Fitted, windows: Windows, peers: Windows) -> Explanation:
    """Explain `windows`. Shuffling draws its replacement values from `peers`."""
    geometry = windows.geometry
    alpha, beta = _mean_attention(fitted, windows)
    channel_columns = pd.Index(fitted.schema.channel_columns, name="column", tupleize_cols=False)
    lags = pd.Index(geometry.window - np.arange(geometry.span), name="lag")
    decoder_lags = pd.Index(np.arange(geometry.window, -1, -1), name="decoder lag")

    # A text column has a channel for each category, and gets the attention of them all.
    by_channel = pd.DataFrame(alpha.T, channel_columns[geometry.attended], lags)
    input_attention = by_channel.groupby("column", sort=False).sum().T
    importance = _importance(fitted, windows, peers, channel_columns, input_attention.columns)
    return Explanation(importance, input_attention, pd.DataFrame(beta, decoder_lags, lags))


def _mean_attention(fitted: Fitted, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    alphas, betas = [], []
    for chunk in windows.chunks(_NUMBERS_PER_CHUNK):
        alpha, beta = fitted.attention(chunk.inputs())
        alphas.append(alpha.sum(axis=0))
        betas.append(beta.sum(axis=0))
    return np.sum(alphas, axis=0) / len(windows), np.sum(betas, axis=0) / len(windows)


def _importance(
    fitted: Fitted, windows: Windows, peers: Windows, channel_columns: pd.Index, columns: pd.Index
) -> pd.Series:
    windows = windows.thinned(_MOST_SHUFFLED)
    repeats = max(1, _LEAST_SHUFFLED // len(windows))
    windows = windows[np.tile(np.arange(len(windows)), repeats)]
    donors = peers[np.resize(np.random.default_rng(0).permutation(len(peers)), len(windows))]
    error = windows.rmse(fitted.forecast_all(windows))

    def error_with_shuffled(column: Hashable) -> float:
        channels = channel_columns.isin([column])
        forecasts = [
            fitted.forecast(np.where(channels, donor.inputs(), own.inputs()))
            for own, donor in zip(windows.chunks(), donors.chunks(), strict=True)
        ]
        return windows.rmse(np.concatenate(forecasts))

    rises = [error_with_shuffled(column) - error for column in columns]
    return pd.Series(rises, columns, name="importance").sort_values(ascending=False, kind="stable")
