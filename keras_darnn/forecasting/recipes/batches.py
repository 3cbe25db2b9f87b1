"""Feeding windows to `model.fit`, and how the default recipe samples them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import keras
import numpy as np

from keras_darnn.forecasting.data.windows import Windows, WindowSpec

# Each window of a batch gives about this many labels, however long the horizon.
_LABELS_PER_WINDOW = 8
# An epoch is one pass over the labels, within these bounds, which make a fit's time predictable. A
# window longer than `_USUAL_ROWS` lowers the upper bound in proportion.
_MIN_BATCHES, _MAX_BATCHES, _USUAL_ROWS = 5, 50, 16
_EPOCHS, _PATIENCE = 45, 8
# The newest window is drawn this many times as often as the oldest.
_RECENCY = 2.2
# The fraction of windows that are cut to their `window` rows, as a frame in `predict` may be.
_WINDOW_ONLY = 0.03
# A season with fewer cycles in the data is hidden from half the windows. The network could
# otherwise identify the newest rows by its presence.
_FEW_CYCLES = 3


class TrainingDefaults(NamedTuple):
    epochs: int
    batch_size: int
    patience_steps: int  # how many training steps may pass without improvement


class Shard(NamedTuple):
    """The part of each batch that one of several workers feeds."""

    position: int = 0
    workers: int = 1

    def of(self, batch: np.ndarray) -> np.ndarray:
        return np.split(batch, self.workers)[self.position]


class Draws:
    """Random numbers for the windows of a batch, which do not depend on the number of workers."""

    def __init__(self, seed: Sequence[int], batch_size: int, shard: Shard) -> None:
        self.random = np.random.default_rng(seed)
        self.batch_size, self.shard = batch_size, shard

    def uniform(self, *shape: int) -> np.ndarray:
        """Return uniform numbers from 0 to 1, shaped `(windows, *shape)`."""
        return self.shard.of(self.random.random((self.batch_size, *shape)))


# Makes the network's inputs and labels for some windows.
Examples: TypeAlias = Callable[[Windows, Draws], tuple[list[np.ndarray], np.ndarray]]
Batch: TypeAlias = tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]


class Batches(keras.utils.PyDataset):
    """Gathers each batch of inputs, labels and sample weights when it is needed.

    All batches have one size, so that nothing is compiled twice and no replica is left without
    samples. The last is padded with repeated windows, which have weight only with `count_repeats`.
    With `cache`, batches are cached until the next shuffle. Set `shard` to gather only one worker's
    part of each batch.
    """

    def __init__(
        self,
        windows: Windows,
        examples: Examples,
        batch_size: int,
        *,
        count_repeats: bool,
        cache: bool = False,
    ) -> None:
        super().__init__()
        self.windows, self.examples, self.batch_size = windows, examples, batch_size
        self.seed, self.shard = 0, Shard()
        self.cache = cache
        self.cached: dict[int, Batch] = {}
        positions = np.arange(len(self) * batch_size)
        self.order = positions % len(windows)
        counted = (positions < len(windows)) | count_repeats
        self.weights = (counted / counted.mean()).astype("float32")

    def __len__(self) -> int:
        return math.ceil(len(self.windows) / self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        # A shuffle replaces the dict, so a prefetched batch cannot enter the new one.
        cached = self.cached
        batch = cached.get(index) or self._gather(index)
        if self.cache:
            cached[index] = batch
        return batch

    def _gather(self, index: int) -> Batch:
        positions = self.shard.of(index * self.batch_size + np.arange(self.batch_size))
        # A seed per batch makes it the same however often it is fetched.
        draws = Draws([self.seed, index], self.batch_size, self.shard)
        inputs, labels = self.examples(self.windows[self.order[positions]], draws)
        inputs = [x.astype("float32", copy=False) for x in inputs]
        return tuple(inputs), labels.astype("float32"), self.weights[positions]

    def shuffle(self, random: np.random.Generator) -> None:
        self.cached = {}
        self.order = np.resize(random.permutation(len(self.windows)), len(self.order))


class DrawnBatches(Batches):
    """Epochs of a fixed length, drawn in proportion to the windows' `probabilities`.

    Each draw serves `epochs_per_draw` epochs.
    """

    def __init__(
        self,
        windows: Windows,
        examples: Examples,
        batch_size: int,
        probabilities: np.ndarray,
        n_batches: int,
        epochs_per_draw: int,
    ) -> None:
        self.n_batches, self.probabilities = n_batches, probabilities / probabilities.sum()
        self.is_new_draw = itertools.cycle([True] + [False] * (epochs_per_draw - 1))
        super().__init__(
            windows, examples, batch_size, count_repeats=True, cache=epochs_per_draw > 1
        )

    def __len__(self) -> int:
        return self.n_batches

    def shuffle(self, random: np.random.Generator) -> None:
        if not next(self.is_new_draw):
            return
        self.cached = {}
        self.seed = int(random.integers(2**32))
        # Systematic sampling gives each window nearly its expected count.
        draws = (random.random() + np.arange(len(self.order))) / len(self.order)
        drawn = np.searchsorted(np.cumsum(self.probabilities)[:-1], draws)
        self.order = random.permutation(drawn)


def training_defaults(spec: WindowSpec) -> TrainingDefaults:
    has_several_labels = steps_per_window(spec) * spec.targets > 2
    return TrainingDefaults(
        _EPOCHS, 64 if has_several_labels else 128, _PATIENCE * _max_batches(spec)
    )


def steps_per_window(spec: WindowSpec) -> int:
    return min(spec.horizon, max(1, _LABELS_PER_WINDOW // spec.targets))


def batches_per_epoch(windows: Windows, batch_size: int) -> int:
    spec, n_steps = windows.spec, steps_per_window(windows.spec)
    one_pass = math.ceil(len(windows) * spec.horizon / n_steps / batch_size)
    return int(np.clip(one_pass, _MIN_BATCHES, _max_batches(spec)))


def _max_batches(spec: WindowSpec) -> int:
    return max(_MAX_BATCHES * _USUAL_ROWS // max(spec.window, _USUAL_ROWS), _MIN_BATCHES)


def sampling_weights(windows: Windows) -> np.ndarray:
    """Return weights that rise with a window's recency, and are lower where history is short."""
    age, history_length = windows.steps_left(), windows.history_length()
    enough_rows = min(windows.spec.lookback, history_length.max() / 3, 4 * windows.spec.span)
    return _RECENCY ** (-age / age.max()) * np.minimum(history_length / enough_rows, 1)


def draw_steps(windows: Windows, draws: Draws) -> np.ndarray:
    """Draw `(windows, steps)`, stratified over the steps that can have a label."""
    n_steps = steps_per_window(windows.spec)
    fractions = (np.arange(n_steps) + draws.uniform(n_steps)) / n_steps
    furthest = np.minimum(windows.steps_left(), windows.spec.horizon)
    return (fractions * furthest[:, None]).astype(int) + 1


def truncate_some(windows: Windows, longest_series: int, draws: Draws) -> Windows:
    """Shorten the lookback of some windows, as data augmentation."""
    spec, uniform_draws = windows.spec, draws.uniform()
    lookback = np.full(len(windows), spec.lookback)
    longest_season = max(spec.seasons, default=0)
    if longest_series < _FEW_CYCLES * longest_season:
        without = max(longest_season - spec.horizon - spec.window, longest_season // 2)
        lookback[uniform_draws < 0.5] = np.clip(without, spec.window, spec.lookback)
    lookback[uniform_draws < _WINDOW_ONLY] = spec.window
    return windows.looking_back(lookback)
