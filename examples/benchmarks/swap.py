"""The test error of one Sequential model, with each recurrent layer in turn.

KERAS_DARNN_DATA=folder python examples/benchmarks/swap.py [--tasks ...] [--layers ...]
"""

import argparse
from collections.abc import Callable
from functools import partial

import keras
import lstm_tasks
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from tasks import TASKS, Task

from keras_darnn import CausalDARNN, DARNNLayer, DARNNPlus

WINDOW, UNITS = 10, 64
EPOCHS = {"planted": 100, "sml2010": 150, "nasdaq-prefix": 60, "bike": 60}
LAYERS: dict[str, Callable[..., keras.Layer]] = {
    "lstm": keras.layers.LSTM,
    "gru": keras.layers.GRU,
    "causal": CausalDARNN,
    "no-input-attention": partial(CausalDARNN, use_input_attention=False),
    "no-temporal-attention": partial(CausalDARNN, use_temporal_attention=False),
}
# These need the target's past in column 0, which only the tasks in `EPOCHS` all have.
WITH_HISTORY: dict[str, Callable[..., keras.Layer]] = {
    "paper": lambda units: DARNNLayer(units, units, target_columns=[0]),
    "plus": partial(DARNNPlus, target_columns=[0]),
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


def errors(
    layer: str, name: str, seed: int, batch_size: int, missing: str | None
) -> dict[str, float]:
    """The validation and test errors where the validation loss is lowest."""
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    make = (LAYERS | WITH_HISTORY)[layer]
    if name in lstm_tasks.TASKS:
        task = lstm_tasks.TASKS[name]()
        if missing:
            task = lstm_tasks.with_missing_cells(task, missing)
        options = {"allow_missing": True} if missing == "nan" else {}
        return lstm_tasks.errors(partial(make, **options), task, seed)

    (train, validation, test), deviation = samples(TASKS[name]())
    table = keras.Input(train[0].shape[1:])
    model = keras.Sequential([table, make(UNITS), keras.layers.Dense(1)])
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
    tasks, layers = [*lstm_tasks.TASKS, *EPOCHS], [*LAYERS, *WITH_HISTORY]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--layers", nargs="+", choices=layers, default=layers)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--batch-size", type=int, default=128)
    fills = ["nan", "indicators", "forward"]
    parser.add_argument("--missing", choices=fills, help="hide a fifth of the cells in lstm_tasks")
    arguments = parser.parse_args()

    results = []
    for name in arguments.tasks:
        if name in lstm_tasks.TASKS:
            print(f"{name}, published: {lstm_tasks.TASKS[name]().published}")
        for layer in [each for each in arguments.layers if each in LAYERS or name in EPOCHS]:
            for seed in arguments.seeds:
                found = errors(layer, name, seed, arguments.batch_size, arguments.missing)
                figures = ", ".join(f"{part} {value:.4g}" for part, value in found.items())
                print(f"{name}, {layer}, seed {seed}: {figures}", flush=True)
                results.append({"task": name, "layer": layer, **found})
    table = pd.DataFrame(results).groupby(["task", "layer"], sort=False).agg(["mean", "min", "max"])
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
