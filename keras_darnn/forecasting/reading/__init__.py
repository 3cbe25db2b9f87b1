"""`read_table`, from a file to a typed DataFrame. `reader` runs the other modules in order:

- `files` decompresses and decodes the file, within the `limits`.
- `delimited` parses text, using `rows`, `header` and `cleaning` to find the table in it.
- `values` gives each column its type, and `wide` reshapes a wide table.

The layout is inferred from the head, the first 500 lines. Lines count from 1, and a row spans
several if a quoted cell holds a line break. `is_value` means that a cell is a number or a time.
"""

from keras_darnn.forecasting.reading.reader import read_table

__all__ = ["read_table"]
