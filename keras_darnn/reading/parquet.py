"""Reading Parquet, whose columns come with names and types."""

import io

import pandas as pd

from keras_darnn._extras import require
from keras_darnn.reading import limits
from keras_darnn.reading.header import unique_names


def read_parquet(content: bytes) -> pd.DataFrame:
    """Return the stored columns, the index among them, with rows numbered from 1."""
    pyarrow = require("pyarrow", "parquet")
    try:
        file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        limits.check_shape(metadata.num_rows, metadata.num_columns)
        row_groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check_size(sum(group.total_byte_size for group in row_groups))
        frame: pd.DataFrame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {' '.join(str(error).split())}") from None

    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame.index.name = "time"
    has_named_index = any(frame.index.names)
    frame = frame.reset_index(drop=not has_named_index, allow_duplicates=True)
    frame.columns = pd.Index(unique_names(_flat_names(frame.columns)))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _flat_names(columns: pd.Index) -> list[str]:
    """Return the names as text, with the parts of a MultiIndex joined: "Close AAPL"."""
    if isinstance(columns, pd.MultiIndex):
        return [" ".join(map(str, parts)).strip() for parts in columns]
    return [str(name).strip() for name in columns]
