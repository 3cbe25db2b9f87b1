"""From a file as people save it to a typed DataFrame."""

from keras_darnn.reading.reader import read_table

__all__ = ["read_table"]
