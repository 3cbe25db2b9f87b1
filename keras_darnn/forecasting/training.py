"""One training run, as `Forecaster.fit` makes it and as each trial of a search does."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import keras

from keras_darnn._progress import Progress, StopInTime
from keras_darnn._validation import check_size
from keras_darnn._workarounds import without_autotuning
from keras_darnn.data.frames import Frame
from keras_darnn.data.notes import Notes
from keras_darnn.data.schema import Schema
from keras_darnn.data.windowing import with_all_labels
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting import workers
from keras_darnn.forecasting.backup import Backup
from keras_darnn.forecasting.devices import replica_count
from keras_darnn.forecasting.epochs import Epochs, KeepBestEpoch, RaiseOnDivergence, Shuffle
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.scores import score_all_targets, score_held_out
from keras_darnn.forecasting.settings import Settings, fingerprint
from keras_darnn.recipes.batches import Batches

_LEAST_PATIENCE, _MOST_PATIENCE = 4, 20
# Training on all rows goes on for this share of the epochs that the best one took.
_FINAL_SHARE = 0.4
# Under a time limit, building is done twice, and the epochs get this share of the rest.
_EPOCHS_SHARE_OF_TIME = 0.65
# Before its first step, training takes about so many times as long as a first forecast does.
_STARTUP_OVER_FORECAST = 6
# With a shorter time limit, in seconds, compiling with XLA would take more than it saves.
_TIME_WORTH_COMPILING = 60


class TrainingRun:
    """Windows a frame and builds a network for it. Then comes `train`, and then `result`.

    The three are apart because a tuner builds a model first, and later trains it or loads the
    weights of an earlier trial into it.

    Args:
        validation: As in `Forecaster.fit`.
        longest_window: Validation keeps to the forecasts that a window of so many rows can make
            too, so that runs with different windows can be compared.

    Attributes:
        progress: May be replaced before `train`, to start another clock.
        epochs: Those that the network has been through.
        learns_all_rows: Whether `result` goes on to train on the held-out rows.
    """

    def __init__(
        self,
        settings: Settings,
        frame: Frame,
        validation: float | None,
        notes: Notes,
        progress: Progress | None = None,
        longest_window: int = 1,
    ) -> None:
        self.notes, self.progress = notes, progress or Progress()
        self._fingerprint = partial(fingerprint, settings, frame, validation)
        self.settings = settings = self._agreed_with_workers(settings)
        validation = settings.recipe.default_validation if validation is None else validation
        self.learns_all_rows = validation is None
        self.progress.announce("Reading the frame")
        schema, self.training, self.validation = Schema.fit(
            settings.request, frame, validation, notes, longest_window
        )
        notes.tell()
        self.progress.announce(schema.describe())

        layer_options = settings.layer_options
        if self.progress.time_limit < _TIME_WORTH_COMPILING:
            layer_options = {"use_xla": False} | layer_options
        started = self.progress.elapsed
        with _seeded(settings.seed):
            self.recipe, self.model = settings.recipe.fit(
                self.training, self.validation, layer_options, self.progress
            )
        self.compile()
        self._seconds_to_build = self.progress.elapsed - started
        self._fitted = Fitted(schema, self.recipe, self.model, monitor=self.recipe.monitor)
        self.epochs = Epochs(self.recipe.monitor)
        self._batch_size = self._even_batch_size(None)
        self._backup: Backup | None = None
        self._untrained_history: dict[str, list[float]] = {}

    def compile(self, optimizer: keras.Optimizer | None = None, loss: Any = None) -> None:
        """With the recipe's optimizer and loss, or with others."""
        if optimizer is None:
            optimizer = self.recipe.optimizer(
                self.settings.learning_rate, self.settings.weight_decay
            )
        self.recipe.compile(self.model, optimizer, loss)
        # Left to the first step, this would have it traced twice. A backup restores it, too.
        self.model.optimizer.build(self.model.trainable_variables)
        self._fresh_optimizer = [x.numpy() for x in self.model.optimizer.variables]

    def random_state(self) -> list[list[int]]:
        """How far dropout has got in its random numbers. Keras saves this with no weights."""
        return [variable.numpy().tolist() for variable in _seed_variables(self.model)]

    def take_over(
        self, logs: list[dict[str, float]], batch_size: int | None, random_state: list[list[int]]
    ) -> None:
        """Go on from another run with these `logs`, whose best weights the model has been given."""
        self.epochs = Epochs(self.recipe.monitor, logs, self.model.get_weights())
        self._batch_size = self._even_batch_size(batch_size)
        for variable, value in zip(_seed_variables(self.model), random_state, strict=True):
            variable.assign(value)

    def train(
        self,
        *,
        epochs: int | None = None,
        batch_size: int | None = None,
        patience: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        initial_epoch: int = 0,
        may_skip: bool = False,
        **fit_options: Any,
    ) -> None:
        """Fit until there have been `epochs` in all, and keep the best one's weights.

        With `may_skip`, a network that is unlikely to help is left untrained.
        """
        epochs = self.recipe.schedule().epochs if epochs is None else check_size("epochs", epochs)
        self._batch_size = self._even_batch_size(batch_size)
        if patience is not None:
            check_size("patience", patience, minimum=0)
        callbacks = self._resume(callbacks or ())
        if not (self.training and self.validation):
            return
        if not self._has_time_to_train() or (may_skip and self._is_not_worth_training()):
            return
        training = self._batches(self.training, for_training=True)
        patience = self._usual_patience(len(training)) if patience is None else patience
        initial_epoch = max(initial_epoch, len(self.epochs))
        if initial_epoch >= epochs or self.epochs.exhaust(patience):
            self.model.set_weights(self.epochs.best_weights or self.model.get_weights())
            return
        self.progress.announce("Training the network")
        available = self.progress.remaining - self._seconds_to_build
        self._fit(
            training,
            reserve=self._seconds_to_build + (1 - _EPOCHS_SHARE_OF_TIME) * available,
            first=[] if self._backup is None else [self._backup],
            last=[RaiseOnDivergence(), KeepBestEpoch(self.epochs, patience), *callbacks],
            validation_data=without_autotuning(self._batches(self.validation, for_training=False)),
            epochs=epochs,
            initial_epoch=initial_epoch,
            **fit_options,
        )

    def validation_scores(self) -> dict[str, float]:
        """Those of `Forecaster.evaluate`, over all targets and steps."""
        self._calibrate()
        windows = self.validation.complete() or self.validation
        if not windows:
            raise ValueError("Too few rows: none is left to score a trial on. Raise `validation`.")
        return score_all_targets(self._fitted, windows, self.settings.quantiles)

    def result(self) -> Fitted:
        """Calibrate and score the weights that the model now has. Then learn from all rows."""
        self.progress.announce("Calibrating on the held-out rows")
        self._fitted.history = self.epochs.history() or self._untrained_history
        self._calibrate()
        if self.validation:
            self._fitted.held_out = score_held_out(
                self._fitted, self.validation, self.settings.quantiles
            )
        if self.learns_all_rows:
            self._learn_all_rows()
        if self._backup is not None:
            self._backup.delete()
        self.notes.tell()
        return self._fitted

    def _agreed_with_workers(self, settings: Settings) -> Settings:
        if not workers.are_several():
            return settings
        if math.isfinite(self.progress.time_limit):
            raise ValueError(
                "Workers cannot keep a `time_limit`, because each would stop at another step. "
                "Limit `epochs` instead."
            )
        workers.check_agreement(
            self._fingerprint(), "Every worker must fit the same frame with the same arguments."
        )
        return replace(settings, seed=workers.common_seed()) if settings.seed is None else settings

    def _resume(
        self, callbacks: Sequence[keras.callbacks.Callback]
    ) -> list[keras.callbacks.Callback]:
        """Go on from the backup that a `BackupAndRestore` names, and return the other callbacks."""
        others = []
        for callback in callbacks:
            if isinstance(callback, keras.callbacks.BackupAndRestore):
                self._backup = Backup(callback, self._fingerprint(), self.epochs)
                if self._backup.restore(self.model):
                    self.progress.announce(f"Resuming after epoch {len(self.epochs)}")
            else:
                others.append(callback)
        if workers.are_several():
            workers.check_agreement(len(self.epochs), "The workers must share one backup folder.")
        return others

    def _calibrate(self) -> None:
        self._fitted.recipe = self.recipe = self.recipe.calibrated(
            self._fitted.network if self.epochs or not self.recipe.has_baseline else None,
            self.training,
            self.validation,
            self.settings.quantiles,
            self.notes,
        )

    def _learn_all_rows(self) -> None:
        self.progress.announce("Learning from the newest rows")
        everything = with_all_labels(self.training)
        self._fitted.recipe = self.recipe = self.recipe.refitted(everything, self.progress)
        if not self.epochs or self.progress.remaining <= 0:
            return
        # The optimizer's state belongs to the last epoch, and the weights to the best.
        for variable, value in zip(
            self.model.optimizer.variables, self._fresh_optimizer, strict=True
        ):
            variable.assign(value)
        self._fit(
            self._batches(everything, for_training=True),
            reserve=0.05 * self.progress.remaining,
            epochs=math.ceil(_FINAL_SHARE * self.epochs.until_best),
            verbose=self.progress.verbose,
        )

    def _batches(self, windows: Windows, *, for_training: bool) -> Batches:
        batches = self.recipe.batches(windows, self._batch_size, for_training=for_training)
        batches.share = workers.own_share()
        return batches

    def _fit(
        self,
        batches: Batches,
        reserve: float,
        first: Sequence[keras.callbacks.Callback] = (),
        last: Sequence[keras.callbacks.Callback] = (),
        **options: Any,
    ) -> None:
        """`reserve` is the seconds of a time limit to leave for what follows.

        `first` and `last` are callbacks to run before and after the recipe's.
        """
        callbacks = [*first, *self.recipe.callbacks(), Shuffle(batches, self.settings.seed)]
        if math.isfinite(reserve):
            callbacks.append(StopInTime(self.progress, reserve))
        with workers.feeding_own_shares():
            self.model.fit(
                without_autotuning(batches), callbacks=[*callbacks, *last], shuffle=False, **options
            )

    def _is_not_worth_training(self) -> bool:
        losses = self.recipe.untrained_losses(self.training, self.validation)
        if losses is not None:
            self._untrained_history = {name: [float(loss)] for name, loss in losses.items()}
            self.notes.add(
                "found no pattern for its network in the errors of its statistical baseline, and "
                "did not train it. Pass `epochs` to train it anyway"
            )
        return losses is not None

    def _has_time_to_train(self) -> bool:
        """A network without which there is no forecast is trained for a step in any case."""
        if math.isinf(self.progress.time_limit) or not self.recipe.has_baseline:
            return True
        before = self.progress.elapsed
        if self.progress.remaining > 0:
            self._fitted.network(self.recipe.encode(self.validation[:1]))
        startup = _STARTUP_OVER_FORECAST * (self.progress.elapsed - before)
        if startup + self._seconds_to_build < self.progress.remaining:
            return True
        self.notes.add(f"had no time to train its network in {self.progress.time_limit:g} s")
        return False

    def _even_batch_size(self, wanted: int | None) -> int:
        """No larger than the training windows need, and a multiple of the number of devices."""
        usual = self.recipe.schedule().batch_size
        size = usual if wanted is None else check_size("batch_size", wanted)
        replicas = replica_count(self.model)
        return math.ceil(min(size, len(self.training)) / replicas) * replicas

    def _usual_patience(self, steps_per_epoch: int) -> int:
        epochs = math.ceil(self.recipe.schedule().patience_steps / steps_per_epoch)
        return min(max(epochs, _LEAST_PATIENCE), _MOST_PATIENCE)


def _seed_variables(model: keras.Model) -> list[keras.Variable]:
    weights = {id(weight) for weight in model.weights}
    return [variable for variable in model.variables if id(variable) not in weights]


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
