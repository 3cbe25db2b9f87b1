"""Feeding windows to `model.fit`, and stopping at the right time."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_darnn._validation import check_size
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.backends import replica_count
from keras_darnn.forecasting.recipes import Recipe


class Batches(keras.utils.PyDataset):
    """Gathers each batch when it is needed.

    All batches have one size, so XLA compiles once and no replica is left without samples. The
    last is filled up with repeats, which count in training and have no weight in validation.
    """

    def __init__(
        self,
        windows: Windows,
        recipe: Recipe,
        batch_size: int,
        random: np.random.Generator | None = None,
    ) -> None:
        super().__init__()
        self.windows, self.recipe, self.batch_size, self.random = (
            windows,
            recipe,
            batch_size,
            random,
        )
        self.order = np.resize(np.arange(len(windows)), len(self) * batch_size)
        counted = (
            np.full(len(self.order), True) if random else np.arange(len(self.order)) < len(windows)
        )
        self.weights = (counted / counted.mean()).astype("float32")

    def __len__(self) -> int:
        return math.ceil(len(self.windows) / self.batch_size)

    def __getitem__(self, index: int) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        part = slice(index * self.batch_size, (index + 1) * self.batch_size)
        windows = self.windows[self.order[part]]
        levels = windows.inputs()
        labels = (windows.labels() - self.recipe.anchor(levels)) / self.recipe.unit
        inputs = tuple(x.astype("float32") for x in self.recipe.encode(levels))
        return inputs, labels.astype("float32"), self.weights[part]

    def shuffle(self) -> None:
        if self.random:
            self.order = np.resize(self.random.permutation(len(self.windows)), len(self.order))


class AverageWeights(keras.callbacks.Callback):
    """Validate, checkpoint and keep the optimizer's moving average of the weights."""

    def __init__(self) -> None:
        super().__init__()
        self.raw: list[np.ndarray] | None = None

    def on_test_begin(self, logs: Any = None) -> None:
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if optimizer.use_ema:
            self.raw = self.model.get_weights()
            optimizer.finalize_variable_values(self.model.trainable_weights)
            # JAX would now hold one buffer as both weight and average, and free it twice.
            self.model.set_weights(self.model.get_weights())

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self.raw is not None:
            self.model.set_weights(self.raw)


class RaiseOnDivergence(keras.callbacks.Callback):
    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if not np.isfinite([logs["loss"], logs["val_mse"]]).all():
            raise FloatingPointError(
                f"Training diverged in epoch {epoch + 1}: the loss is {logs['loss']:.3g} and the "
                f"validation error {logs['val_mse']:.3g}. Lower `learning_rate`, or look for "
                "extreme values."
            )


def train(
    model: keras.Model,
    recipe: Recipe,
    training: Windows,
    validation: Windows,
    *,
    seed: int | None,
    epochs: int,
    batch_size: int,
    patience: int | None = None,
    callbacks: Sequence[keras.callbacks.Callback] | None = None,
    **fit_options: Any,
) -> dict[str, list[float]]:
    """Fit, leave the best epoch's weights in the model, and return the history."""
    replicas = replica_count(model)
    batch_size = (
        math.ceil(min(check_size("batch_size", batch_size), len(training)) / replicas) * replicas
    )
    batches = Batches(training, recipe, batch_size, np.random.default_rng(seed))
    if patience is None:
        # A few hundred steps can pass before the attention finds its drivers.
        patience = int(np.clip(math.ceil(250 / len(batches)), 4, 20))
    stop = keras.callbacks.EarlyStopping(
        "val_mse",
        patience=check_size("patience", patience, minimum=0),
        mode="min",
        restore_best_weights=True,
    )
    # Under a strategy Keras calls the dataset's own hook once more, which would change the order.
    shuffle = keras.callbacks.LambdaCallback(on_epoch_begin=lambda *_: batches.shuffle())
    history = model.fit(
        batches,
        validation_data=Batches(validation, recipe, batch_size),
        callbacks=[shuffle, AverageWeights(), RaiseOnDivergence(), stop, *(callbacks or ())],
        epochs=check_size("epochs", epochs),
        shuffle=False,
        **fit_options,
    ).history
    return {name: [float(value) for value in values] for name, values in history.items()}
