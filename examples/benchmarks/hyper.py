"""The test error of a random search of `HyperDARNN`, over that of a default `CausalDARNN(32)`.

KERAS_BACKEND=jax KERAS_DARNN_DATA=folder python examples/benchmarks/hyper.py [--tasks ...]

Each trial trains as in `swap.py`, and the validation error alone picks the winner.
"""

import argparse
import tempfile

import keras
import keras_tuner
import lstm_tasks
import numpy as np
import pandas as pd

from keras_darnn import CausalDARNN, HyperDARNN


def search(task: lstm_tasks.Task, trials: int, seed: int) -> pd.DataFrame:
    """A row for each trial, with its hyperparameters and its errors."""
    rows = []

    class Trained(HyperDARNN):
        def fit(self, hp: keras_tuner.HyperParameters, model: keras.Model, **_: object) -> float:
            rows.append(hp.values | lstm_tasks.train(model, task, seed))
            return float(rows[-1]["lowest"])

    head = {"classes" if task.has_classes else "output_shape": task.outputs}
    space = Trained(task.train[0].shape[1:], return_sequences=task.has_label_at_each_step, **head)
    with tempfile.TemporaryDirectory() as folder:
        tuner = keras_tuner.RandomSearch(space, max_trials=trials, seed=seed + 1, directory=folder)
        tuner.search(verbose=0)
    return pd.DataFrame(rows).sort_values("lowest")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = ["sulfur", "product", "gestures", "engines"]
    parser.add_argument("--tasks", nargs="+", choices=lstm_tasks.TASKS, default=tasks)
    parser.add_argument("--trials", type=int, default=15)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    ratios = []
    for name in arguments.tasks:
        task, defaults = lstm_tasks.TASKS[name](), []
        for seed in range(3):
            keras.utils.set_random_seed(seed)
            defaults.append(lstm_tasks.errors(CausalDARNN, task, seed)["test"])
        trials = search(task, arguments.trials, arguments.seed)
        ratios.append(trials["test"].iloc[0] / np.mean(defaults))
        print(trials.to_string(float_format="{:.4g}".format))
        print(f"{name}: {ratios[-1]:.3f} of the default's {np.mean(defaults):.4g}", flush=True)
    print(f"Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()
