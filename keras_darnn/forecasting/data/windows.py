"""Windows: the rows around each forecast origin, gathered from a table when they are needed."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from keras_darnn.forecasting.data.effects import Effects
from keras_darnn.forecasting.data.scaling import Scaling
from keras_darnn.forecasting.data.seasons import calendar_phases
from keras_darnn.forecasting.data.table import Table

Kind = Literal[
    "targets",
    "changes",  # the targets' absolute changes from the step before
    "with outliers",  # the targets without their effects alone, and NaN where those close them
    "lasting",  # as in `Outliers`
    "known",
    "calendar",
    "times",  # the time features of the effects
]

_NUMBERS_PER_CHUNK = 4_000_000  # 32 MB in float64.
# About how many numbers a recipe derives for each forecast value.
_NUMBERS_PER_FORECAST = 200
_SHORTEST_REPLAY = 4
_CYCLES_IN_YEAR = 50  # A season that is this many times the one before it is too long to replay.


@dataclass(frozen=True)
class WindowSpec:
    """The shape of a forecaster's windows. Channels are targets, then drivers, then known."""

    window: int  # rows up to and including the origin
    horizon: int  # steps after it
    targets: int  # This and the next two count channels.
    drivers: int
    known: int
    lookback: int  # steps up to the origin in which targets and known channels may be read
    seasons: Sequence[int] = ()  # their lengths in steps, shortest first
    calendar: Sequence[str] = ()  # the names of its fields

    @property
    def channels(self) -> int:
        return self.targets + self.drivers + self.known

    @property
    def first_known(self) -> int:
        """The position of the first known channel."""
        return self.targets + self.drivers

    @property
    def span(self) -> int:
        """The rows of a window, plus the horizon if there are future covariates."""
        return self.window + (self.horizon if self.known else 0)

    @property
    def all_steps(self) -> np.ndarray:
        """The offsets of the forecast steps, `(1, horizon)`."""
        return np.arange(1, self.horizon + 1)[None]

    @property
    def replay_lags(self) -> np.ndarray:
        """How many steps back lie the origins from which a forecast is made again, as a check."""
        cycle = max(min(self.seasons, default=1), _SHORTEST_REPLAY)
        return np.unique([1, 2, 3, 4, cycle // 2, cycle, 2 * cycle, *self.short_seasons[1:]])

    @property
    def short_seasons(self) -> list[int]:
        """The seasons whose last cycles are recent: all but a year of days or hours."""
        shorter = [*self.seasons[:1], *self.seasons]
        return [x for x, y in zip(self.seasons, shorter, strict=False) if x < _CYCLES_IN_YEAR * y]

    @property
    def attended(self) -> slice:
        """The channels that the encoder attends to: the covariates, or without any the targets."""
        if self.drivers == 0 and self.known == 0:
            return slice(0, None)
        return slice(self.targets, None)

    def past_targets(self, standardized: Any) -> Any:
        """Return the targets up to each origin: `(windows, window, targets)`."""
        return standardized[:, : self.window, : self.targets]

    def last_targets(self, standardized: Any) -> Any:
        """Return the targets at each origin: `(windows, 1, targets)`."""
        return self.past_targets(standardized)[:, -1:]


# Computes an array, with the windows on its first axis.
Replayed: TypeAlias = Callable[["History"], Any]
Entries: TypeAlias = tuple[np.ndarray, np.ndarray]  # positions among some lags, and among steps


class History(ABC):
    """The standardized values that a recipe may read around a batch of forecast origins.

    `Windows` reads them from a table, and an exported model from its inputs.

    An offset counts steps from the origin, which is 0. Offsets are NumPy arrays whose first axis is
    the windows, or 1 for all of them. Results have that shape, and a last axis of channels. Targets
    and changes end at the origin, so no recipe can read a label.
    """

    xp: ClassVar[Any] = np  # the module that works on the results: `numpy` or `keras.ops`

    @property
    @abstractmethod
    def spec(self) -> WindowSpec: ...

    @abstractmethod
    def scale(self, channels: slice) -> tuple[Any, Any]:
        """Return these channels' mean and inverse standard deviation: `(windows, 1, channels)`."""

    @abstractmethod
    def inputs(self, ahead: int | None = None) -> Any:
        """Return all channels over the window and `ahead` steps after it, forward-filled.

        Only future covariates change after the origin. The default is `spec.span` rows in all.
        """

    @abstractmethod
    def at(self, kind: Kind, offsets: np.ndarray) -> Any:
        """Return the values of this kind at `offsets`, with NaN where there are none."""

    @abstractmethod
    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        """Return the sum and the count of the values in the `spans` steps up to `ends`."""

    @abstractmethod
    def replay(self, function: Replayed, lags: np.ndarray, entries: Entries) -> Any:
        """Apply `function` to the history `lags` steps before each origin.

        It returns `(windows, steps, ...)`, and this `(windows, entries, ...)`. An entry means
        nothing if there was no row at its lag.
        """

    @property
    def effects(self) -> Effects:
        """The effects that have been taken out of the targets."""
        return Effects()

    def as_observed(self) -> "History":
        """Return the same history without any adjustment of its targets."""
        return self

    def if_adjusted(self, function: Replayed, unchanged: Any) -> Any:
        """Return `function(self.as_observed())`, which is `unchanged` where nothing is adjusted."""
        given = self.as_observed()
        return unchanged if given is self else function(given)

    def for_season(self, season: int) -> "History":
        """Return the history to read this season's lags from: this one, unless it is shuffled."""
        return self

    @property
    def zero(self) -> Any:
        """The standardized value of a target of zero: `(windows, 1, targets)`."""
        mean, inverse_std = self.scale(slice(self.spec.targets))
        return -mean * inverse_std

    def to_original_scale(self, standardized: Any, channels: slice | None = None) -> Any:
        """Undo the scaling of `(..., windows, steps, channels)`, by default of the targets."""
        mean, inverse_std = self.scale(channels or slice(self.spec.targets))
        # A constant channel has an `inverse_std` of zero.
        return standardized / (inverse_std + (1 - self.xp.sign(inverse_std))) + mean

    def effects_at(self, offsets: np.ndarray) -> tuple[Any, Any]:
        """Return `a` and `b` in `target = a × adjusted target + b`, which are both standardized."""
        xp, spec, effects = self.xp, self.spec, self.effects
        ones = xp.ones_like(self.at("targets", offsets))
        if not effects.effects:
            return ones, xp.zeros_like(ones)
        known = times = None
        if spec.known:
            known = self.to_original_scale(self.at("known", offsets), slice(spec.first_known, None))
        if effects.time_features:
            times = self.at("times", offsets)
        factors, added = effects.at(known, times, ones, xp)
        return factors, self.zero * (1 - factors) + added * self.scale(slice(spec.targets))[1]


def last_readable(kind: Kind, spec: WindowSpec) -> int:
    """Return the largest offset at which a forecast may read this kind."""
    return spec.horizon if kind in ("known", "calendar", "times") else 0


def same_phase(offsets: np.ndarray, season: int) -> np.ndarray:
    """Return the latest offsets up to the origin that lie whole seasons before `offsets`."""
    return offsets - season * np.maximum(np.ceil(offsets / season).astype(int), 1)


class Timeline:
    """Numbers all steps from 1, series after series, to look rows up by their distance.

    Unlike `Grid`, it leaves no padding between series, because each lookup is bounded by its own.

    Args:
        reach: The longest distance that will be looked up. Longer gaps are cut to save memory.
    """

    def __init__(
        self, table: Table, standardized: np.ndarray, spec: WindowSpec, reach: int
    ) -> None:
        self.table, self.standardized, self.spec = table, standardized, spec
        self.step_numbers = np.cumsum(np.minimum(np.diff(table.steps, prepend=-1), reach + 1))
        # For each step number, how many rows lie at or before it.
        self.rows_up_to = np.cumsum(np.bincount(self.step_numbers), dtype=np.int32)
        starts = np.searchsorted(table.series, np.arange(len(table.series_names) + 1))
        self.first_steps = self.step_numbers[starts[:-1]]
        self.last_steps = self.step_numbers[starts[1:] - 1]
        self._channels: dict[Kind, _Channels] = {}

    def with_values(self, values: dict[Kind, np.ndarray]) -> Self:
        """The same rows with other values of these kinds."""
        other = copy.copy(self)
        other._channels = {kind: _Channels(x) for kind, x in values.items()}
        return other

    def values(self, kind: Kind) -> np.ndarray:
        """`(rows, channels)`, with NaN where there is none."""
        return self._of(kind).values

    def total(self, kind: Kind, after: np.ndarray, up_to: np.ndarray) -> Sequence[np.ndarray]:
        """Return the sum and the count of the values between two step numbers."""
        first, last = self.rows_up_to[after], self.rows_up_to[up_to]
        return [x.take(last, 0) - x.take(first, 0) for x in self._of(kind).running_totals()]

    def _of(self, kind: Kind) -> "_Channels":
        if kind not in self._channels:
            self._channels[kind] = _Channels(self._compute(kind))
        return self._channels[kind]

    def _compute(self, kind: Kind) -> np.ndarray:
        table, spec = self.table, self.spec
        if kind == "known":
            return self.standardized[:, spec.first_known :]
        if kind == "calendar":
            return calendar_phases(table.frequency, table.times, spec.calendar)
        if kind == "lasting":
            return np.zeros_like(table.labels)
        if kind in ("targets", "with outliers"):
            return np.where(np.isnan(table.labels), np.nan, self.standardized[:, : spec.targets])
        changes = np.abs(np.diff(self.values("targets"), axis=0, prepend=np.nan))
        changes[1:][(np.diff(table.steps) > 1) | (np.diff(table.series) > 0)] = np.nan
        return changes


@dataclass
class _Channels:
    values: np.ndarray
    totals: list[np.ndarray] = field(default_factory=list)

    def running_totals(self) -> list[np.ndarray]:
        """Return the sums and the counts of the first 0, 1, 2... rows."""
        if not self.totals:
            is_present = ~np.isnan(self.values)
            sums = np.zeros((len(self.values) + 1, self.values.shape[1]))
            np.copyto(sums[1:], self.values, where=is_present)
            counts = np.zeros(sums.shape, np.int32)
            counts[1:] = is_present
            self.totals = [np.cumsum(x, axis=0, dtype=x.dtype, out=x) for x in (sums, counts)]
        return self.totals


@dataclass(frozen=True)
class Windows(History):
    """The `History` of each of `origins`, and its labels. Both are gathered only when asked for."""

    timeline: Timeline
    scaling: Scaling
    origins: np.ndarray  # rows of the table
    last_labels: np.ndarray  # for each series, the last row that may serve as a label
    lookback: np.ndarray | int  # the steps that may be read, for all windows or for each

    @property
    def table(self) -> Table:
        return self.timeline.table

    @property
    def spec(self) -> WindowSpec:
        return self.timeline.spec

    @property
    def series(self) -> np.ndarray:
        return self.table.series[self.origins]

    def scale(self, channels: slice) -> tuple[np.ndarray, np.ndarray]:
        where = self.series, None, channels
        return self.scaling.mean[where], self.scaling.inverse_std[where]

    def as_observed(self) -> "Windows":
        return self

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Any) -> Self:
        return self.at_rows(self.origins[which])

    def at_rows(self, origins: np.ndarray) -> Self:
        return replace(self, origins=origins)

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        window, first_known = self.spec.window, self.spec.first_known
        ahead = self.spec.span - window if ahead is None else ahead
        rows, _ = self.rows_at(np.arange(1 - window, ahead + 1)[None], last_offset=ahead)
        standardized = self.timeline.standardized.take(rows, axis=0)
        at_origin = standardized[:, window - 1 : window, :first_known]
        standardized[:, window:, :first_known] = at_origin
        return standardized

    def past_targets(self) -> np.ndarray:
        """Return the unadjusted targets `(windows, window, targets)`, a chunk at a time."""
        chunks = self.as_observed().chunks()
        return np.concatenate([self.spec.past_targets(x.inputs(ahead=0)).copy() for x in chunks])

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        rows, is_exact = self.rows_at(offsets, last_readable(kind, self.spec))
        values = self.timeline.values(kind).take(rows, axis=0)
        values[~is_exact] = np.nan
        return values

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        origin, first, last = self._readable_steps(np.ndim(ends), last_readable(kind, self.spec))
        # The change at the first step would read the step before it.
        before_first = first if kind == "changes" else first - 1
        after, up_to = (
            np.minimum(np.maximum(origin + offsets, before_first), last)
            for offsets in (ends - spans, ends)
        )
        sums, counts = self.timeline.total(kind, after, up_to)
        return sums, counts

    def replay(self, function: Replayed, lags: np.ndarray, entries: Entries) -> np.ndarray:
        rows, _ = self.looking_back(lags.max() + 1).rows_at(-lags[None], 0)
        earlier, positions = self._distinct(rows)
        results = np.concatenate([function(chunk) for chunk in earlier.chunks()])
        return results[positions[:, entries[0]], entries[1]]

    def _distinct(self, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the windows at each window's earlier `rows`, and each row's place among them."""
        origins, positions = np.unique(rows, return_inverse=True)
        return self.at_rows(origins), positions.reshape(rows.shape)

    def labels(self, steps: np.ndarray | None = None) -> np.ndarray:
        """Return standardized labels `(windows, steps, targets)`, with NaN for missing ones."""
        return self._labels(self.timeline.values("targets"), steps)

    def next_changes(self) -> np.ndarray:
        """Return `(windows, channels)`: the change from each origin to the row after it."""
        return (
            self.timeline.standardized[self.origins + 1] - self.timeline.standardized[self.origins]
        )

    @property
    def label_rows(self) -> np.ndarray:
        """The table's rows at the forecast steps of `complete` windows: `(windows, horizon)`."""
        return self.origins[:, None] + self.spec.all_steps

    def history_length(self) -> np.ndarray:
        """Return the number of steps in each window's series up to its origin."""
        return self.timeline.step_numbers[self.origins] - self.timeline.first_steps[self.series] + 1

    def steps_left(self) -> np.ndarray:
        """Return the number of steps from each origin to its series' last usable label."""
        return (
            self.timeline.step_numbers[self.last_labels[self.series]]
            - self.timeline.step_numbers[self.origins]
        )

    def labelled(self) -> Self:
        """Return the windows that have a label at one or more of their forecast steps."""
        labels_so_far = np.cumsum(self.table.observed)
        last_rows = np.clip(self.last_labels[self.series], self.origins, self._last_steps()[0])
        return self[labels_so_far[last_rows] > labels_so_far[self.origins]]

    def complete(self) -> Self:
        """Return the windows that have a row at each of their forecast steps."""
        last_rows, is_exact = self._last_steps()
        return self[is_exact & (last_rows == self.origins + self.spec.horizon)]

    def looking_back(self, steps: np.ndarray | int) -> Self:
        return replace(self, lookback=steps)

    def actual(self) -> np.ndarray:
        """Return the labels exactly as they were given, without scaling or adjustment."""
        rows, _ = self.rows_at(self.spec.all_steps, self.spec.horizon)
        return np.where(np.isnan(self.as_observed().labels()), np.nan, self.table.labels[rows])

    def rmse(self, forecast: np.ndarray) -> float:
        """Return the RMSE of a forecast on the original scale, over the observed labels."""
        return float(np.sqrt(np.nanmean((forecast - self.actual()) ** 2)))

    def chunks(self, numbers: int = _NUMBERS_PER_CHUNK) -> Iterator[Self]:
        """Split the windows into parts whose inputs hold about `numbers` values."""
        spec = self.spec
        forecasts = spec.horizon * spec.targets
        numbers_per_window = spec.span * spec.channels + forecasts * _NUMBERS_PER_FORECAST
        size = max(1, numbers // numbers_per_window)
        return (self[start : start + size] for start in range(0, len(self), size))

    def subsample(self, limit: int) -> Self:
        """Return a random sample of at most `limit` windows, which is the same on every call."""
        if len(self) <= limit:
            return self
        chosen = np.random.default_rng(0).choice(len(self), limit, replace=False)
        return self[np.sort(chosen)]

    def _labels(self, values: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        steps = self.spec.all_steps if steps is None else steps
        rows, is_exact = self.rows_at(steps, self.spec.horizon)
        labels = values[rows]
        labels[~is_exact | (rows > self.last_labels[self.series, None])] = np.nan
        return labels

    def _last_steps(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows_at(np.array([self.spec.horizon]), self.spec.horizon)

    def rows_at(self, offsets: np.ndarray, last_offset: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the latest readable row up to each offset, and whether it lies exactly there."""
        origin, first, last = self._readable_steps(offsets.ndim, last_offset)
        wanted = origin + offsets
        step_numbers = np.minimum(np.maximum(wanted, first), last)
        rows = self.timeline.rows_up_to[step_numbers] - 1
        return rows, (step_numbers == wanted) & (self.timeline.step_numbers[rows] == wanted)

    def _readable_steps(self, ndim: int, last_offset: int) -> list[np.ndarray]:
        """Return each origin's step number, and its first and last readable one, in `ndim` axes."""
        origin, first, series_end = self._limits
        last = np.minimum(origin + last_offset, series_end)
        return [x.reshape(-1, *[1] * (ndim - 1)) for x in (origin, first, last)]

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origin = self.timeline.step_numbers[self.origins]
        first = np.maximum(self.timeline.first_steps[self.series], origin - self.lookback + 1)
        return origin, first, self.timeline.last_steps[self.series]
