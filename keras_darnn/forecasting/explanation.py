"""What a forecaster attends to, and what its forecasts depend on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from keras_darnn import plots
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERMUTED_WINDOWS = 1024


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
    totals = [
        [x.sum(axis=0) for x in fitted.attention(part.inputs())]
        for part in windows.chunks(1_000_000)
    ]
    alpha, beta = (np.sum(parts, axis=0) / len(windows) for parts in zip(*totals, strict=True))

    owners = pd.Index(fitted.schema.channel_columns, name="column", tupleize_cols=False)
    lags = pd.Index(geometry.window - np.arange(geometry.span), name="lag")
    decoder_lags = pd.Index(np.arange(geometry.window, -1, -1), name="decoder lag")
    by_channel = pd.DataFrame(alpha.T, owners[geometry.attended], lags)
    input_attention = by_channel.groupby(level=0, sort=False).sum().T
    return Explanation(
        _importance(
            fitted, windows.thinned(_PERMUTED_WINDOWS), peers, owners, input_attention.columns
        ),
        input_attention,
        pd.DataFrame(beta, decoder_lags, lags),
    )


def _importance(
    fitted: Fitted, windows: Windows, peers: Windows, owners: pd.Index, columns: pd.Index
) -> pd.Series:
    # Few windows are each shuffled several times, to steady the estimate.
    windows = windows[np.tile(np.arange(len(windows)), max(1, 256 // len(windows)))]
    donors = peers[np.resize(np.random.default_rng(0).permutation(len(peers)), len(windows))]
    error = windows.rmse(fitted.forecast_all(windows))

    def shuffled(channels: np.ndarray) -> float:
        pairs = zip(windows.chunks(), donors.chunks(), strict=True)
        forecasts = [fitted.forecast(np.where(channels, b.inputs(), a.inputs())) for a, b in pairs]
        return windows.rmse(np.concatenate(forecasts))

    rises = [shuffled(owners.isin([column])) - error for column in columns]
    return pd.Series(rises, columns, name="importance").sort_values(ascending=False, kind="stable")
