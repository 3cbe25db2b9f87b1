"""Sorting out the rows that are not data: empty ones, totals, notes, and those cut wrong."""

import re

import pandas as pd

from keras_darnn.reading.header import Header
from keras_darnn.reading.splitting import SPACES, kind_of, split_rows

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|average|mean):?")


def keep_data_rows(
    frame: pd.DataFrame, content: bytes, header: Header, delimiter: str
) -> pd.DataFrame:
    """Drop empty rows and the footer, and refuse a row whose values may have shifted."""
    # pandas pads empty and short rows with gaps, so only their lines tell them from the rest.
    last = max((i for i, name in enumerate(header.names) if name), default=len(header.names) - 1)
    suspects = frame.index[frame[last].isna()].tolist()
    lines = content.split(b"\n", max(suspects, default=0))
    empty, short = [], []
    for number in suspects:
        line = lines[number - 1].decode()
        if not line.replace(delimiter, "").replace('"', "").strip():
            empty.append(number)
        elif line.count('"') % 2 == 0 and _count_cells(line, delimiter) <= last:
            short.append(number)

    if header.kinds == ["number"]:  # In a lone column, an empty line between values is a gap.
        filled = frame.index.difference(empty)
        first, final = filled.min(), filled.max()
        empty = [number for number in empty if not first < number < final]
    frame = frame.drop(index=empty) if empty else frame
    end = len(frame)
    while end > 1 and _is_footer(frame, end - 1, header):
        end -= 1
    frame = frame.iloc[:end]

    if short and short[0] in frame.index:
        raise wrong_length(short[0], "fewer", header)
    surplus = frame.iloc[:, len(header.names) :].notna().any(axis="columns")
    if surplus.any():
        raise wrong_length(frame.index[surplus][0], "more", header)
    return frame


def wrong_length(line: int, comparison: str, header: Header) -> ValueError:
    return ValueError(
        f"Line {line} has {comparison} cells than the header's {len(header.names)}. "
        f"Mend it, or pass skip_lines=[{line}], another delimiter= or another header_line=."
    )


def _count_cells(line: str, delimiter: str) -> int:
    if '"' in line:
        return sum(len(row.cells) for row in split_rows([line], delimiter))
    return len(line.split(None if delimiter == SPACES else delimiter))


def _is_footer(frame: pd.DataFrame, position: int, header: Header) -> bool:
    row = frame.iloc[position].dropna()
    cells = {i: str(cell).strip() for i, cell in row.items()}
    kinds = set(map(kind_of, cells.values()))
    if list(cells) == [0] and kinds == {"text"} and len(header.kinds) > 1:
        set_apart = frame.index[position] - frame.index[position - 1] > 1
        is_rule = not re.search(r"\w", cells[0])
        return header.kinds[0] == "time" or bool(set_apart) or is_rule
    # A series may be called Total too, but then it has a time, or more rows than one.
    labels = [i for i, cell in cells.items() if _TOTAL.fullmatch(cell)]
    return "time" not in kinds and any((frame[i] == row.get(i)).sum() == 1 for i in labels)
