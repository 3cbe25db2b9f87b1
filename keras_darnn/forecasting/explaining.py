"""What a forecaster attends to, and what its forecasts depend on."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Windows
from keras_darnn.explanation import Explanation
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.shuffling import Shuffle, Shuffled

# Windows that importance is measured on. Fewer are each shuffled several times, to steady it.
_LEAST_SHUFFLED, _MOST_SHUFFLED = 256, 1024
_MOST_VALUES = 30_000  # forecast values, which allow a long horizon fewer windows
# Smaller than the usual chunk, because the attention maps are much larger than the inputs.
_NUMBERS_PER_CHUNK = 1_000_000


def explain(fitted: Fitted, windows: Windows, peers: Windows) -> Explanation:
    """Explain `windows`. Shuffling draws its replacement values from `peers`."""
    schema, geometry = fitted.schema, windows.geometry
    alpha, beta = _mean_attention(fitted, windows)
    lags = pd.Index(geometry.window - np.arange(len(alpha)), name="lag")
    decoder_lags = pd.Index(np.arange(geometry.window, -1, -1), name="decoder lag")

    derived = {source: _derived_name(source, schema) for source in schema.derived_channels}
    names = [*schema.channel_columns[geometry.attended], *map(derived.get, schema.derived_channels)]
    # A text column has a channel for each category, and gets the attention of them all.
    by_channel = pd.DataFrame(alpha.T, pd.Index(names, name="column", tupleize_cols=False), lags)
    input_attention = by_channel.groupby("column", sort=False).sum().T

    sources: dict[Hashable, int | str] = {name: source for source, name in derived.items()}
    channel_columns = pd.Index(schema.channel_columns, tupleize_cols=False)
    shuffles = [
        Shuffle(channel_columns.isin([name]), sources.get(name)) for name in input_attention
    ]
    rises = _rises_in_error(fitted, windows, peers, shuffles)
    importance = pd.Series(rises, input_attention.columns, name="importance")
    return Explanation(
        importance.sort_values(ascending=False, kind="stable"),
        input_attention,
        pd.DataFrame(beta, decoder_lags, lags),
    )


def _derived_name(source: int | str, schema: Schema) -> str:
    name = f"season of {source} steps" if isinstance(source, int) else source
    return f"{name} (derived)" if name in schema.channel_columns else name


def _mean_attention(fitted: Fitted, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    alphas, betas = [], []
    for chunk in windows.chunks(_NUMBERS_PER_CHUNK):
        alpha, beta = fitted.attention(chunk)
        alphas.append(alpha.sum(axis=0))
        betas.append(beta.sum(axis=0))
    return np.sum(alphas, axis=0) / len(windows), np.sum(betas, axis=0) / len(windows)


def _rises_in_error(
    fitted: Fitted, windows: Windows, peers: Windows, shuffles: list[Shuffle]
) -> list[float]:
    geometry = windows.geometry
    affordable = max(_LEAST_SHUFFLED // 4, _MOST_VALUES // (geometry.horizon * geometry.targets))
    windows = windows.thinned(min(_MOST_SHUFFLED, affordable))
    repeats = max(1, min(_LEAST_SHUFFLED, affordable) // len(windows))
    windows = windows[np.tile(np.arange(len(windows)), repeats)]
    donors = peers[np.resize(np.random.default_rng(0).permutation(len(peers)), len(windows))]
    error = windows.rmse(fitted.forecasts(windows)[0])

    def error_with(shuffle: Shuffle) -> float:
        forecasts = [
            fitted.forecast_from(Shuffled(own, donor, shuffle), own)[0]
            for own, donor in zip(windows.chunks(), donors.chunks(), strict=True)
        ]
        return windows.rmse(np.concatenate(forecasts))

    return [error_with(shuffle) - error for shuffle in shuffles]
