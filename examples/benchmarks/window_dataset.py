"""The memory that a `WindowDataset` adds to its frame's, and an epoch's time beside arrays'."""

from functools import partial

import keras
import numpy as np
import pandas as pd
from measuring import interleave, peak_gigabytes, spread

from keras_darnn import CausalDARNN, WindowDataset

ROWS, COLUMNS, WINDOW, TIMED_ROWS = 1_000_000, 20, 96, 10_000

values = np.random.default_rng(0).standard_normal((ROWS, COLUMNS))
frame = pd.DataFrame(values, pd.date_range("2020", periods=ROWS, freq="min"), copy=False)
before = peak_gigabytes()
train, validation = WindowDataset(frame, 0, WINDOW, known=[1, 2]).split(0.8)
for index in range(len(validation)):
    validation[index]
print(f"{ROWS:,} rows of {COLUMNS} columns add {peak_gigabytes() - before:.2f} GB at their peak.")

data = WindowDataset(frame[:TIMED_ROWS], 0, WINDOW, known=[1, 2], shuffle=True)
x, y = map(np.concatenate, zip(*(data[index] for index in range(len(data))), strict=True))
for layer in (CausalDARNN, keras.layers.LSTM):
    model = keras.Sequential([keras.Input(data.input_shape), layer(32), keras.layers.Dense(1)])
    model.compile("adam", "mse")
    runs = {
        "arrays": partial(model.fit, x, y, verbose=0),
        "ours": partial(model.fit, data, verbose=0),
    }
    interleave(runs, rounds=1)
    times = interleave(runs, rounds=5)
    print(f"{layer.__name__}: an epoch takes {spread(times['ours'] / times['arrays'])} as long.")
