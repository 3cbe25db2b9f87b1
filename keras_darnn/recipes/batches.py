"""Feeding windows to `model.fit`, and how the default recipe samples them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import keras
import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.windows import Windows

# Each window of a batch gives about so many labels, however long the horizon.
_LABELS_PER_WINDOW = 8
# An epoch is one pass over the labels, within these bounds, which make a fit's time predictable.
# A window of more than the usual rows costs more, and lowers the upper bound.
_LEAST_BATCHES, _MOST_BATCHES, _USUAL_ROWS = 5, 50, 16
_EPOCHS, _PATIENCE = 45, 8
# The newest window is drawn this many times as often as the oldest.
_RECENCY = 2.2
# The fraction of windows that show only their `window` rows, as they may in `predict`.
_WINDOW_ONLY = 0.03
# A season that the data holds fewer cycles of is hidden from half the windows. The network would
# otherwise take its presence for a sign of the newest rows.
_FEW_CYCLES = 3


class Schedule(NamedTuple):
    epochs: int
    batch_size: int
    patience_steps: int  # how many training steps may pass without improvement


class Share(NamedTuple):
    """The part of each batch that one of several workers feeds."""

    position: int = 0
    workers: int = 1

    def of(self, batch: np.ndarray) -> np.ndarray:
        return np.split(batch, self.workers)[self.position]


class Draws:
    """Random numbers for the windows of a batch, the same whichever worker feeds a window."""

    def __init__(self, seed: Sequence[int], batch_size: int, share: Share) -> None:
        self.random = np.random.default_rng(seed)
        self.batch_size, self.share = batch_size, share

    def uniform(self, *shape: int) -> np.ndarray:
        """From 0 to 1, shaped `(windows, *shape)`."""
        return self.share.of(self.random.random((self.batch_size, *shape)))


# Makes the network's inputs and labels for some windows.
Examples: TypeAlias = Callable[[Windows, Draws], tuple[list[np.ndarray], np.ndarray]]
Batch: TypeAlias = tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]


class Batches(keras.utils.PyDataset):
    """Gathers each batch of inputs, labels and sample weights when it is needed.

    All batches have one size, so that nothing is compiled twice and no replica is left without
    samples. The last is filled up with repeats.

    Args:
        count_repeats: Whether those repeats have weight. A score must count each window once.
        keep: Whether to keep the batches until the next shuffle, and not gather them again.

    Attributes:
        share: Set this to gather only one worker's part of each batch.
    """

    def __init__(
        self,
        windows: Windows,
        examples: Examples,
        batch_size: int,
        *,
        count_repeats: bool,
        keep: bool = False,
    ) -> None:
        super().__init__()
        self.windows, self.examples, self.batch_size = windows, examples, batch_size
        self.seed, self.share = 0, Share()
        self.keep = keep
        self.kept: dict[int, Batch] = {}
        slots = np.arange(len(self) * batch_size)
        self.order = slots % len(windows)
        counted = (slots < len(windows)) | count_repeats
        self.weights = (counted / counted.mean()).astype("float32")

    def __len__(self) -> int:
        return math.ceil(len(self.windows) / self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        kept = self.kept  # A shuffle replaces it, so a batch that is fetched late stays out.
        batch = kept.get(index) or self._gather(index)
        if self.keep:
            kept[index] = batch
        return batch

    def _gather(self, index: int) -> Batch:
        slots = self.share.of(index * self.batch_size + np.arange(self.batch_size))
        # Draws of its own make a batch the same however often it is fetched.
        draws = Draws([self.seed, index], self.batch_size, self.share)
        inputs, labels = self.examples(self.windows[self.order[slots]], draws)
        inputs = [x.astype("float32", copy=False) for x in inputs]
        return tuple(inputs), labels.astype("float32"), self.weights[slots]

    def shuffle(self, random: np.random.Generator) -> None:
        self.kept = {}
        self.order = np.resize(random.permutation(len(self.windows)), len(self.order))


class DrawnBatches(Batches):
    """Epochs of a fixed length, drawn in proportion to the windows' `chances`.

    Each draw serves `uses` epochs.
    """

    def __init__(
        self,
        windows: Windows,
        examples: Examples,
        batch_size: int,
        chances: np.ndarray,
        steps: int,
        uses: int,
    ) -> None:
        self.steps, self.chances = steps, chances / chances.sum()
        self.is_new_draw = itertools.cycle([True] + [False] * (uses - 1))
        super().__init__(windows, examples, batch_size, count_repeats=True, keep=uses > 1)

    def __len__(self) -> int:
        return self.steps

    def shuffle(self, random: np.random.Generator) -> None:
        if not next(self.is_new_draw):
            return
        self.kept = {}
        self.seed = int(random.integers(2**32))
        # Evenly spaced draws give each window its due count, where independent ones would not.
        draws = (random.random() + np.arange(len(self.order))) / len(self.order)
        drawn = np.searchsorted(np.cumsum(self.chances)[:-1], draws)
        self.order = random.permutation(drawn)


def default_schedule(geometry: Geometry) -> Schedule:
    has_several_labels = steps_per_window(geometry) * geometry.targets > 2
    return Schedule(_EPOCHS, 64 if has_several_labels else 128, _PATIENCE * _most_batches(geometry))


def steps_per_window(geometry: Geometry) -> int:
    return min(geometry.horizon, max(1, _LABELS_PER_WINDOW // geometry.targets))


def batches_per_epoch(windows: Windows, batch_size: int) -> int:
    geometry, n_steps = windows.geometry, steps_per_window(windows.geometry)
    one_pass = math.ceil(len(windows) * geometry.horizon / n_steps / batch_size)
    return int(np.clip(one_pass, _LEAST_BATCHES, _most_batches(geometry)))


def _most_batches(geometry: Geometry) -> int:
    return max(_MOST_BATCHES * _USUAL_ROWS // max(geometry.window, _USUAL_ROWS), _LEAST_BATCHES)


def sampling_weights(windows: Windows) -> np.ndarray:
    """Higher for newer windows, and lower for the first few, which have little behind them."""
    age, rows_before = windows.steps_left(), windows.rows_before()
    enough_rows = min(windows.geometry.lookback, rows_before.max() / 3, 4 * windows.geometry.span)
    return _RECENCY ** (-age / age.max()) * np.minimum(rows_before / enough_rows, 1)


def draw_steps(windows: Windows, draws: Draws) -> np.ndarray:
    """`(windows, steps)`, spread evenly over those that can have a label."""
    n_steps = steps_per_window(windows.geometry)
    fractions = (np.arange(n_steps) + draws.uniform(n_steps)) / n_steps
    furthest = np.minimum(windows.steps_left(), windows.geometry.horizon)
    return (fractions * furthest[:, None]).astype(int) + 1


def shorten_some(windows: Windows, longest_series: int, draws: Draws) -> Windows:
    """Hide the older history of some windows."""
    geometry, uniform_draws = windows.geometry, draws.uniform()
    lookback = np.full(len(windows), geometry.lookback)
    longest_season = max(geometry.seasons, default=0)
    if longest_series < _FEW_CYCLES * longest_season:
        without = max(longest_season - geometry.horizon - geometry.window, longest_season // 2)
        lookback[uniform_draws < 0.5] = np.clip(without, geometry.window, geometry.lookback)
    lookback[uniform_draws < _WINDOW_ONLY] = geometry.window
    return windows.looking_back(lookback)
