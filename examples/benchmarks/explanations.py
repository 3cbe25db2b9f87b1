"""How well explanations find the inputs that matter, on made-up tasks where those are known.

KERAS_BACKEND=jax python examples/benchmarks/explanations.py FOLDER [--tasks ...] [--methods ...]

The method "shap" needs `pip install shap` and TensorFlow. `--time` times the methods instead.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import keras
import numpy as np
import pandas as pd
from measuring import seconds
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import odeint
from scipy.signal import lfilter
from sklearn.metrics import average_precision_score, roc_auc_score

from keras_darnn import CausalDARNN, attribute

STEPS, UNITS, BATCH = 50, 32, 32
LAYERS = {"causal": CausalDARNN, "lstm": keras.layers.LSTM}


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    shown: np.ndarray  # the windows to explain
    truth: np.ndarray  # whether each cell matters: of those, of their last rows, or by series
    updates: int = 3000


def _regimes(x: np.ndarray, regime: np.ndarray, slope: int, random: np.random.Generator) -> Case:
    logits = slope * np.take_along_axis(x, regime[..., None], axis=-1)
    y = random.random(logits.shape) < 1 / (1 + np.exp(-logits))
    return Case(x[500:], y[500:], x[:500], regime[:500, -1:] == np.arange(3))


def state(random: np.random.Generator) -> Iterator[Case]:
    """After Tonekaboni et al., 2020: a hidden state says whether series 1 or 2 sets the label."""
    states, ages = [random.integers(2, size=3700)], 0
    for _ in range(STEPS):
        states.append(1 * (random.random(3700) < np.where(states[-1], 0.95 - ages / 500, 0.05)))
        ages = np.where(states[-1] == states[-2], ages + 1, 0)
    hidden, means = np.column_stack(states[1:]), np.array([[0.1, 1.6, 0.5], [-0.1, -0.4, -1.5]])
    yield _regimes(random.normal(means[hidden], 0.8**0.5), hidden + 1, 2, random)


def switch(random: np.random.Generator) -> Iterator[Case]:
    """Likewise, with three states, each of which has its own series."""
    thresholds = np.array([[0.95, 0.02, 0.03], [0.97, 0.97, 0.05]])
    states = [1 * (random.random(2100) < 1 / 3)]
    while len(states) < STEPS:
        states.append(np.sum(random.random(2100) >= thresholds[:, states[-1]], axis=0))
    hidden = np.column_stack(states)
    means = np.array([[0.8, -0.5, -0.2], [0, -1, 0], [-0.2, -0.2, 0.8]])
    yield _regimes(random.normal(means[hidden], 0.1**0.5), hidden, 3, random)


def spike(random: np.random.Generator) -> Iterator[Case]:
    """Three series have spikes. The label is 1 from two steps after the first one in series 0."""
    ranks = random.random((3000, STEPS, 3)).argsort(axis=1)
    counts = random.poisson(3, (3000, 1, 3))
    is_spike = ranks < np.where(random.random(counts.shape) < 0.5, counts, 0)
    x = 3 * is_spike + lfilter([1], [1, -0.5], random.normal(0, 0.25, ranks.shape), axis=1)
    truth = np.zeros_like(is_spike)
    truth[:, :-2, 0] = is_spike[:, :-2, 0]
    y = np.logical_or.accumulate(np.roll(truth[..., :1], 2, axis=1), axis=1)
    is_on = y[:600, -1, 0]
    yield Case(x[600:], y[600:], x[:600][is_on], truth[:600][is_on])


def lags(random: np.random.Generator) -> Iterator[Case]:
    """Of eight autocorrelated series, one acts at lag 8, and two by their product."""
    x = lfilter([0.6], [1, -0.8], random.standard_normal((6000, 32, 8)), axis=1)[:, 20:]
    truth = np.zeros((300, 12, 8), bool)
    truth[:, 4, 3] = truth[:, 11, 0] = truth[:, 8, 6] = True
    y = x[:, 4, 3] + np.tanh(2 * x[:, 11, 0]) * x[:, 8, 6] + random.normal(0, 0.1, 6000)
    yield Case(x[300:], y[300:], x[:300], truth)


def lorenz(random: np.random.Generator) -> Iterator[Case]:
    """The Lorenz-96 system of 20 series, each driven by three others. Four of them are forecast."""

    def slope(x: np.ndarray, time: float) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 40

    rows = odeint(slope, random.random(20), 0.1 * np.arange(500))
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    x = sliding_window_view(rows[:-1], 5, axis=0).swapaxes(1, 2)
    for target in (0, 5, 10, 15):
        truth = np.roll([np.nan, 1, *[0] * 16, 1, 1], target)  # Its own past is not scored.
        yield Case(x, rows[5:, target], x, truth, updates=600)


def train(case: Case, layer: str, seed: int) -> keras.Model:
    """Return a model of the last step, which is trained on all steps that have labels."""
    keras.utils.set_random_seed(seed)

    def stack(return_sequences: bool) -> keras.Model:
        body = [LAYERS[layer](UNITS, return_sequences=return_sequences), keras.layers.Dense(1)]
        return keras.Sequential([keras.Input(case.x.shape[1:]), *body])

    model, of_last_step = stack(case.y.ndim == 3), stack(False)
    loss = keras.losses.BinaryCrossentropy(from_logits=True) if case.y.dtype == bool else "mse"
    model.compile(keras.optimizers.Adam(0.003), loss)
    drawn = np.random.default_rng(seed).integers(len(case.x), size=BATCH * case.updates)
    model.fit(*(each[drawn].astype("float32") for each in (case.x, case.y)), BATCH, verbose=0)
    of_last_step.set_weights(model.get_weights())
    return of_last_step


def attention(model: keras.Model, x: np.ndarray) -> np.ndarray:
    twin = CausalDARNN(UNITS, return_attention=True)
    twin.build(x.shape)
    twin.set_weights(model.layers[0].get_weights())
    _, on_series, on_rows = map(np.asarray, twin(x))
    return on_series * on_rows[..., None]


def gradient_shap(model: keras.Model, x: np.ndarray) -> np.ndarray:
    """With SHAP's defaults, and the windows themselves as the background."""
    import shap

    return np.reshape(shap.GradientExplainer(model, x).shap_values(x, rseed=0), x.shape)


METHODS: dict[str, Callable[[keras.Model, np.ndarray], np.ndarray]] = {
    "attribute": lambda model, x: attribute(model, x, verbose=0).values,
    "attention": attention,
    "shap": gradient_shap,
}
TASKS = {task.__name__: task for task in (state, switch, spike, lags, lorenz)}


def score(cases: list[Case], explanations: list[np.ndarray]) -> float:
    """The average precision of the cells' sizes or, by series, the AUROC of their means."""
    truth, sizes = np.array([case.truth for case in cases]), abs(np.array(explanations))
    if truth.ndim == 2:
        means, is_scored = sizes.mean(axis=(1, 2)), ~np.isnan(truth)
        return roc_auc_score(truth[is_scored], (means / means.sum(axis=1)[:, None])[is_scored])
    sizes = sizes if sizes.shape == truth.shape else sizes[:, :, -1]
    return average_precision_score(truth.ravel(), sizes.ravel())


def time_methods(methods: list[str], layer: str) -> None:
    random = np.random.default_rng(0)
    x = lfilter([0.6], [1, -0.8], random.standard_normal((5000, 48, 10)), axis=1).astype("float32")
    y = x[:, -8, 3] + np.tanh(2 * x[:, -1, 0]) * x[:, -4, 6]
    model = train(Case(x[1000:], y[1000:], x[:1000], y, updates=1000), layer, seed=0)
    for method in methods:
        print(f"{method}: {seconds(partial(METHODS[method], model, x[:1000])):.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the trained models for other methods")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["attribute"])
    parser.add_argument("--layer", choices=LAYERS, default="causal")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--time", action="store_true", help="on 1,000 windows of 48 × 10")
    arguments = parser.parse_args()
    if arguments.time:
        return time_methods(arguments.methods, arguments.layer)

    arguments.folder.mkdir(exist_ok=True)
    for task in arguments.tasks:
        scores = pd.DataFrame(index=arguments.methods, columns=arguments.seeds, dtype=float)
        for seed in arguments.seeds:
            cases = list(TASKS[task](np.random.default_rng(seed)))
            pairs = []
            for number, case in enumerate(cases):
                path = arguments.folder / f"{task}-{number}-{arguments.layer}-{seed}.keras"
                if not path.exists():
                    train(case, arguments.layer, seed).save(path)
                pairs.append((keras.saving.load_model(path), case.shown.astype("float32")))
            for method in arguments.methods:
                scores.loc[method, seed] = score(cases, [METHODS[method](*pair) for pair in pairs])
        print(scores.assign(mean=scores.mean(axis=1)).round(3).rename_axis(task), flush=True)


if __name__ == "__main__":
    main()
