"""One training run, as `Forecaster.fit` makes it and as each trial of a search does."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_darnn._validation import check_size
from keras_darnn._workarounds import without_autotuning
from keras_darnn.data.notes import Notes
from keras_darnn.data.schema import Request, Schema
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.batches import Batches
from keras_darnn.forecasting.devices import replica_count
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.intervals import Intervals, Outcomes
from keras_darnn.recipes import Recipe

# A few hundred steps can pass before the attention finds its drivers.
_PATIENCE_STEPS = 250
_LEAST_PATIENCE, _MOST_PATIENCE = 4, 20
_CALIBRATION_WINDOWS = 4096


@dataclass(frozen=True)
class Settings:
    """A forecaster's arguments, as a run needs them."""

    request: Request
    recipe: type[Recipe]
    layer_options: dict[str, Any]  # keyword arguments of `DARNNLayer`
    learning_rate: float | None
    quantiles: Sequence[float]
    seed: int | None


class TrainingRun:
    """Windows a frame and builds a network for it. Then comes `train`, and then `result`.

    The three are apart because a tuner builds a model first, and later trains it or loads the
    weights of an earlier trial into it.

    Args:
        longest_window: Validation keeps to the forecasts that a window of so many rows can make
            too, so that runs with different windows can be compared.
    """

    def __init__(
        self,
        settings: Settings,
        frame: pd.DataFrame,
        validation: float,
        notes: Notes,
        longest_window: int = 1,
    ) -> None:
        self.settings = settings
        schema, self.training, self.validation = Schema.fit(
            settings.request, frame, validation, notes, longest_window
        )
        notes.tell()
        with _seeded(settings.seed):
            self.recipe, self.model = settings.recipe.fit(
                self.training, self.validation, settings.layer_options
            )
        self.recipe.compile(self.model, settings.learning_rate)
        # Left to the first step, this would have it traced twice. Hyperband restores it, too.
        self.model.optimizer.build(self.model.trainable_variables)
        self._fitted = Fitted(schema, self.recipe, self.model)

    def train(
        self,
        *,
        epochs: int,
        batch_size: int,
        patience: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        **fit_options: Any,
    ) -> None:
        """Fit, keep the best epoch's weights, and let the recipe finish the network."""
        batch_size = self._even_batch_size(check_size("batch_size", batch_size))
        training = Batches(self.training, self.recipe, batch_size, count_repeats=True)
        validation = Batches(self.validation, self.recipe, batch_size, count_repeats=False)
        history = self.model.fit(
            without_autotuning(training),
            validation_data=without_autotuning(validation),
            callbacks=[
                *self.recipe.callbacks(),
                _Shuffle(training, self.settings.seed),
                _RaiseOnDivergence(),
                _early_stopping(patience, steps_per_epoch=len(training)),
                *(callbacks or ()),
            ],
            epochs=check_size("epochs", epochs),
            shuffle=False,
            **fit_options,
        ).history
        self._fitted.history = {name: list(map(float, values)) for name, values in history.items()}
        self.recipe.finish(self.model, self.validation, self._fitted.forecast_all)

    def validation_rmse(self) -> float:
        """In the data's units."""
        return self.validation.rmse(self._fitted.forecast_all(self.validation))

    def result(self) -> Fitted:
        """What was learned, with quantiles calibrated for the weights that the model now has."""
        if self.settings.quantiles:
            self._fitted.intervals = Intervals.fit(
                self.settings.quantiles,
                self._outcomes(self.training),
                self._outcomes(self.validation),
            )
        return self._fitted

    def _even_batch_size(self, wanted: int) -> int:
        """No larger than the training windows need, and a multiple of the number of devices."""
        replicas = replica_count(self.model)
        return math.ceil(min(wanted, len(self.training)) / replicas) * replicas

    def _outcomes(self, windows: Windows) -> Outcomes:
        windows = windows.thinned(_CALIBRATION_WINDOWS)
        # A copy, so that each chunk's other channels can be freed.
        past = [windows.geometry.past_targets(chunk.inputs()).copy() for chunk in windows.chunks()]
        return Outcomes(np.concatenate(past), self._fitted.forecast_all(windows), windows.labels())


class _Shuffle(keras.callbacks.Callback):
    """Shuffles exactly once an epoch, so that every backend and strategy sees the same batches."""

    def __init__(self, batches: Batches, seed: int | None) -> None:
        super().__init__()
        self.batches = batches
        self.random = np.random.default_rng(seed)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.batches.shuffle(self.random)


class _RaiseOnDivergence(keras.callbacks.Callback):
    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if not np.isfinite([logs["loss"], logs["val_mse"]]).all():
            raise FloatingPointError(
                f"Training diverged in epoch {epoch + 1}: the loss is {logs['loss']:.3g} and the "
                f"validation error {logs['val_mse']:.3g}. Lower `learning_rate`, or look for "
                "extreme values."
            )


def _early_stopping(patience: int | None, steps_per_epoch: int) -> keras.callbacks.Callback:
    if patience is None:
        epochs = math.ceil(_PATIENCE_STEPS / steps_per_epoch)
        patience = min(max(epochs, _LEAST_PATIENCE), _MOST_PATIENCE)
    return keras.callbacks.EarlyStopping(
        "val_mse",
        patience=check_size("patience", patience, minimum=0),
        mode="min",
        restore_best_weights=True,
    )


@contextmanager
def _seeded(seed: int | None) -> Iterator[None]:
    """Seed the layers made inside. Keras draws their seeds from Python's `random`."""
    if seed is None:
        yield
        return
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
