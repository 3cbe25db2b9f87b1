"""The windows that `predict` forecasts from, with the next times and their future covariates.

`latest_windows` is the entry point.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn._columns import plain_name
from keras_darnn._validation import shorten, warn
from keras_darnn.forecasting.cells import find_labels
from keras_darnn.forecasting.data.frames import Rows, as_frame, describe_series, lookup
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Schema, check_spacing
from keras_darnn.forecasting.data.table import Table, last_of_each
from keras_darnn.forecasting.data.time_axis import Keys, TimeAxis
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.times.frequency import (
    DAY,
    JITTER,
    Frequency,
    put_times,
    to_microseconds,
)
from keras_darnn.forecasting.times.holidays import count_holidays
from keras_darnn.forecasting.times.zones import localize

_JITTER_AT_MIDNIGHT = pd.Timedelta(minutes=15)

_TIMES_IN_ERROR = 24  # A day of hourly steps.
_NEXT_TIMES_INFERRED = "Forecaster inferred the next times from the frequency."


class Origins(NamedTuple):
    names: pd.Index  # of their series
    times: pd.Index


@dataclass(frozen=True)
class Matches:
    """The rows of a frame that fall on steps after the origins."""

    frequency: Frequency
    origins: Origins
    rows: Rows
    origin_of_row: np.ndarray  # -1 in a series that has none
    pairs: pd.DataFrame  # a "row" for each "origin" and "step" that has one
    has_times: bool = True

    @property
    def times(self) -> pd.Index:
        return self.rows.times

    def rows_at(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the row at each of these steps after these origins, or -1."""
        keys = pd.MultiIndex.from_frame(self.pairs[["origin", "step"]])
        positions = keys.get_indexer(pd.MultiIndex.from_arrays([origins, steps]))
        return np.append(self.pairs["row"], -1)[positions]

    def explain(self, origin: int, horizon: int) -> str:
        """Return why `future` lacks some of the steps after this origin, for an error message."""
        own = np.flatnonzero(self.origin_of_row == origin)
        if not len(own):
            listed = shorten([repr(name) for name in self.rows.series_names.tolist()])
            return (
                f"`future` has no row{describe_series(self.origins.names[origin])}, only {listed}"
            )
        if not self.has_times:
            return f"`future` has no times, so its rows are the steps, and it has only {len(own)}"
        last_target, times = self.origins.times[origin], self.times[own]
        if times[-1] <= last_target:
            return f"`future` ends at {times[-1]}, and the targets already reach {last_target}"
        steps = self.pairs["step"][self.pairs["origin"] == origin]
        unmatched = np.setdiff1d(own[times > last_target], self.pairs["row"])
        is_far_off = len(steps) > 0 and steps.min() > len(own) + horizon
        if len(unmatched) and not is_far_off:
            return (
                f"`future` has a row at {self.times[unmatched[0]]}, which is not on the steps "
                f"of the frame ({self.frequency.describe()})"
            )
        if len(steps) < horizon and not is_far_off:
            return f"`future` ends at {times[-1]}, with only {len(steps)} of the {horizon} steps"
        return (
            f"`future` goes on at {times[times > last_target][0]}, which is {steps.min()} steps "
            f"after the last target, at {last_target}. Bring the frame up to date"
        )


def match_rows(frequency: Frequency, origins: Origins, rows: Rows) -> Matches:
    """Match each row after its series' origin to a step. A step keeps only its nearest row."""
    origin_of_row = find_labels(rows.series_names, origins.names)[rows.series]
    later = np.flatnonzero((origin_of_row >= 0) & (rows.times > origins.times[origin_of_row]))
    origin_times, times = origins.times[origin_of_row[later]], rows.times[later]
    distances = frequency.distance(origin_times, times)
    steps = np.rint(distances).astype(np.int64)

    misses, tolerance = np.abs(distances - steps), JITTER
    if isinstance(times, pd.DatetimeIndex):
        expected = frequency.shift(origin_times, steps)
        tolerance = JITTER * frequency.days * DAY
        if frequency.days >= 1:  # Any time on the right day will do.
            tolerance = max(tolerance, DAY - 1)
            times, expected = frequency.to_local(times), frequency.to_local(expected)
        misses = np.abs(to_microseconds(times) - to_microseconds(expected))

    pairs = pd.DataFrame({"origin": origin_of_row[later], "step": steps, "row": later})
    nearest_first = np.argsort(misses, kind="stable")
    is_on_step = (steps >= 1) & (misses <= tolerance)
    pairs = pairs.iloc[nearest_first[is_on_step[nearest_first]]].drop_duplicates(["origin", "step"])
    return Matches(frequency, origins, rows, origin_of_row, pairs)


def match_future(schema: Schema, origins: Origins, future: Any, notes: Notes) -> Matches:
    known = [column.name for column in schema.given_known]
    is_list_of_times = isinstance(future, list | tuple | range | np.ndarray)
    frame = as_frame(pd.Index(future) if is_list_of_times else future, known)
    for name in known:
        lookup(frame, name)  # This raises an error if the column is absent.
    if schema.keys.axis.kind == "rows" or not schema.keys.has_times(frame):
        return _match_in_order(schema, origins, frame, notes)
    rows = _sort_for_each_series(schema.keys, origins, frame, notes)
    if isinstance(origins.times, pd.DatetimeIndex):
        rows = replace(
            rows, times=_aligned_with_origins(schema.frequency, rows, origins.times, notes)
        )
    check_spacing(rows, schema.frequency)
    return match_rows(schema.frequency, origins, rows)


def _sort_for_each_series(keys: Keys, origins: Origins, frame: pd.DataFrame, notes: Notes) -> Rows:
    """Sort the rows of `future`. Without a series column, they are repeated for every series."""
    names = {plain_name(name) for name in [*frame.columns, *frame.index.names]}
    if not keys.series or any(plain_name(name) in names for name in keys.series):
        return keys.sort(frame, notes)
    try:
        rows = replace(keys, series=()).sort(frame, notes)
    except ValueError as error:
        raise ValueError(
            f"It lacks {list(keys.series)}, and so holds for all series. {error}"
        ) from None
    series, row = np.divmod(np.arange(len(origins.names) * len(rows.order)), len(rows.order))
    return Rows(frame, rows.order[row], rows.times[row], series, origins.names, row)


def _match_in_order(schema: Schema, origins: Origins, frame: pd.DataFrame, notes: Notes) -> Matches:
    """Match the rows of a frame without times to steps 1, 2, 3... of each series."""
    rows = replace(schema.keys, axis=TimeAxis()).sort(frame, notes)
    if schema.keys.axis.kind != "rows":
        # With more rows than the horizon, it is unclear which of them are the next steps.
        if rows.position.max() >= schema.request.horizon:
            raise ValueError(
                "The frame has times, and this has none. Give it a DatetimeIndex or a column of "
                f"times, or no more than the {schema.request.horizon} rows of the horizon."
            )
        notes.add("took the rows of `future`, which has no times, as the next steps")
    origin_of_row = find_labels(rows.series_names, origins.names)[rows.series]
    pairs = pd.DataFrame({"origin": origin_of_row, "step": rows.position + 1})
    pairs = pairs.assign(row=pairs.index)[origin_of_row >= 0]
    return Matches(schema.frequency, origins, rows, origin_of_row, pairs, has_times=False)


def _aligned_with_origins(
    frequency: Frequency, rows: Rows, origin_times: pd.DatetimeIndex, notes: Notes
) -> pd.DatetimeIndex:
    """Return the times in the origins' zone. Bare dates get the origins' time of day."""
    times, zone = pd.DatetimeIndex(rows.times), origin_times.tz
    if zone is None and times.tz is not None:
        notes.add(f"dropped the zone of `future`, {times.tz}, since the frame has none")
        times = times.tz_localize(None)
    local = frequency.to_local(times)
    if frequency.days >= 1 and (local == local.normalize()).all():
        usual = frequency.to_local(frequency.shift(origin_times[:1], 1))[0]
        if abs(usual - usual.round("D")) > _JITTER_AT_MIDNIGHT:
            local += usual - usual.normalize()
        return frequency.from_local(local, like=origin_times)
    if zone is None or times.tz is not None:
        return times.tz_convert(zone) if zone else times

    notes.add(f"read the times of `future`, which have no zone, in the frame's, {zone}")
    zoned = localize(times.to_series().reset_index(drop=True), zone, [pd.Series(rows.series)])
    if zoned.hasnans:
        raise ValueError(f"It has no zone, and {times[zoned.isna()][0]} never was in {zone}.")
    return pd.DatetimeIndex(zoned)


class FutureSteps(NamedTuple):
    """The steps after each origin: `horizon` to forecast, and any skipped ones between them."""

    origin: np.ndarray  # each step's position among the origins
    times: pd.Index
    known: np.ndarray  # the channels that frames give, with NaN where they do not
    is_skipped: np.ndarray  # a holiday, say, which gets no forecast but keeps the seasons in phase


def future_steps(
    schema: Schema, rows: Rows, table: Table, origin_rows: np.ndarray, future: Any, notes: Notes
) -> FutureSteps:
    """Return the steps to forecast, with their times and future covariates.

    Times come from `future`, from last rows with an empty target, or else from the frequency.
    """
    origins = Origins(table.series_names[table.series[origin_rows]], table.times[origin_rows])
    sources = [match_rows(schema.frequency, origins, rows)] if schema.given_known else []
    of_future = _match_if_given(schema, origins, future, notes)
    if of_future is not None:
        sources.append(of_future)

    steps = _choose_steps(schema, origins, sources)
    origin = np.repeat(np.arange(len(steps)), steps.shape[1])
    times = schema.frequency.shift(origins.times[origin], steps.ravel())
    n_known = sum(column.width for column in schema.given_known)
    known, has_row = np.full((len(times), n_known), np.nan), np.zeros(len(times), bool)
    for source in sources:  # `future` comes last, so it overrides the frame's own rows.
        found = source.rows_at(origin, steps.ravel())
        is_found = found >= 0
        has_row |= is_found
        if source.has_times:
            times = put_times(times, is_found, source.times[found[is_found]])
        if n_known:
            given = _known_channels(schema, source.rows, notes)[found]
            known = np.where(is_found[:, None] & ~np.isnan(given), given, known)

    wanted = FutureSteps(origin, times, known, np.zeros(len(times), bool))
    _check_known(schema, origins, wanted, has_row, of_future, notes)
    if of_future is not None and not has_row.any():
        warn(f"{_NEXT_TIMES_INFERRED} {of_future.explain(0, schema.request.horizon)}.")
    if not schema.request.windowing.keeps_phase:
        return wanted
    return _with_skipped(schema, origins, wanted, steps)


def _match_if_given(schema: Schema, origins: Origins, future: Any, notes: Notes) -> Matches | None:
    if future is None:
        return None
    try:
        return match_future(schema, origins, future, notes)
    except ValueError as error:
        problem = f"In `future`: {error}"
    if schema.given_known:
        raise ValueError(problem)
    # Without future covariates, the forecast does not need `future`.
    warn(f"{_NEXT_TIMES_INFERRED} {problem}")
    return None


def _choose_steps(schema: Schema, origins: Origins, sources: list[Matches]) -> np.ndarray:
    """Return `(origins, horizon)`: how many steps after its origin each forecast lies."""
    horizon, n_origins = schema.request.horizon, len(origins.times)
    steps = np.zeros((n_origins, horizon), np.int64)
    if sources:
        given = pd.concat(source.pairs for source in sources)[["origin", "step"]]
        given = given.drop_duplicates().sort_values(["origin", "step"])
        given = given.groupby("origin").head(horizon)
        steps[given["origin"], given.groupby("origin").cumcount()] = given["step"]
        steps[~_is_soon_enough(schema, origins.times, steps[:, 0])] = 0

    n_given = np.count_nonzero(steps, axis=1)
    following = _open_steps(schema, origins.times, after=steps.max(axis=1), count=horizon)
    rest = np.take_along_axis(following, np.maximum(np.arange(horizon) - n_given[:, None], 0), 1)
    return np.where(steps > 0, steps, rest)


def _is_soon_enough(schema: Schema, origin_times: pd.Index, steps: np.ndarray) -> np.ndarray:
    """Whether at most a holiday or a short gap lies between each origin and its first step."""
    first_open = _open_steps(schema, origin_times, after=np.zeros_like(steps), count=1)[:, 0]
    reopens = schema.frequency.is_reopening(
        origin_times, schema.frequency.shift(origin_times, steps)
    )
    return reopens | (steps - first_open <= max(schema.request.max_gap, 1))


def _open_steps(schema: Schema, times: pd.Index, after: np.ndarray, count: int) -> np.ndarray:
    """Return, for each time, the first `count` steps beyond `after` that are not holidays."""
    n_tried = count
    while True:
        steps = after[:, None] + np.arange(1, n_tried + 1)
        tried = schema.frequency.shift(times.repeat(n_tried), steps.ravel())
        is_off = schema.recurring_holidays.covers(schema.frequency, tried).reshape(steps.shape)
        if (~is_off).sum(axis=1).min() >= count:
            open_first = np.argsort(is_off, axis=1, kind="stable")
            return np.take_along_axis(steps, open_first[:, :count], axis=1)
        n_tried *= 2


def _with_skipped(
    schema: Schema, origins: Origins, wanted: FutureSteps, steps: np.ndarray
) -> FutureSteps:
    """Insert the skipped steps, so that the seasons stay in phase as they do in the table."""
    n_skipped = np.diff(steps, axis=1, prepend=0).ravel() - 1
    if not n_skipped.any():
        return wanted
    frequency, origin_times = schema.frequency, origins.times[wanted.origin]
    previous = frequency.shift(origin_times, steps.ravel() - n_skipped - 1)
    reopens = frequency.is_reopening(previous, wanted.times)
    n_skipped[reopens] = frequency.steps_to_keep_phase(n_skipped[reopens])

    # Each wanted step is preceded by copies of itself, which become the skipped ones.
    source = np.repeat(np.arange(len(n_skipped)), n_skipped + 1)
    steps_before = np.searchsorted(source, source, "right") - 1 - np.arange(len(source))
    is_skipped = steps_before > 0
    skipped_steps = (steps.ravel()[source] - steps_before)[is_skipped]
    skipped_times = frequency.shift(origin_times[source[is_skipped]], skipped_steps)
    return FutureSteps(
        wanted.origin[source],
        put_times(wanted.times[source], is_skipped, skipped_times),
        np.where(is_skipped[:, None], np.nan, wanted.known[source]),
        is_skipped,
    )


def _known_channels(schema: Schema, rows: Rows, notes: Notes) -> np.ndarray:
    return np.hstack([each.encode(rows, notes) for each in schema.given_known])


def _check_known(
    schema: Schema,
    origins: Origins,
    wanted: FutureSteps,
    has_row: np.ndarray,
    future: Matches | None,
    notes: Notes,
) -> None:
    names = schema.channel_columns[schema.spec.first_known :]
    is_missing = np.isnan(wanted.known)
    # Even where empty cells are filled in, a step needs its row.
    is_refused = is_missing & ~(has_row[:, None] & schema.request.windowing.takes_missing_values)
    if not is_refused.any():
        for channel in np.flatnonzero(is_missing.any(axis=0)):
            count = is_missing[:, channel].sum()
            notes.add("filled missing future values from the past", names[channel], count)
        return

    columns = dict.fromkeys(repr(names[each]) for each in np.flatnonzero(is_refused.any(axis=0)))
    steps = np.flatnonzero(is_refused.any(axis=1))
    times = schema.keys.axis.as_given(wanted.times[steps])
    series_names = origins.names[wanted.origin[steps]]
    needed = [f"{t}{describe_series(name)}" for t, name in zip(times, series_names, strict=True)]
    cause = "Pass them as `future`, or as last rows with an empty target"
    if future is not None:
        cause = future.explain(wanted.origin[steps[0]], schema.request.horizon)
    if has_row[steps[0]]:
        cause = "Their cells are empty there"
    raise ValueError(
        f"The known columns {shorten(list(columns))} need future values at these times: "
        f"{shorten(needed, _TIMES_IN_ERROR)}. {cause}."
    )


def latest_windows(
    schema: Schema, frame: Any, future: Any, notes: Notes, from_last_row: bool = False
) -> Windows:
    """Return the window at each series' last label, in a table extended by the next steps.

    With `from_last_row`, the window is at the last row. If steps are skipped, the last ones lie
    beyond that window's horizon, so later windows are added to cover them.
    """
    rows = schema.sort(frame, notes)
    table = schema.table(rows, notes)
    last = last_of_each(table.series, table.observed | from_last_row)
    origins = schema.request.windowing.last_origins(table, last, schema.request.window, notes)
    ahead = future_steps(schema, rows, table, origins, future, notes)
    table, origins = _extended(schema, table, origins, ahead)
    n_ahead = np.bincount(ahead.origin)
    return schema.windows(table, notes).at_rows(
        _covering_origins(origins, n_ahead, schema.request.horizon)
    )


def first_of_each_series(latest: Windows) -> Windows:
    """Return only the first window of each series."""
    return latest[np.unique(latest.series, return_index=True)[1]]


def _extended(
    schema: Schema, table: Table, origins: np.ndarray, ahead: FutureSteps
) -> tuple[Table, np.ndarray]:
    """Return the table with `ahead` in place of the rows after each origin, and the new origins."""
    n_rows = len(table.series)
    last_kept = np.full(len(table.series_names), n_rows)
    last_kept[table.series[origins]] = origins
    copies = (np.arange(n_rows) <= last_kept[table.series]).astype(int)
    copies[origins] += np.bincount(ahead.origin)
    # Each step starts as a copy of its origin.
    source = np.repeat(np.arange(n_rows), copies)
    is_ahead = np.append(False, np.diff(source) == 0)

    values, labels = table.values[source], table.labels[source]
    labels[is_ahead] = np.nan
    known = ahead.known
    if schema.request.holidays is not None:
        holidays = count_holidays(schema.request.holidays, ahead.times, schema.frequency)
        known = np.column_stack([known, holidays])
    channels = slice(schema.spec.first_known, None)
    # Empty cells are filled from the past, as they are in the table.
    so_far = pd.DataFrame(known).groupby(ahead.origin).ffill().to_numpy("float64")
    values[is_ahead, channels] = np.where(np.isnan(so_far), values[is_ahead, channels], so_far)

    extended = replace(
        table,
        values=values,
        labels=labels,
        times=put_times(table.times[source], is_ahead, ahead.times),
        series=table.series[source],
        position=table.position[source],
        segment=table.segment[source],
        steps=table.steps[source] + np.cumsum(is_ahead),
        skipped=np.flatnonzero(is_ahead)[ahead.is_skipped].tolist(),
    )
    return extended, np.searchsorted(source, origins)


def _covering_origins(origins: np.ndarray, n_ahead: np.ndarray, horizon: int) -> np.ndarray:
    """Return the origins, and the fewest later rows whose horizons cover all steps ahead."""
    offsets = np.minimum(np.arange(0, n_ahead.max(), horizon), n_ahead[:, None] - horizon)
    return np.unique(origins[:, None] + offsets)
