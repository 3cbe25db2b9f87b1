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
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_size(sum(group.total_byte_size for group in groups))
        frame: pd.DataFrame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {' '.join(str(error).split())}") from None

    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame.index.name = "time"
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    levels = [map(str, frame.columns.get_level_values(i)) for i in range(frame.columns.nlevels)]
    frame.columns = pd.Index(
        unique_names([" ".join(parts).strip() for parts in zip(*levels, strict=True)])
    )
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
