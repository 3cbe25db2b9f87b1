"""Fourteen tasks on which people use an LSTM, and how `swap.py` trains a layer on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import keras
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from tasks import data_path

UNITS, BATCH, BATCHES_PER_CHECK, MOST_CHECKS, PATIENCE = 32, 32, 150, 25, 5
Part = tuple[np.ndarray, np.ndarray]  # windows and their labels


@dataclass(frozen=True)
class Task:
    train: Part
    validation: Part
    test: Part
    published: str = "none"  # by other protocols, so only a guide
    metric: str = "RMSE"
    first_layer: Callable[[], keras.Layer] = keras.layers.Identity

    @property
    def has_label_at_each_step(self) -> bool:
        return self.train[1].ndim == 3

    @property
    def has_classes(self) -> bool:
        return self.metric == "error rate"

    @property
    def outputs(self) -> int:
        y = self.train[1]
        return int(y.max()) + 1 if self.has_classes else y.shape[-1] if y.ndim > 1 else 1


def _cut(rows: np.ndarray, length: int) -> np.ndarray:
    return np.moveaxis(sliding_window_view(rows.astype("float32"), length, axis=0), -1, 1)


def _scale(rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    is_constant = seen.min(axis=0) == seen.max(axis=0)
    return (rows - seen.mean(axis=0)) / np.where(is_constant, 1, seen.std(axis=0))


def _split(x: np.ndarray, y: np.ndarray, first: int, second: int) -> list[Part]:
    return [(x[rows], y[rows]) for rows in np.s_[:first, first:second, second:]]


def engines() -> Task:
    """A turbofan's remaining cycles, up to 125. The test has each engine's last window alone."""
    table = pd.read_csv(data_path("layers/cmapss_fd001.csv.gz"))
    sensors = table.filter(regex="setting|sensor").to_numpy(float)
    sensors, life = _scale(sensors, sensors[table["part"] == "train"]), table["life"].to_numpy()
    parts: dict[str, list[Part]] = {"train": [], "validation": [], "test": []}
    for (part, engine), rows in sorted(table.groupby(["part", "engine"]).indices.items()):
        name = "test" if part != "train" else "train" if engine % 5 else "validation"
        rows = rows[-30:] if name == "test" else rows
        parts[name].append((_cut(sensors[rows], 30), np.minimum(life[rows[29:]], 125)))
    joined = (tuple(map(np.concatenate, zip(*runs, strict=True))) for runs in parts.values())
    return Task(*joined, "LSTM 16.14, best 10.97")


def jena() -> Task:
    """The temperature a day after the end of five days of hourly weather."""
    rows = pd.read_csv(data_path("layers/jena_hourly.csv.gz")).to_numpy(float)
    half = len(rows) // 2
    x = _cut(_scale(rows, rows[:half]), 120)[:-24]
    parts = _split(x, rows[-len(x) :, 0], half, half + half // 2)
    return Task(*parts, "on 14 series: LSTM 2.55, stacked GRU 2.39", "MAE")


def prices() -> Task:
    """A day of Nord Pool's standardized prices, from a week of them and of two drivers."""
    rows = pd.read_csv(data_path("fev/epf_np.csv.gz")).iloc[:, 2:].to_numpy(float)
    first, second = int(0.7 * len(rows)), len(rows) - int(0.2 * len(rows))
    rows = _scale(rows, rows[:first])
    periods = rows[:first], rows[first - 168 : second], rows[second - 168 :]
    parts = ((_cut(each[:-24], 168), _cut(each[168:, :1], 24)[..., 0]) for each in periods)
    return Task(*parts, "DLinear 0.556, TimeXer 0.486")


def groundwater() -> Task:
    """The level in a well, from a year of weather alone. The test starts in 2017."""
    table = pd.read_csv(data_path("layers/groundwater_germany.csv.gz"), index_col=0)
    level = table.pop("head")[364:]
    x = _cut(_scale(table.to_numpy(float), table[:"2017"].to_numpy(float)), 365)[level.notna()]
    seen = level[:"2017"].count()
    parts = _split(x, level.dropna().to_numpy(), int(0.85 * seen), seen)
    return Task(*parts, "the best of 16 teams 0.123")


def sulfur(decoys: int = 0) -> Task:
    """A refinery's SO2 from five flows, and from `decoys` shuffled copies of them."""
    rows = pd.read_csv(data_path("layers/sulfur.csv.gz")).to_numpy(float)
    shuffled = np.random.default_rng(0).permutation
    flows = np.column_stack([rows[:, :5]] + [shuffled(rows[:, k % 5]) for k in range(decoys)])
    parts = _split(_cut(_scale(flows, flows[:6000]), 10), rows[9:, 5], 6000, 8000)
    return Task(*parts, "none" if decoys else "best 0.0270")


def cheetah() -> Task:
    """At each of 32 steps, the next values of a simulated runner's 17 joints, unscaled."""
    runs, parts = np.load(data_path("layers/cheetah.npz"))["traces"], []
    for chosen in np.s_[15:, :5, 5:15]:
        spans = np.concatenate([_cut(run[:-1], 33)[::10] for run in runs[chosen]])
        parts.append((spans[:, :-1], spans[:, 1:]))
    return Task(*parts, "LSTM 1.581, LTC 1.519")


def gestures() -> Task:
    """Which of six hand signals 24 coordinates show. Every fifth training sample validates."""
    file = np.load(data_path("layers/natops.npz"))
    seen = np.concatenate(file["x_train"]).astype(float)
    (x, y), test = (
        (_scale(file[f"x_{part}"], seen).astype("float32"), file[f"y_{part}"])
        for part in ("train", "test")
    )
    train = tuple(np.delete(each, np.s_[::5], axis=0) for each in (x, y))
    return Task(train, (x[::5], y[::5]), test, "ROCKET 0.111, ResNet 0.022", "error rate")


def _stored(name: str) -> list[Part]:
    file = np.load(data_path(f"layers/{name}.npz"))
    return [(file[f"x_{part}"], file[f"y_{part}"]) for part in ("train", "validation", "test")]


def activity() -> Task:
    """Which of five things a person does, from six radio signals."""
    return Task(*_stored("activity"), metric="error rate")


def movement() -> Task:
    """Whether a walk leads to another room. The walks are padded, and the test's rooms are new."""
    return Task(*_stored("movement"), metric="error rate", first_layer=keras.layers.Masking)


def questions() -> Task:
    """Which of six kinds of answer a question wants."""
    embedding = partial(keras.layers.Embedding, 5000, 32, mask_zero=True)
    return Task(*_stored("questions"), metric="error rate", first_layer=embedding)


def chorales() -> Task:
    """At each step of a chorale, the keys of the next chord."""
    return Task(*((x.astype("float32"), y.astype("float32")) for x, y in _stored("chorales")))


def adding() -> Task:
    """The adding problem of Hochreiter and Schmidhuber, over 200 steps."""
    numbers, order = np.random.default_rng(0).random((2, 12_000, 200))
    is_marked = order.argsort(axis=1) < 2
    x = np.dstack([numbers, is_marked]).astype("float32")
    return Task(*_split(x, np.sum(numbers, axis=1, where=is_marked), 10_000, 11_000))


def product() -> Task:
    """The formula of `tasks.planted`, in which two of 20 series matter only by their product."""
    random = np.random.default_rng(3)
    series, noise = random.standard_normal((6000, 20)), random.standard_normal(6000)
    first, second, third = (np.roll(series[:, k], lag) for lag, k in enumerate([3, 11, 7]))
    target = np.tanh(2 * first) * second + third + noise / 10
    x = _cut(np.column_stack([series, np.roll(target, 1)]), 10)
    return Task(*_split(x, target[9:], 4500, 5000))


def with_missing_cells(task: Task, fill: str) -> Task:
    """Hide a fifth of the cells. `fill` is "nan", "indicators" (beside zeros) or "forward"."""
    random = np.random.default_rng(0)

    def hide(x: np.ndarray, y: np.ndarray) -> Part:
        is_seen = random.random(x.shape) >= 0.2
        zeros = np.where(is_seen, x, 0)
        if fill == "indicators":
            return np.dstack([zeros, ~is_seen]).astype("float32"), y
        if fill == "forward":
            newest = np.maximum.accumulate(is_seen * np.arange(x.shape[1])[:, None], axis=1)
            return np.take_along_axis(zeros, newest, axis=1), y
        return np.where(is_seen, x, np.nan), y

    return replace(
        task, **{name: hide(*getattr(task, name)) for name in ("train", "validation", "test")}
    )


TASKS: dict[str, Callable[[], Task]] = {
    "engines": engines,
    "jena": jena,
    "prices": prices,
    "groundwater": groundwater,
    "sulfur": sulfur,
    "decoys": lambda: sulfur(decoys=20),
    "cheetah": cheetah,
    "gestures": gestures,
    "activity": activity,
    "movement": movement,
    "questions": questions,
    "chorales": chorales,
    "adding": adding,
    "product": product,
}


def _thin(part: Part, about: int) -> Part:
    """By a stride that neither 2 nor 3 divides, so that it meets each hour of the day."""
    stride = len(part[0]) // about // 2 * 2 + 1
    stride += 0 if stride % 3 else 2
    return part[0][::stride], part[1][::stride]


def errors(make: Callable[..., keras.Layer], task: Task, seed: int) -> dict[str, float]:
    """The validation and test errors of a layer and a `Dense`."""
    cross_entropy = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    body = [task.first_layer(), make(UNITS, return_sequences=task.has_label_at_each_step)]
    rows = keras.Input(task.train[0].shape[1:])
    model = keras.Sequential([rows, *body, keras.layers.Dense(task.outputs)])
    model.compile(keras.optimizers.Adam(0.002), cross_entropy if task.has_classes else "mse")
    return {part: error for part, error in train(model, task, seed).items() if part != "lowest"}


def train(model: keras.Model, task: Task, seed: int) -> dict[str, float]:
    """Train on random batches until the validation error, whose "lowest" is kept, stops falling."""
    (x, y), is_classes = task.train, task.has_classes
    centre, scale = (0, 1) if is_classes else (y.mean(), y.std())

    def score(part: Part, metric: str) -> float:
        output, labels = model.predict(part[0], 128, verbose=0), part[1]
        if metric == "cross-entropy":
            return float(np.mean(keras.losses.get(model.loss)(labels, output)))
        if metric == "error rate":
            return float(np.mean(output.argmax(axis=-1) != labels))
        misses = abs(centre + scale * output.reshape(labels.shape) - labels)
        return float(misses.mean() if metric == "MAE" else np.sqrt(np.mean(misses**2)))

    validation, random = _thin(task.validation, 600), np.random.default_rng(seed)
    lowest, best_check, best_weights = np.inf, 0, model.get_weights()
    for check in range(MOST_CHECKS):
        drawn = random.integers(len(x), size=BATCH * BATCHES_PER_CHECK)
        labels = ((y[drawn] - centre) / scale).astype("float32")
        model.fit(x[drawn], labels, BATCH, shuffle=False, verbose=0)
        if (now := score(validation, "cross-entropy" if is_classes else task.metric)) < lowest:
            lowest, best_check, best_weights = now, check, model.get_weights()
        elif check - best_check >= PATIENCE:
            break
    model.set_weights(best_weights)
    parts = {"validation": validation, "test": _thin(task.test, 1500)}
    return {"lowest": lowest} | {name: score(part, task.metric) for name, part in parts.items()}
