"""How well the mean input attention finds each series' true drivers in the Lorenz-96 system."""

import argparse

import keras
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import odeint
from sklearn.metrics import roc_auc_score

from keras_darnn import CausalDARNN, explain

SERIES, FORCING, ROWS, WINDOW = 10, 10, 1000, 5


def simulate(seed: int) -> np.ndarray:
    """Noisy, standardized rows, 0.1 apart, after as many that let the system settle."""

    def slope(x: np.ndarray, time: float) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + FORCING

    random = np.random.default_rng(seed)
    rows = odeint(slope, random.normal(0, 0.01, SERIES), 0.1 * np.arange(2 * ROWS))[ROWS:]
    rows += random.normal(0, 0.1, rows.shape)
    return ((rows - rows.mean(axis=0)) / rows.std(axis=0)).astype("float32")


def auroc(rows: np.ndarray, target: int, epochs: int) -> float:
    """Of the attention on the nine other series, of which three drive `target`."""
    x = sliding_window_view(rows[:-1], WINDOW, axis=0).transpose(0, 2, 1)
    model = keras.Sequential([keras.Input(x.shape[1:]), CausalDARNN(32), keras.layers.Dense(1)])
    model.compile(keras.optimizers.Adam(0.002), "mse")
    model.fit(x, rows[WINDOW:, target], epochs=epochs, verbose=0)
    attention = explain(model, x).input_attention.mean().drop(target)
    drivers = (target + np.array([-2, -1, 1])) % SERIES
    return roc_auc_score(attention.index.isin(drivers), attention)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--epochs", type=int, default=40)
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        keras.utils.set_random_seed(seed)
        rows = simulate(seed)
        scores = [auroc(rows, target, arguments.epochs) for target in range(SERIES)]
        print(
            f"seed {seed}: mean AUROC {np.mean(scores):.3f}, lowest {min(scores):.3f}", flush=True
        )


if __name__ == "__main__":
    main()
