"""Feeding windows to `model.fit`."""

import math

import keras
import numpy as np

from keras_darnn.data.windows import Windows
from keras_darnn.recipes import Recipe


class Batches(keras.utils.PyDataset):
    """Gathers each batch of inputs, labels and sample weights when it is needed.

    All batches have one size, so that nothing is compiled twice and no replica is left without
    samples. The last is filled up with repeats.

    Args:
        count_repeats: Whether those repeats have weight. A score must count each window once.
    """

    def __init__(
        self, windows: Windows, recipe: Recipe, batch_size: int, *, count_repeats: bool
    ) -> None:
        super().__init__()
        self.windows = windows
        self.recipe = recipe
        self.batch_size = batch_size
        slots = np.arange(len(self) * batch_size)
        self.order = slots % len(windows)
        counted = (slots < len(windows)) | count_repeats
        self.weights = (counted / counted.mean()).astype("float32")

    def __len__(self) -> int:
        return math.ceil(len(self.windows) / self.batch_size)

    def __getitem__(self, index: int) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        slots = slice(index * self.batch_size, (index + 1) * self.batch_size)
        windows = self.windows[self.order[slots]]
        levels = windows.inputs()
        inputs = tuple(x.astype("float32") for x in self.recipe.encode(levels))
        labels = (windows.labels() - self.recipe.anchor(levels)) / self.recipe.unit
        return inputs, labels.astype("float32"), self.weights[slots]

    def shuffle(self, random: np.random.Generator) -> None:
        self.order = np.resize(random.permutation(len(self.windows)), len(self.order))
