"""`read_table`: open the file, parse it, give each column its type, and index the rows by time."""

import contextlib
import dataclasses
import os
from collections.abc import Hashable, Sequence
from pathlib import Path

import pandas as pd

from keras_darnn._columns import as_tuple, find_column
from keras_darnn.forecasting.cells import without_sums
from keras_darnn.forecasting.reading import files
from keras_darnn.forecasting.reading.delimited import Parsed, read_delimited
from keras_darnn.forecasting.reading.files import read_parquet, sheet_as_csv, to_utf8
from keras_darnn.forecasting.reading.options import (
    ReadOptions,
    mask_missing_numbers,
    warn_of_suspect_numbers,
)
from keras_darnn.forecasting.reading.values import (
    DecimalEvidence,
    convert_column,
    to_text,
    verbatim_columns,
)
from keras_darnn.forecasting.reading.wide import to_long, warn_if_wide
from keras_darnn.forecasting.times import numeric
from keras_darnn.forecasting.times.columns import (
    consumed_columns,
    find_time_columns,
    holds_dates,
    holds_part,
    in_timezone,
    to_times,
)
from keras_darnn.forecasting.times.text import TimeOptions, from_text


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    text: str | Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    skip_lines: int | Sequence[int] = (),
    sheet: str | None = None,
    wide: bool | None = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx or Parquet, compressed or not, into a frame for `Forecaster`.

    The layout and the formats of numbers and times are inferred from the file. Where it can
    be read in two ways, the error names the argument that settles it.

    Args:
        path: The file.
        time: The time column, or several: a date and a time of day, a date and an hour, or a
            year, month, day and so on. `[]` means that there is none.
        time_format: The time column's `strptime` format; `"s"`, `"ms"`, `"us"` or `"ns"` for
            Unix time; or `"excel"` for a spreadsheet's day numbers.
        dayfirst: Whether 01/02/2024 is the first of February.
        timezone: The zone of times that have no UTC offset. Those with one are converted to it,
            and by default to UTC, unless all are local midnights.
        missing: Numbers or words that mark a missing value, beside the usual ones and those that
            the file declares.
        text: Columns to keep as text, such as postal codes.
        decimal: The decimal mark, `"."` or `","`.
        delimiter: The character between cells. `" "` means any run of spaces and tabs.
        encoding: The encoding of a text file that has no byte-order mark.
        header_line: The line of column names, counted from 1, or 0 if there is none.
        skip_lines: Lines to leave out, counted from 1.
        sheet: The name of the sheet to read from a workbook.
        wide: Whether the times run across the table, as names of columns. Each cell under one
            then gets a row, in the column `value`.

    Returns:
        A frame with a named `DatetimeIndex`, oldest first. With no time column, it has a
        `RangeIndex` and the file's order.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is ambiguous, malformed or too large.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder) / "export.csv"
        ...     _ = path.write_text("Date;Temp\\n13.03.2024;9,5\\n14.03.2024;-200\\n")
        ...     frame = read_table(path, missing=[-200])
        >>> frame["Temp"].tolist(), str(frame.index[0].date())
        ([9.5, nan], '2024-03-13')
    """
    options = ReadOptions(
        time=None if time is None else list(as_tuple(time)),
        times=TimeOptions(time_format, dayfirst, timezone),
        missing=list(as_tuple(missing)),
        text=list(as_tuple(text)),
        decimal=decimal,
        delimiter="\t" if delimiter == r"\t" else delimiter,  # As a shell passes it.
        encoding=encoding,
        header_line=header_line,
        skip_lines=list(as_tuple(skip_lines)),
        sheet=sheet,
        wide=wide,
    )
    frame, decimal_evidence, declared = _parse_file(Path(path).expanduser(), options)
    if frame.empty:
        raise ValueError("The file holds no rows of data.")
    options = dataclasses.replace(options, declared=declared)
    frame = without_sums(_convert_columns(frame, decimal_evidence, options), frame.columns)
    if wide is None:
        warn_if_wide(frame)
    elif wide:
        frame, time_columns = to_long(frame)
        options = dataclasses.replace(options, time=time_columns, text=[])
    frame = mask_missing_numbers(index_by_time(frame, options), options.missing_numbers)
    warn_of_suspect_numbers(frame)
    return frame


def _parse_file(path: Path, options: ReadOptions) -> Parsed:
    content = files.read_content(path)
    if files.is_parquet(content):
        return Parsed(read_parquet(content), DecimalEvidence(options.decimal), declared=[])
    if files.is_workbook(content):
        content = sheet_as_csv(content, options)
        return read_delimited(content, dataclasses.replace(options, delimiter=","))
    return read_delimited(to_utf8(content, options.encoding), options)


def _convert_columns(
    frame: pd.DataFrame, decimal: DecimalEvidence, options: ReadOptions
) -> pd.DataFrame:
    verbatim = verbatim_columns(list(frame.columns), options)
    columns: dict[Hashable, pd.Series] = {}
    for name, column in frame.items():
        if name in verbatim:
            columns[name] = to_text(column, options.missing_words | {""})
        else:
            columns[name] = convert_column(column, decimal, options)
    return pd.DataFrame(columns, copy=False)


def index_by_time(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Make the index from the time columns, and convert any other column of dates in its place."""
    kept_as_text = {find_column(name, frame.columns) for name in options.text}
    names = _time_columns(frame, kept_as_text, options)
    for name, column in frame.items():
        if name not in {*kept_as_text, *names} and column.dtype.kind == "O" and holds_dates(column):
            with contextlib.suppress(ValueError):  # It stays text, and loses nothing.
                dates = from_text(column, TimeOptions(dayfirst=options.times.dayfirst))
                frame[name] = _in_utc_unless_dates(dates)
    if not names:
        return frame.reset_index(drop=True)

    columns = [frame[name] for name in names]
    times = to_times(columns, options.times)
    if any(column.dtype.kind == "O" for column in columns):
        times = _in_utc_unless_dates(times)
    consumed = consumed_columns(columns, options.times)
    if options.time is None and holds_part(columns[0], numeric.YEAR):
        consumed = []  # A year that was found stays a column, as other parts do.
    frame = frame.drop(columns=consumed)
    if options.times.timezone:
        labels = _labels_of_series(frame, times)
        times = in_timezone(times, options.times.timezone, labels, frame)
        frame = frame.loc[times.index]
    index = pd.DatetimeIndex(times, name=names[0] if consumed else "time").as_unit("us")
    frame = frame.set_axis(index)
    return frame if index.is_monotonic_increasing else frame.sort_index(kind="stable")


def _time_columns(
    frame: pd.DataFrame, kept_as_text: set[Hashable], options: ReadOptions
) -> list[Hashable]:
    if options.time is not None:
        return [find_column(name, frame.columns) for name in options.time]
    has_format = options.times.time_format is not None
    columns = {name: column for name, column in frame.items() if name not in kept_as_text}
    names = find_time_columns(columns, has_format)
    if has_format and not names:
        raise ValueError("time_format= needs a column to apply to. Name it in time=.")
    is_lone_year = len(names) == 1 and holds_part(frame[names[0]], numeric.YEAR)
    # Years that repeat may have several series or several rows each. `Forecaster` can tell which.
    if is_lone_year and (frame[names[0]].hasnans or not frame[names[0]].is_unique):
        return []
    return names


def _in_utc_unless_dates(times: pd.Series) -> pd.Series:
    """Convert times with offsets to UTC, unless all are local midnights and so are dates."""
    if times.dt.tz is None:
        return times
    local = times.dropna().dt.tz_localize(None)
    return times if (local == local.dt.normalize()).all() else times.dt.tz_convert("UTC")


def _labels_of_series(frame: pd.DataFrame, times: pd.Series) -> list[pd.Series]:
    """Return the columns that may identify series: with at most as many values as rows per time."""
    rows_per_time = times.value_counts().quantile(0.9)
    labels = [column for _, column in frame.items() if column.dtype.kind != "f"]
    return [column for column in labels if 1 < column.nunique() <= rows_per_time]
