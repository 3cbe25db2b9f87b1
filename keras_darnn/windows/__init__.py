"""Cutting rows into windows and labels, for the layers and for `DARNN`.

`arrays` cuts them all at once, and `dataset` one batch at a time from a `table`. Both use `spans`
for which rows a window reads, and `gaps` for where it must not cross.
"""

from keras_darnn.windows.arrays import forecast_window, make_windows
from keras_darnn.windows.dataset import WindowDataset

__all__ = ["WindowDataset", "forecast_window", "make_windows"]
