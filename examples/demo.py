"""Train the two attention layers on twelve series, of which three matter. Draw what they use."""

from pathlib import Path

import keras
import numpy as np
from matplotlib.figure import Figure

from keras_darnn import InputAttention, TemporalAttention, attribute, make_windows

WINDOW, SERIES, TRAINING = 10, 12, 4000

random = np.random.default_rng(0)
series = random.standard_normal((5000, SERIES))
target = series[:, 2] + np.roll(series[:, 7], 1) - np.tanh(2 * np.roll(series[:, 9], 2))
x, y = make_windows(series, target + 0.1 * random.standard_normal(5000), WINDOW)
x_train, x_test = [part[:TRAINING] for part in x], [part[TRAINING:] for part in x]

keras.utils.set_random_seed(0)
drivers, history = keras.Input((WINDOW, SERIES)), keras.Input((WINDOW - 1, 1))
# Without `driver_bias`, the attention knows a series only by its window's shape, and stays flat.
states, alpha = InputAttention(32, driver_bias=True, return_attention=True)(drivers)
summary, beta = TemporalAttention(32, return_attention=True)([states, history])
model = keras.Model([drivers, history], keras.layers.Dense(1)(summary))
model.compile(keras.optimizers.Adam(0.003), "mse", jit_compile=True)
model.fit(x_train, y[:TRAINING], epochs=12, verbose=2)

error = np.sqrt(np.mean((model.predict(x_test, len(y), verbose=0) - y[TRAINING:]) ** 2))
print(f"\nTest RMSE: {error:.2f}. Forecasting the mean gives {y[TRAINING:].std():.2f}.")
maps = keras.Model(model.inputs, [alpha, beta]).predict(x_test, len(y), verbose=0)
by_series, by_step = (each.mean(axis=0) for each in maps)
print("Mean input attention. The target depends on series 2, 7 and 9:")
print(" ".join(f"{k}: {weight:.2f}" for k, weight in enumerate(by_series.mean(axis=0))))
by_cell = abs(attribute(model, [part[:200] for part in x_test], verbose=0).values[0]).mean(axis=0)
print("Mean size of the attributions, which are each series' share in a prediction:")
print(" ".join(f"{k}: {size:.2f}" for k, size in enumerate(by_cell.sum(axis=0))))

figure = Figure(figsize=(13, 3.4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
figure.colorbar(left.imshow(by_series.T, aspect="auto", vmin=0))
left.set(title="Input attention", xlabel="encoder step", ylabel="series", yticks=range(SERIES))
figure.colorbar(middle.imshow(by_step, aspect="auto", vmin=0))
middle.set(title="Temporal attention", xlabel="encoder step", ylabel="decoder step")
figure.colorbar(right.imshow(by_cell.T, aspect="auto", vmin=0))
right.set(title="Attribution", xlabel="encoder step", ylabel="series", yticks=range(SERIES))
Path("demo-output").mkdir(exist_ok=True)
figure.savefig("demo-output/attention-maps.png")
print("Wrote attention-maps.png in demo-output/")
