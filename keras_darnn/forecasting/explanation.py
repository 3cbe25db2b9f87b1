"""A forecaster's mean attention, and the permutation importance of its inputs."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.explanation import Explanation
from keras_darnn.forecasting.data.effects import Effects
from keras_darnn.forecasting.data.schema import Schema
from keras_darnn.forecasting.data.windows import (
    Entries,
    History,
    Kind,
    Replayed,
    Windows,
    WindowSpec,
)
from keras_darnn.forecasting.fitted import Fitted

# Bounds on the number of windows that are shuffled. With fewer, each is shuffled several times.
_MIN_SHUFFLED, _MAX_SHUFFLED = 256, 1024
_MAX_VALUES = 30_000  # forecast values in all, so a long horizon gets fewer windows
# Smaller than the usual chunk, because the attention maps are much larger than the inputs.
_NUMBERS_PER_CHUNK = 1_000_000


class Shuffle(NamedTuple):
    channels: np.ndarray  # whether each of the table's channels is shuffled
    derived: int | str | None  # the season or calendar feature that is shuffled, if any


@dataclass(frozen=True)
class Shuffled(History):
    """The `History` of `own`, with the inputs that `shuffle` names taken from `replacement`.

    What happened before each origin is not shuffled, so its replay is made once, in `replayed`.
    """

    own: Windows
    replacement: Windows
    shuffle: Shuffle
    replayed: list[np.ndarray]

    @property
    def spec(self) -> WindowSpec:
        return self.own.spec

    @property
    def effects(self) -> Effects:
        return self.own.effects

    def scale(self, channels: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.own.scale(channels)

    def as_observed(self) -> History:
        return replace(self, own=self.own.as_observed(), replacement=self.replacement.as_observed())

    def replay(self, function: Replayed, lags: np.ndarray, entries: Entries) -> np.ndarray:
        if not self.replayed:
            self.replayed.append(self.own.replay(function, lags, entries))
        return self.replayed[0]

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        return np.where(
            self.shuffle.channels, self.replacement.inputs(ahead), self.own.inputs(ahead)
        )

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        own, replaced = self.own.at(kind, offsets), self.replacement.at(kind, offsets)
        return np.where(self._is_shuffled(kind), replaced, own)

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        own, replaced = self.own.total(kind, ends, spans), self.replacement.total(kind, ends, spans)
        sums, counts = np.where(self._is_shuffled(kind), replaced, own)
        return sums, counts

    def for_season(self, season: int) -> History:
        return self.replacement if season == self.shuffle.derived else self

    def _is_shuffled(self, kind: Kind) -> np.ndarray:
        if kind == "calendar":
            return np.array([field == self.shuffle.derived for field in self.spec.calendar])
        if kind == "times":
            fields = [
                "day of year" if each == "date" else "day of month" if isinstance(each, str) else ""
                for each in self.effects.time_features
            ]
            return np.array([field == self.shuffle.derived for field in fields])
        if kind == "known":
            return self.shuffle.channels[self.spec.first_known :]
        return self.shuffle.channels[: self.spec.targets]


def explain(fitted: Fitted, windows: Windows, peers: Windows) -> Explanation:
    """Explain `windows`. Shuffling draws its replacement values from `peers`."""
    schema, spec = fitted.schema, windows.spec
    alpha, beta = _mean_attention(fitted, windows)
    lags = pd.Index(spec.window - np.arange(len(alpha)), name="lag")
    decoder_lags = pd.Index(np.arange(spec.window, -1, -1), name="decoder lag")

    derived = {source: _derived_name(source, schema) for source in schema.derived_channels}
    names = [*schema.channel_columns[spec.attended], *map(derived.get, schema.derived_channels)]
    # A text column has a channel for each category, and gets the attention of them all.
    by_channel = pd.DataFrame(alpha.T, pd.Index(names, name="column", tupleize_cols=False), lags)
    input_attention = by_channel.groupby("column", sort=False).sum().T

    sources: dict[Hashable, int | str] = {name: source for source, name in derived.items()}
    channel_columns = pd.Index(schema.channel_columns, tupleize_cols=False)
    shuffles = [
        Shuffle(channel_columns.isin([name]), sources.get(name)) for name in input_attention
    ]
    rises = _permutation_importance(fitted, windows, peers, shuffles)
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


def _permutation_importance(
    fitted: Fitted, windows: Windows, peers: Windows, shuffles: list[Shuffle]
) -> list[float]:
    spec = windows.spec
    affordable = max(_MIN_SHUFFLED // 4, _MAX_VALUES // (spec.horizon * spec.targets))
    windows = windows.subsample(min(_MAX_SHUFFLED, affordable))
    repeats = max(1, min(_MIN_SHUFFLED, affordable) // len(windows))
    windows = windows[np.tile(np.arange(len(windows)), repeats)]
    replacements = peers[np.resize(np.random.default_rng(0).permutation(len(peers)), len(windows))]
    nothing = Shuffle(np.zeros(spec.channels, bool), None)
    forecasts: list[list[np.ndarray]] = [[] for _ in range(len(shuffles) + 1)]
    for own, replacement in zip(windows.chunks(), replacements.chunks(), strict=True):
        replayed: list[np.ndarray] = []
        for chunks, shuffle in zip(forecasts, [nothing, *shuffles], strict=True):
            history = Shuffled(own, replacement, shuffle, replayed)
            chunks.append(fitted.forecast_from(history, own).values[0])
    error, *errors = (windows.rmse(np.concatenate(chunks)) for chunks in forecasts)
    return [each - error for each in errors]
