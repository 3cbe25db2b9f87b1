"""Limits on a table's size, each checked before the memory is spent, and counting its lines."""

from collections.abc import Iterator

import numpy as np

MAX_BYTES = 2**30
MAX_LINE_BYTES = 2**21
MAX_COLUMNS = 20_000
MAX_CELLS = 250_000_000

_ADVICE = "Keep a part of it, or load it with pandas and pass the DataFrame."

_CHUNK_BYTES = 2**18  # Small enough to stay in the processor's cache.


def check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"The file's content is larger than the limit of {MAX_BYTES:,} bytes. {_ADVICE}"
        )


def check_lines(content: bytes) -> None:
    start = 0
    while len(content) - start > MAX_LINE_BYTES:
        last_break = content.rfind(b"\n", start, start + MAX_LINE_BYTES)
        if last_break < 0:
            number = content.count(b"\n", 0, start) + 1
            raise ValueError(
                f"Line {number} is longer than the limit of {MAX_LINE_BYTES:,} bytes. {_ADVICE}"
            )
        start = last_break + 1


def check_shape(n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {n_columns:,} columns, over the limit of {MAX_COLUMNS:,}. {_ADVICE}"
        )
    if n_rows * n_columns > MAX_CELLS:
        raise ValueError(
            f"The table has {n_rows:,} rows of {n_columns:,} columns, "
            f"over the limit of {MAX_CELLS:,} cells. {_ADVICE}"
        )


def count_breaks(content: bytes) -> int:
    return sum(int(np.count_nonzero(is_break)) for _, is_break in _breaks(content))


def lines_within(content: bytes, characters: bytes) -> list[int]:
    """Return the offsets of later lines that are empty, or start and end with `characters`."""
    found = [start + np.flatnonzero(is_break) for start, is_break in _breaks(content)]
    breaks = np.concatenate([np.zeros(0, np.intp), *found])
    codes = np.frombuffer(content, np.uint8)
    is_among = np.isin(np.arange(256), list(characters + b"\n"))
    lines = np.flatnonzero(is_among[codes[breaks[:-1] + 1]])
    starts: list[int] = (breaks[lines] + 1)[is_among[codes[breaks[lines + 1] - 1]]].tolist()
    return starts


def _breaks(content: bytes) -> Iterator[tuple[int, np.ndarray]]:
    """For each chunk, its start and whether each byte is a line break."""
    codes = np.frombuffer(content, np.uint8)
    for start in range(0, len(codes), _CHUNK_BYTES):
        yield start, codes[start : start + _CHUNK_BYTES] == ord("\n")
