"""How large a table may be. Each limit is checked before the memory is spent."""

MAX_BYTES = 2**30
MAX_LINE_BYTES = 2**21
MAX_COLUMNS = 20_000
MAX_CELLS = 250_000_000

_ADVICE = "Keep a part of it, or load it with pandas and pass the DataFrame."


def check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"The file's content is larger than the limit of {MAX_BYTES:,} bytes. {_ADVICE}"
        )


def check_line(number: int, line: bytes) -> None:
    if len(line) > MAX_LINE_BYTES:
        raise ValueError(
            f"Line {number} is longer than the limit of {MAX_LINE_BYTES:,} bytes. {_ADVICE}"
        )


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
