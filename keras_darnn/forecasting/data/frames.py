"""The user's table: taking it as a DataFrame, sorting its rows, and encoding its columns."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from keras_darnn._columns import find_column, plain_name
from keras_darnn._validation import require
from keras_darnn.forecasting.cells import find_labels
from keras_darnn.forecasting.data.mistakes import is_missing_code, refuse_respelled_series
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.times.frequency import instants

Role = Literal["target", "driver", "known"]
_ROLES_IN_CHANNEL_ORDER = ("target", "driver", "known")
# Each category costs a channel, and a column with more is likely an identifier or free text.
MAX_CATEGORIES = 50


class ArrowTable(Protocol):
    """A table of Polars or Arrow, or any other that gives its columns as Arrow's."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pd.DataFrame | pd.Series | ArrowTable


def as_frame(table: Any, names: Sequence[Hashable] = ()) -> pd.DataFrame:
    """Accept a `Series`, and Polars or Arrow tables. A `Series` with no name takes `names`."""
    if isinstance(table, pd.Series):
        is_unnamed = table.name is None and len(names) == 1
        return table.to_frame(names[0]) if is_unnamed else table.to_frame()
    if isinstance(table, pd.Index):
        return pd.DataFrame(index=table)
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
        arrow = require("pyarrow", "parquet").table(table)
        frame: pd.DataFrame = arrow.to_pandas(date_as_object=False)
        return frame
    advice = " Call its `collect` first." if hasattr(table, "collect") else ""
    raise ValueError(
        "Expected a pandas Series, a Polars or Arrow table, or a pandas DataFrame. "
        f"Received: {type(table).__name__}.{advice}"
    )


def lookup(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column, or a named part of the index."""
    index_names = [each for each in frame.index.names if each is not None and each not in frame]
    found = find_column(name, [*frame.columns, *index_names])
    if found in index_names:
        level = frame.index.get_level_values(frame.index.names.index(found))
        return without_arrow(pd.Series(level, dtype=level.dtype, name=found))
    return without_arrow(frame[found])


def without_arrow(column: pd.Series) -> pd.Series:
    """Convert an Arrow-backed column to NumPy's types, which differ in what counts as missing."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    plain = require("pyarrow", "parquet").array(column).to_pandas()
    return pd.Series(plain.array, column.index, name=column.name)


def names_in(frame: pd.DataFrame, given: Any) -> tuple[Hashable, ...]:
    """Return the column names in an argument. A tuple is one name if a column has that name."""
    if given is None:
        return ()
    if not isinstance(given, list | tuple):
        return (given,)
    is_one_name = any(name == tuple(given) for name in [*frame.columns, *frame.index.names])
    return (tuple(given),) if is_one_name else tuple(given)


class SeriesNumbers(NamedTuple):
    of_rows: np.ndarray  # each row's position in `names`
    names: pd.Index  # sorted; tuples, if several columns name a series


@dataclass(frozen=True)
class Rows:
    """A view of the user's frame in sorted order. The frame itself is never changed."""

    frame: pd.DataFrame
    order: np.ndarray  # the frame's row positions, sorted
    times: pd.Index
    series: np.ndarray  # each row's position in `series_names`
    series_names: pd.Index
    position: np.ndarray  # each row's position within its series
    dropped_times: Sequence[Any] = ()  # of the rows that repeat another exactly

    @property
    def follows(self) -> np.ndarray:
        """Whether each row after the first continues the series of the row before it."""
        return self.series[1:] == self.series[:-1]

    def note_dropped_rows(self, notes: Notes) -> Self:
        """Add the dropped rows to `notes`, and return these rows."""
        if dropped := self.dropped_times:
            notes.add("dropped rows that repeat another exactly", dropped[0], len(dropped))
        return self

    def take(self, is_kept: np.ndarray) -> Self:
        """Return some of the rows, which keep their positions."""
        return replace(
            self,
            order=self.order[is_kept],
            times=self.times[is_kept],
            series=self.series[is_kept],
            position=self.position[is_kept],
        )

    def column(self, name: Hashable) -> pd.Series:
        """The column's cells in sorted order, indexed by time."""
        return lookup(self.frame, name).take(self.order).set_axis(self.times)


def number_series(frame: pd.DataFrame, columns: Sequence[Hashable]) -> SeriesNumbers:
    """Number the series that these columns identify. Without columns there is one series."""
    if len(frame) == 0:
        raise ValueError("Too few rows: the frame is empty.")
    if not columns:
        return SeriesNumbers(np.zeros(len(frame), np.intp), pd.Index([None]))
    codes, names = zip(
        *(pd.factorize(lookup(frame, name), sort=True) for name in columns), strict=True
    )
    is_unnamed = np.max(codes, axis=0) < 0  # Some parts may be empty, such as a country's region.
    if is_unnamed.any():
        raise ValueError(f"Column {columns[0]!r} names no series at row {is_unnamed.argmax()}.")
    if len(columns) == 1:
        return SeriesNumbers(codes[0], pd.Index(names[0]))

    of_rows = pd.DataFrame(dict(enumerate(codes))).groupby([*range(len(codes))]).ngroup().to_numpy()
    _, first_rows = np.unique(of_rows, return_index=True)
    # As Python's own values, whose text is the same in every version of NumPy.
    values = [[*each.tolist(), None] for each in names]  # An empty cell has the code -1.
    parts = [[each[i] for i in code[first_rows]] for each, code in zip(values, codes, strict=True)]
    return SeriesNumbers(of_rows, pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False))


def sort_rows(frame: pd.DataFrame, series: SeriesNumbers, times: pd.Series | None) -> Rows:
    """Sort by series and time, and drop exact duplicates.

    `times` are indexed by row position. If they are `None`, rows are consecutive steps.
    """
    if times is None:
        order = np.argsort(series.of_rows, kind="stable")
        return _in_order(frame, series, order, None)
    kept, all_times = times.index.to_numpy(), pd.Index(times).rename(None)
    # `lexsort` is stable, and sorts by its last key first.
    order = np.lexsort([instants(all_times), series.of_rows[kept]])
    rows = _in_order(frame, series, kept[order], all_times[order])
    refuse_respelled_series(series.names, rows.series, rows.times)

    repeats = 1 + np.flatnonzero(rows.follows & (rows.times[1:] == rows.times[:-1]))
    if not repeats.size:
        return rows
    _refuse_conflicts(rows, repeats)
    distinct = _in_order(frame, series, np.delete(rows.order, repeats), rows.times.delete(repeats))
    return replace(distinct, dropped_times=rows.times[repeats].tolist())


def describe_series(name: Any) -> str:
    """Return " in series 'name'" for a message, or nothing if there is only one series."""
    return "" if name is None else f" in series '{name}'"


def _in_order(
    frame: pd.DataFrame, series: SeriesNumbers, order: np.ndarray, times: pd.Index | None
) -> Rows:
    codes = series.of_rows[order]
    position = np.arange(len(order)) - np.searchsorted(codes, codes)
    times = pd.Index(position) if times is None else times
    return Rows(frame, order, times, codes, series.names, position)


def _refuse_conflicts(rows: Rows, repeats: np.ndarray) -> None:
    """Raise an error if a row in `repeats` differs from the row before it, whose time it has."""
    frame, differs = rows.frame, np.zeros(len(repeats), bool)
    named_levels = [i for i, name in enumerate(frame.index.names) if name is not None]
    columns = [column.array for _, column in frame.items()]
    for cells in [*columns, *(frame.index.get_level_values(i).array for i in named_levels)]:
        alike = repeats[~differs]  # Most often the first column leaves few to compare.
        # As text, so that empty cells are equal, and cells of any type compare.
        before, after = (pd.Series(cells[rows.order[at]]).map(repr) for at in (alike - 1, alike))
        differs[~differs] = before.to_numpy() != after.to_numpy()
    if not differs.any():
        return
    row = repeats[differs][0]
    name = rows.series_names[rows.series[row]]
    advice = "If the frame holds several series, name their columns with `series`. "
    if name is not None:
        advice = "If it takes more columns to tell the series apart, list them all in `series`. "
    if isinstance(rows.times, pd.DatetimeIndex) and rows.times.tz is None:
        advice += "If the clocks went back, give the place in timezone=. "
    raise ValueError(
        f"Duplicate time {rows.times[row]}{describe_series(name)}, one of {differs.sum()} whose "
        f"rows differ. {advice}Otherwise drop or average the repeated rows."
    )


@dataclass(frozen=True)
class Column:
    """A numeric column is one channel of the model's input; a text column is one per category."""

    name: Hashable
    role: Role
    categories: Sequence[str] | None = None
    # a region, if the column holds its holidays and is not from the frame
    holidays: str | None = None
    blank_is_zero: bool = False  # whether a blank cell means "no" or "none", and not "unknown"
    ignores_case: bool = False  # whether "YES" turns on the channel of "Yes" too

    @classmethod
    def of_holidays(cls, region: str) -> Self:
        return cls(f"holidays ({region})", "known", holidays=region)

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)

    def encode(self, rows: Rows, notes: Notes) -> np.ndarray:
        """Return `(rows, width)` floats, with NaN where a cell is missing."""
        cells = rows.column(self.name)
        cells = _without_blank_text(cells) if self.ignores_case else cells
        is_blank = cells.isna().to_numpy()
        if self.categories is None:
            numbers = _to_numbers(cells)
            if (is_code := is_missing_code(numbers, rows.series)).any():
                code = numbers[is_code][0]
                notes.add(f"read the code {code:.10g} as a missing value", self.name, is_code.sum())
            channels = np.where(is_code, np.nan, numbers)[:, None]
        else:
            positions, distinct = pd.factorize(_to_text(cells), use_na_sentinel=False)
            codes = find_labels(distinct, self.categories)[positions]
            if (is_unseen := (codes < 0) & ~is_blank).any():
                action = "read categories unseen in training as none of the others"
                notes.add(action, self.name, is_unseen.sum())
            spellings = [plain_name(x) if self.ignores_case else x for x in self.categories]
            meanings, _ = pd.factorize(pd.Index(spellings))
            channels = np.append(meanings, -1)[codes, None] == meanings
        return np.where(is_blank[:, None], 0 if self.blank_is_zero else np.nan, channels)


def resolve_roles(
    frame: pd.DataFrame,
    targets: Sequence[Hashable],
    drivers: Sequence[Hashable] | None,
    known: Sequence[Hashable],
    keys: Set[Hashable],
) -> dict[Hashable, Role | None]:
    """Map the frame's own names to roles. `None` marks a column to use if it is usable.

    `keys` are the columns of times and of series, which are no drivers.
    """
    roles: dict[Hashable, Role | None] = {}
    given: list[tuple[Role, Sequence[Hashable]]] = [
        ("target", targets),
        ("driver", drivers or ()),
        ("known", known),
    ]
    for role, names in given:
        for typed_name in names:
            name = lookup(frame, typed_name).name
            if roles.get(name) == "target":
                raise ValueError(
                    f"Column {name!r} is a target, and cannot be listed again as {role}."
                )
            roles[name] = role
    if drivers is None:
        for name in frame.columns:
            if name not in roles and name not in keys:
                roles[name] = None
    return roles


def infer_columns(
    rows: Rows,
    roles: dict[Hashable, Role | None],
    is_fit_row: np.ndarray,
    notes: Notes,
    refuse_empty: bool,
) -> list[Column]:
    """Describe the columns from the training rows: targets first, then drivers, then known.

    A column that was asked for and cannot be used is an error. Unless `refuse_empty`, one that is
    merely empty so far is left out.
    """
    columns = []
    for name, role in roles.items():
        cells = _without_blank_text(rows.column(name))
        seen = cells[is_fit_row].dropna()
        categories = None if _is_numeric(cells) else sorted(_to_text(seen).unique())
        column = Column(name, role or "driver", categories, ignores_case=True)
        if role != "target" and _marks_events(cells[is_fit_row], rows.position[is_fit_row], column):
            column = replace(column, blank_is_zero=True)
        problem = _column_problem(column, seen)
        if problem is None:
            columns.append(column)
        elif role is None or (seen.empty and role != "target" and not refuse_empty):
            notes.add(f"left out a column that {problem}", name)
        else:
            raise ValueError(f"Column {name!r} cannot be used as {role}: it {problem}.")
    return sorted(columns, key=lambda column: _ROLES_IN_CHANNEL_ORDER.index(column.role))


def _marks_events(cells: pd.Series, positions: np.ndarray, column: Column) -> bool:
    """Whether a column is filled only where something happened, as one of holidays is."""
    is_filled, values = cells.notna().to_numpy(), cells.dropna()
    if is_filled.all() or not positions[is_filled].any():  # A series' first row holds for all.
        return False
    if column.categories is not None:
        return True
    is_one_value = values.nunique() == 1 and values.iloc[0] != 0
    return bool(is_one_value and (values.iloc[0] == 1 or is_filled.mean() < 0.5))


def _column_problem(column: Column, seen: pd.Series) -> str | None:
    """Return why the column is unusable, or `None`. `seen` holds its non-empty training cells."""
    if seen.empty:
        return "has no values in the training rows"
    # The kinds are durations, times and complex numbers.
    if seen.dtype.kind in "mMc" or isinstance(seen.dtype, pd.PeriodDtype):
        return f"holds {seen.dtype} values (to order the rows by it, name it in time=)"
    if column.categories and column.role == "target":
        return "holds class labels (classify with DARNNLayer and a softmax head instead)"
    if column.width > MAX_CATEGORIES:
        return f"has {column.width} different texts, over the limit of {MAX_CATEGORIES}"
    return None


def _is_numeric(cells: pd.Series) -> bool:
    """Whether most cells are numbers. The others are then reported, and not made categories."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
        return True
    is_number = pd.to_numeric(cells.dropna(), errors="coerce").notna()
    return bool(is_number.mean() > 0.5)


def _to_numbers(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind in "mM" and cells.notna().any():
        raise ValueError(
            f"Column {cells.name!r} held numbers in training, and now holds times. "
            "If `read_table` made them, pass it time=[]."
        )
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy("float64", na_value=np.nan)
    is_bad = ~np.isfinite(numbers) & cells.notna().to_numpy()
    if is_bad.any():
        row = int(is_bad.argmax())
        kind = "an infinite value" if np.isinf(numbers[row]) else "a value that is not a number"
        raise ValueError(
            f"Column {cells.name!r} has {kind} at time {cells.index[row]}: '{cells.iloc[row]}'. "
            "Correct it, or replace it with NaN to have it treated as missing."
        )
    return numbers


def _without_blank_text(cells: pd.Series) -> pd.Series:
    return cells.mask(_to_text(cells) == "") if cells.dtype.kind in "OU" else cells


def _to_text(cells: pd.Series) -> pd.Index:
    return pd.Index(cells.astype(str).str.strip())
