"""Test RMSE of one Sequential model, with each recurrent layer in turn.

KERAS_DARNN_DATA=folder python examples/benchmarks/swap.py [--tasks ...] [--layers ...]
"""

import argparse
from collections.abc import Callable

import keras
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from tasks import TASKS, Task

from keras_darnn import CausalDARNN, DARNNLayer, DARNNPlus

WINDOW, UNITS = 10, 64
EPOCHS = {"planted": 100, "sml2010": 150, "nasdaq-prefix": 60, "bike": 60}
LAYERS: dict[str, Callable[[], keras.Layer]] = {
    "lstm": lambda: keras.layers.LSTM(UNITS),
    "gru": lambda: keras.layers.GRU(UNITS),
    "paper": lambda: DARNNLayer(UNITS, UNITS, target_columns=[0]),
    "plus": lambda: DARNNPlus(UNITS, target_columns=[0]),
    "causal": lambda: CausalDARNN(UNITS),
}


def samples(task: Task) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
    """The windows and labels of the three parts, standardized, and the target's deviation.

    A window ends at its label's row. Its first column is the target, one row behind the others.
    """
    rows = task.frame.to_numpy(float)
    mean, deviation = rows[: task.train].mean(axis=0), rows[: task.train].std(axis=0)
    rows = ((rows - mean) / np.where(deviation > 0, deviation, 1)).astype("float32")
    table = np.column_stack([rows[:-1, 0], rows[1:, 1:]])
    windows = sliding_window_view(table, WINDOW, axis=0).transpose(0, 2, 1)
    labels = rows[WINDOW:, :1]
    cuts = [task.train - WINDOW, task.test_start - WINDOW]
    parts = zip(np.split(windows, cuts), np.split(labels, cuts), strict=True)
    return list(parts), deviation[0]


def errors(layer: str, name: str, seed: int, batch_size: int) -> dict[str, float]:
    """The validation and test RMSE at the epoch with the lowest validation loss."""
    (train, validation, test), deviation = samples(TASKS[name]())
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    table = keras.Input(train[0].shape[1:])
    model = keras.Sequential([table, LAYERS[layer](), keras.layers.Dense(1)])
    model.compile("adam", "mse")
    keep_best = keras.callbacks.EarlyStopping(patience=EPOCHS[name], restore_best_weights=True)
    model.fit(
        *train,
        batch_size=batch_size,
        epochs=EPOCHS[name],
        validation_data=validation,
        callbacks=[keep_best],
        verbose=0,
    )
    return {
        part: deviation * model.evaluate(x, y, batch_size, verbose=0) ** 0.5
        for part, (x, y) in {"validation": validation, "test": test}.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(EPOCHS), default=list(EPOCHS))
    parser.add_argument("--layers", nargs="+", choices=list(LAYERS), default=list(LAYERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--batch-size", type=int, default=128)
    arguments = parser.parse_args()

    results = []
    for name in arguments.tasks:
        for layer in arguments.layers:
            for seed in arguments.seeds:
                rmse = errors(layer, name, seed, arguments.batch_size)
                figures = ", ".join(f"{part} {value:.4g}" for part, value in rmse.items())
                print(f"{name}, {layer}, seed {seed}: {figures}", flush=True)
                results.append({"task": name, "layer": layer, **rmse})
    table = pd.DataFrame(results).groupby(["task", "layer"], sort=False).agg(["mean", "min", "max"])
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
