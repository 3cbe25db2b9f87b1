"""The paper's model on SML2010: python examples/paper_sml2010.py [epochs]"""

import sys

import keras
import numpy as np

from keras_darnn import DARNN, datasets, make_windows

WINDOW, TRAIN, VALIDATION = 10, 3200, 400
EPOCHS = int(sys.argv[1]) if len(sys.argv) > 1 else 500

frame = datasets.load_sml2010()
mean, deviation = frame[:TRAIN].mean(), frame[:TRAIN].std()
scaled = (frame - mean) / deviation
target = datasets.SML2010_TARGET


def part(first, end):
    """The windows whose labels are in these rows."""
    rows = scaled[max(first - WINDOW + 1, 0) : end]
    return make_windows(rows[list(datasets.SML2010_DRIVERS)], rows[target], WINDOW)


keras.utils.set_random_seed(0)
model = DARNN(WINDOW, len(datasets.SML2010_DRIVERS))
model.compile()
model.fit(
    *part(0, TRAIN),
    batch_size=128,
    epochs=EPOCHS,
    validation_data=part(TRAIN, TRAIN + VALIDATION),
    callbacks=[keras.callbacks.EarlyStopping(patience=EPOCHS, restore_best_weights=True)],
    verbose=2,
)

(drivers, history), y = part(TRAIN + VALIDATION, len(frame))
forecasts = {"DA-RNN": model.predict([drivers, history], verbose=0), "last value": history[:, -1]}
for name, forecast in forecasts.items():
    print(f"Test RMSE, {name}: {np.sqrt(np.mean((forecast - y) ** 2)) * deviation[target]:.4f} °C")
