"""From a file as people save it to a typed DataFrame. `reader` runs the other modules in order.

Words, as this package uses them:

- A *table* is what a file holds: column names, and rows of data under them.
- A *line* is a line of the file, counted from 1. A *row* is one record, which spans several lines
  if a quoted cell holds a line break.
- A *cell* is one column's entry in one row. A *value* is a cell that is a number or a time.
- A *marker* is a text that stands for a missing cell, such as `N/A`.
- The *head* is the first lines of a file, by which its layout is judged.
"""

from keras_darnn.reading.reader import read_table

__all__ = ["read_table"]
