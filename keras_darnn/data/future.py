"""Which times come next, and what is known of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.data.clocks.clock import put_times
from keras_darnn.data.matching import Matches, Origins, match_future, match_rows
from keras_darnn.data.notes import Notes, shorten, warn
from keras_darnn.data.rows import Rows, describe_series
from keras_darnn.data.schema import Schema
from keras_darnn.data.table import Table

_TIMES_IN_ERROR = 24  # A day of hourly steps.
_OWN_CLOCK = "Forecaster took the next times from its clock."


class Upcoming(NamedTuple):
    """The steps after the origins, origin by origin. Each origin has `horizon` not skipped."""

    origin: np.ndarray  # each step's position among the origins
    times: pd.Index
    known: np.ndarray  # the channels that frames give, with NaN where they do not
    is_skipped: np.ndarray  # a holiday, say, which counts only so that the seasons stay in phase


def upcoming_steps(
    schema: Schema, rows: Rows, table: Table, origin_rows: np.ndarray, future: Any, notes: Notes
) -> Upcoming:
    """Take the times of `future`, and of last rows with known values. The clock gives the rest."""
    origins = Origins(table.series_names[table.series[origin_rows]], table.times[origin_rows])
    sources = [match_rows(schema.clock, origins, rows)] if schema.given_known else []
    of_future = _match_if_given(schema, origins, future, notes)
    if of_future is not None:
        sources.append(of_future)

    steps = _choose_steps(schema, origins, sources)
    origin = np.repeat(np.arange(len(steps)), steps.shape[1])
    times = schema.clock.shift(origins.times[origin], steps.ravel())
    n_known = sum(column.width for column in schema.given_known)
    known, has_row = np.full((len(times), n_known), np.nan), np.zeros(len(times), bool)
    for source in sources:  # `future` comes last, and so has the last word.
        found = source.rows_at(origin, steps.ravel())
        is_found = found >= 0
        has_row |= is_found
        if source.has_times:
            times = put_times(times, is_found, source.times[found[is_found]])
        if n_known:
            given = _known_channels(schema, source.rows, notes)[found]
            known = np.where(is_found[:, None] & ~np.isnan(given), given, known)

    wanted = Upcoming(origin, times, known, np.zeros(len(times), bool))
    _check_known(schema, origins, wanted, has_row, of_future, notes)
    if of_future is not None and not has_row.any():
        warn(f"{_OWN_CLOCK} {of_future.explain(0, schema.request.horizon)}.")
    if not schema.request.windowing.reads_history:  # There are no seasons to keep in phase.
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
    warn(f"{_OWN_CLOCK} {problem}")  # Nothing else is needed from it.
    return None


def _choose_steps(schema: Schema, origins: Origins, sources: list[Matches]) -> np.ndarray:
    """`(origins, horizon)`: how many of the clock's steps after its origin each forecast lies."""
    horizon, n_origins = schema.request.horizon, len(origins.times)
    steps = np.zeros((n_origins, horizon), np.int64)
    if sources:
        given = pd.concat(source.pairs for source in sources)[["origin", "step"]]
        given = given.drop_duplicates().sort_values(["origin", "step"])
        given = given.groupby("origin").head(horizon)
        steps[given["origin"], given.groupby("origin").cumcount()] = given["step"]
        steps[~_may_come_first(schema, origins.times, steps[:, 0])] = 0

    n_given = np.count_nonzero(steps, axis=1)
    following = _open_steps(schema, origins.times, after=steps.max(axis=1), count=horizon)
    rest = np.take_along_axis(following, np.maximum(np.arange(horizon) - n_given[:, None], 0), 1)
    return np.where(steps > 0, steps, rest)


def _may_come_first(schema: Schema, origin_times: pd.Index, steps: np.ndarray) -> np.ndarray:
    """Whether no more than a holiday lies before each step. Otherwise the frame is out of date."""
    first_open = _open_steps(schema, origin_times, after=np.zeros_like(steps), count=1)[:, 0]
    reopens = schema.clock.is_reopening(origin_times, schema.clock.shift(origin_times, steps))
    return reopens | (steps - first_open <= max(schema.request.max_gap, 1))


def _open_steps(schema: Schema, times: pd.Index, after: np.ndarray, count: int) -> np.ndarray:
    """For each time, the first `count` steps beyond `after` that are on no day off."""
    n_tried = count
    while True:
        steps = after[:, None] + np.arange(1, n_tried + 1)
        tried = schema.clock.shift(times.repeat(n_tried), steps.ravel())
        is_off = schema.days_off.covers(schema.clock, tried).reshape(steps.shape)
        if (~is_off).sum(axis=1).min() >= count:
            open_first = np.argsort(is_off, axis=1, kind="stable")
            return np.take_along_axis(steps, open_first[:, :count], axis=1)
        n_tried *= 2


def _with_skipped(
    schema: Schema, origins: Origins, wanted: Upcoming, steps: np.ndarray
) -> Upcoming:
    """Put the skipped steps back, as far as the table counts those of the past."""
    n_skipped = np.diff(steps, axis=1, prepend=0).ravel() - 1
    if not n_skipped.any():
        return wanted
    clock, origin_times = schema.clock, origins.times[wanted.origin]
    previous = clock.shift(origin_times, steps.ravel() - n_skipped - 1)
    reopens = clock.is_reopening(previous, wanted.times)
    n_skipped[reopens] = clock.steps_to_keep_phase(n_skipped[reopens])

    # Each wanted step is preceded by copies of itself, which become the skipped ones.
    source = np.repeat(np.arange(len(n_skipped)), n_skipped + 1)
    steps_before = np.searchsorted(source, source, "right") - 1 - np.arange(len(source))
    is_skipped = steps_before > 0
    skipped_steps = (steps.ravel()[source] - steps_before)[is_skipped]
    skipped_times = clock.shift(origin_times[source[is_skipped]], skipped_steps)
    return Upcoming(
        wanted.origin[source],
        put_times(wanted.times[source], is_skipped, skipped_times),
        np.where(is_skipped[:, None], np.nan, wanted.known[source]),
        is_skipped,
    )


def _known_channels(schema: Schema, rows: Rows, notes: Notes) -> np.ndarray:
    return np.hstack([each.encode(rows.column(each.name), notes) for each in schema.given_known])


def _check_known(
    schema: Schema,
    origins: Origins,
    wanted: Upcoming,
    has_row: np.ndarray,
    future: Matches | None,
    notes: Notes,
) -> None:
    names = schema.channel_columns[schema.geometry.first_known :]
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
