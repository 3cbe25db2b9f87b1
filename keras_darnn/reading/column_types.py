"""Giving each column its type."""

from collections.abc import Set

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_numeric_dtype

from keras_darnn.data.names import find_column
from keras_darnn.reading.cells import GAPS, GAPS_AMONG_VALUES, map_distinct, mostly, trim
from keras_darnn.reading.numbers import DecimalMark, parse_number, to_numbers
from keras_darnn.reading.read_options import ReadOptions
from keras_darnn.reading.time_index import is_time_name
from keras_darnn.reading.times import is_date

_BOOLEANS = {"true": True, "false": False}


def verbatim_columns(names: list[str], options: ReadOptions) -> set[str]:
    """Return the columns to keep as written. A time format needs its leading zeros."""
    wanted = options.text
    if "%" in (options.time_format or ""):
        wanted = wanted + (options.time or list(filter(is_time_name, names)))[:1]
    return {str(find_column(name, names)) for name in wanted}


def convert(column: pd.Series, decimal: DecimalMark, options: ReadOptions) -> pd.Series:
    """Return numbers, booleans or trimmed text. Dates in text are converted later."""
    if is_numeric_dtype(column):
        return _whole_if_possible(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "mM":
        return column

    text = to_text(column, GAPS | options.missing_words)
    values = text.mask(text.isin(GAPS_AMONG_VALUES))
    if values.isna().all():
        return pd.Series(np.nan, column.index, name=column.name)
    if mostly(values, parse_number):
        return _whole_if_possible(to_numbers(values, decimal))
    if mostly(values, lambda cell: cell.lower() in _BOOLEANS):
        booleans = map_distinct(values, lambda cell: _BOOLEANS.get(cell.lower()))
        if booleans.count() == values.count():
            return booleans.astype("boolean" if booleans.hasnans else bool)
    return values if mostly(values, is_date) else text


def to_text(column: pd.Series, gaps: Set[str]) -> pd.Series:
    """Return the cells trimmed, in the type that pandas gives to text."""
    codes, distinct = pd.factorize(column)
    trimmed = [trim(str(cell)) for cell in distinct.tolist()]
    text = pd.Series(
        [np.nan if cell in gaps else cell for cell in [*trimmed, ""]], name=column.name
    )
    return text.take(codes).set_axis(column.index)  # The code of a gap is -1: the last.


def mask_sentinels(frame: pd.DataFrame, sentinels: list[float]) -> pd.DataFrame:
    """Turn the numbers that stand for a missing value into gaps."""
    for name, column in frame.items():
        if sentinels and column.dtype.kind in "iuf" and (found := column.isin(sentinels)).any():
            frame[name] = column.mask(found)
    return frame


def _whole_if_possible(numbers: pd.Series) -> pd.Series:
    """Make the type follow the values, so that 12.0 or an empty row in the file changes nothing."""

    def whole(part: pd.Series) -> bool:
        return not part.hasnans and bool(((part.round() == part) & (part.abs() < 2**53)).all())

    if is_float_dtype(numbers) and whole(numbers.iloc[:100]) and whole(numbers):
        return numbers.astype("int64")
    return numbers
