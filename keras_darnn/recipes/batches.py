"""Feeding windows to `model.fit`."""

import math
from collections.abc import Callable
from typing import TypeAlias

import keras
import numpy as np

from keras_darnn.data.windows import Windows

# Makes the network's inputs and labels for some windows. It may draw from the generator.
Examples: TypeAlias = Callable[[Windows, np.random.Generator], tuple[list[np.ndarray], np.ndarray]]


class Batches(keras.utils.PyDataset):
    """Gathers each batch of inputs, labels and sample weights when it is needed.

    All batches have one size, so that nothing is compiled twice and no replica is left without
    samples. The last is filled up with repeats.

    Args:
        count_repeats: Whether those repeats have weight. A score must count each window once.
    """

    def __init__(
        self, windows: Windows, examples: Examples, batch_size: int, *, count_repeats: bool
    ) -> None:
        super().__init__()
        self.windows, self.examples, self.batch_size = windows, examples, batch_size
        self.seed = 0
        slots = np.arange(len(self) * batch_size)
        self.order = slots % len(windows)
        counted = (slots < len(windows)) | count_repeats
        self.weights = (counted / counted.mean()).astype("float32")

    def __len__(self) -> int:
        return math.ceil(len(self.windows) / self.batch_size)

    def __getitem__(self, index: int) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        slots = slice(index * self.batch_size, (index + 1) * self.batch_size)
        # A generator of its own makes a batch the same however often it is fetched.
        random = np.random.default_rng([self.seed, index])
        inputs, labels = self.examples(self.windows[self.order[slots]], random)
        inputs = [x.astype("float32", copy=False) for x in inputs]
        return tuple(inputs), labels.astype("float32"), self.weights[slots]

    def shuffle(self, random: np.random.Generator) -> None:
        self.order = np.resize(random.permutation(len(self.windows)), len(self.order))


class DrawnBatches(Batches):
    """Epochs of a fixed length, drawn afresh by the windows' `chances`."""

    def __init__(
        self, windows: Windows, examples: Examples, batch_size: int, chances: np.ndarray, steps: int
    ) -> None:
        self.steps, self.chances = steps, chances / chances.sum()
        super().__init__(windows, examples, batch_size, count_repeats=True)

    def __len__(self) -> int:
        return self.steps

    def shuffle(self, random: np.random.Generator) -> None:
        self.seed = int(random.integers(2**32))
        # Evenly spaced draws give each window its due count, where independent ones would not.
        draws = (random.random() + np.arange(len(self.order))) / len(self.order)
        drawn = np.searchsorted(np.cumsum(self.chances)[:-1], draws)
        self.order = random.permutation(drawn)
