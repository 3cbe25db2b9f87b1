"""One training run, as `Forecaster.fit` makes it and as each trial of a search does."""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import keras

from keras_darnn._validation import check_size
from keras_darnn.forecasting import devices
from keras_darnn.forecasting.callbacks import (
    Backup,
    EpochLog,
    KeepBestEpoch,
    RaiseOnDivergence,
    Shuffle,
    StopInTime,
)
from keras_darnn.forecasting.data.frames import Frame
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Schema
from keras_darnn.forecasting.data.splits import with_all_labels
from keras_darnn.forecasting.data.trained_rows import TrainedRows
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.devices import replica_count
from keras_darnn.forecasting.evaluation import score_all_targets, score_held_out
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.batches import Batches
from keras_darnn.forecasting.settings import Fingerprint, Settings
from keras_darnn.forecasting.workarounds import without_autotuning
from keras_darnn.layers.fast import xla

_MIN_PATIENCE, _MAX_PATIENCE = 4, 20
# The final training on all rows takes this fraction of the epochs up to the best one.
_FINAL_EPOCHS_FRACTION = 0.4
# Under a time limit, the epochs get this fraction of what is left after fitting the baseline twice.
_TRAINING_TIME_FRACTION = 0.65
# Starting to train takes about this many times as long as the network's first forecast.
_STARTUP_OVER_FORECAST = 6


class TrainingRun:
    """One fit, in three calls: the constructor, `train` and `result`.

    The constructor cuts the frame into windows, fits the baseline and builds the network. The calls
    are separate because a tuner builds a model first, and later trains it or loads a trial's
    weights into it. Set `progress` before `train` to restart the time limit.

    `longest_window` restricts validation to the origins that a window of that length has too, so
    that runs with different windows can be compared.
    """

    def __init__(
        self,
        settings: Settings,
        frame: Frame,
        validation_size: float | None,
        notes: Notes,
        progress: Progress | None = None,
        longest_window: int = 1,
    ) -> None:
        self.notes, self.progress = notes, progress or Progress()
        self._fingerprint = Fingerprint(settings, frame, validation_size)
        self.settings = settings = self._agreed_with_workers(settings)
        fit_arguments = {"validation": validation_size}
        if validation_size is None:
            validation_size = settings.recipe.default_validation
        self.learns_all_rows = validation_size is None
        self.progress.announce("Reading the frame")
        schema, self.training, self.validation = Schema.fit(
            settings.request, frame, validation_size, notes, longest_window
        )
        notes.warn()
        self.progress.announce(schema.describe())

        started = self.progress.elapsed
        with _seeded(settings.seed):
            self.recipe, self.model = settings.recipe.fit(
                self.training, self.validation, settings.layer_options, self.progress
            )
        self.compile()
        self._seconds_to_build = self.progress.elapsed - started
        self._fitted = Fitted(schema, self.recipe, self.model, monitor=self.recipe.monitor)
        has_times = schema.keys.axis.kind != "rows"
        self._fitted.trained_rows = TrainedRows.of(self.training.table, has_times)
        self._fitted.fit_arguments = fit_arguments
        self.epoch_log = EpochLog(self.recipe.monitor)
        self._batch_size = self._batch_size_for_replicas(None)
        self._backup: Backup | None = None
        self._untrained_history: dict[str, list[float]] = {}

    @property
    def is_trained(self) -> bool:
        return len(self.epoch_log) > 0

    def compile(self, optimizer: keras.Optimizer | None = None, loss: Any = None) -> None:
        """Compile the network, by default with the recipe's optimizer and loss."""
        if optimizer is None:
            optimizer = self.recipe.optimizer(
                self.settings.learning_rate, self.settings.weight_decay
            )
        self.recipe.compile(self.model, optimizer, loss)
        forecasts = len(self.training) * self.training.spec.horizon
        seconds = 0 if self.settings.is_brief else self.progress.time_limit
        xla.decide(self.model, self.model.loss, forecasts=forecasts, seconds=seconds)
        # Building it now saves a second trace of the training step, and lets a backup restore it.
        self.model.optimizer.build(self.model.trainable_variables)
        self._fresh_optimizer = [x.numpy() for x in self.model.optimizer.variables]

    def random_state(self) -> list[list[int]]:
        """Return the states of dropout's seed generators, which saved weights lack."""
        return [variable.numpy().tolist() for variable in _seed_variables(self.model)]

    def resume_from(
        self, logs: list[dict[str, float]], batch_size: int | None, random_state: list[list[int]]
    ) -> None:
        """Continue from another run's `logs`. The model must already hold its best weights."""
        self.epoch_log = EpochLog(self.recipe.monitor, logs, self.model.get_weights())
        self._batch_size = self._batch_size_for_replicas(batch_size)
        self._fitted.fit_arguments |= {"epochs": len(logs) or None, "batch_size": batch_size}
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
        time_limit = self.progress.time_limit
        self._fitted.fit_arguments |= {
            "epochs": epochs,
            "batch_size": batch_size,
            "patience": patience,
            "time_limit": time_limit if math.isfinite(time_limit) else None,
        }
        epochs = (
            self.recipe.training_defaults().epochs
            if epochs is None
            else check_size("epochs", epochs)
        )
        self._batch_size = self._batch_size_for_replicas(batch_size)
        if patience is not None:
            check_size("patience", patience, minimum=0)
        callbacks = self._resume(
            callbacks or (), batch_size or self.recipe.training_defaults().batch_size
        )
        if not (self.training and self.validation):
            return
        if not self._has_time_to_train() or (may_skip and self._skip_if_unlikely_to_help()):
            return
        training = self._batches(self.training, for_training=True)
        patience = self._usual_patience(len(training)) if patience is None else patience
        initial_epoch = max(initial_epoch, len(self.epoch_log))
        if initial_epoch >= epochs or self.epoch_log.is_out_of_patience(patience):
            self.model.set_weights(self.epoch_log.best_weights or self.model.get_weights())
            return
        self.progress.announce("Training the network")
        available = self.progress.remaining - self._seconds_to_build
        self._fit(
            training,
            reserve=self._seconds_to_build + (1 - _TRAINING_TIME_FRACTION) * available,
            before=[] if self._backup is None else [self._backup],
            after=[RaiseOnDivergence(), KeepBestEpoch(self.epoch_log, patience), *callbacks],
            validation_data=without_autotuning(self._batches(self.validation, for_training=False)),
            epochs=epochs,
            initial_epoch=initial_epoch,
            **fit_options,
        )

    def current_logs(self) -> dict[str, float]:
        """Return the logs that an epoch would end with if it left the weights as they are."""
        logs: dict[str, float] = {}
        for prefix, windows in [("", self.training), ("val_", self.validation)]:
            batches = without_autotuning(self._batches(windows, for_training=False))
            losses = self.model.evaluate(batches, verbose=0, return_dict=True)
            logs |= {prefix + name: float(loss) for name, loss in losses.items()}
        return logs

    def validation_scores(self) -> dict[str, float]:
        """Return the validation errors of `Forecaster.evaluate`, over all targets and steps."""
        self._calibrate()
        windows = self.validation.complete() or self.validation
        if not windows:
            raise ValueError("Too few rows: none is left to score a trial on. Raise `validation`.")
        return score_all_targets(self._fitted, windows, self.settings.quantiles)

    def result(self) -> Fitted:
        """Calibrate and score the current weights, and then train on all rows if that is due."""
        self.progress.announce("Calibrating on the held-out rows")
        self._fitted.history = self.epoch_log.history() or self._untrained_history
        self._calibrate()
        if self.validation:
            self._fitted.held_out = score_held_out(
                self._fitted, self.validation, self.settings.quantiles
            )
        if self.learns_all_rows:
            self._learn_all_rows()
        if self._backup is not None:
            self._backup.delete()
        self.notes.warn()
        return self._fitted

    def _agreed_with_workers(self, settings: Settings) -> Settings:
        if not devices.has_several_workers():
            return settings
        if math.isfinite(self.progress.time_limit):
            raise ValueError(
                "Workers cannot keep a `time_limit`, because each would stop at another step. "
                "Limit `epochs` instead."
            )
        devices.check_data_parallel()
        devices.check_agreement(
            self._fingerprint.digest(),
            "Every worker must fit the same frame with the same arguments.",
        )
        return replace(settings, seed=devices.common_seed()) if settings.seed is None else settings

    def _resume(
        self, callbacks: Sequence[keras.callbacks.Callback], batch_size: int
    ) -> list[keras.callbacks.Callback]:
        """Restore the backup that a `BackupAndRestore` names, and return the other callbacks."""
        others = []
        for callback in callbacks:
            if isinstance(callback, keras.callbacks.BackupAndRestore):
                self._backup = Backup(callback, self._fingerprint, int(batch_size), self.epoch_log)
                if self._backup.restore(self.model):
                    self.progress.announce(f"Resuming after epoch {len(self.epoch_log)}")
            else:
                others.append(callback)
        if devices.has_several_workers():
            devices.check_agreement(
                len(self.epoch_log), "The workers must share one backup folder."
            )
        return others

    def _calibrate(self) -> None:
        self._fitted.recipe = self.recipe = self.recipe.calibrated(
            self._fitted.run_network if self.is_trained or not self.recipe.has_baseline else None,
            self.training,
            self.validation,
            self.settings.quantiles,
            self.notes,
        )

    def _learn_all_rows(self) -> None:
        self.progress.announce("Training on all rows")
        everything = with_all_labels(self.training)
        self._fitted.recipe = self.recipe = self.recipe.refitted(everything, self.progress)
        if not self.is_trained or self.progress.remaining <= 0:
            return
        # Reset the optimizer, whose state is the last epoch's while the weights are the best's.
        for variable, value in zip(
            self.model.optimizer.variables, self._fresh_optimizer, strict=True
        ):
            variable.assign(value)
        self._fit(
            self._batches(everything, for_training=True),
            reserve=0.05 * self.progress.remaining,
            after=[RaiseOnDivergence()],
            epochs=math.ceil(_FINAL_EPOCHS_FRACTION * self.epoch_log.until_best),
            verbose=self.progress.verbose,
        )

    def _batches(self, windows: Windows, *, for_training: bool) -> Batches:
        batches = self.recipe.batches(windows, self._batch_size, for_training=for_training)
        batches.shard = devices.own_shard()
        return batches

    def _fit(
        self,
        batches: Batches,
        reserve: float,
        before: Sequence[keras.callbacks.Callback] = (),
        after: Sequence[keras.callbacks.Callback] = (),
        **options: Any,
    ) -> None:
        """Call `model.fit`, and stop while `reserve` seconds of the time limit are left.

        `before` and `after` are callbacks, which run in that order around the recipe's.
        """
        callbacks = [*before, *self.recipe.callbacks(), Shuffle(batches, self.settings.seed)]
        if math.isfinite(reserve):
            callbacks.append(StopInTime(self.progress, reserve))
        with devices.feeding_own_shards():
            self.model.fit(
                without_autotuning(batches),
                callbacks=[*callbacks, *after],
                shuffle=False,
                **options,
            )

    def _skip_if_unlikely_to_help(self) -> bool:
        """Return whether training is skipped. If so, record the untrained losses and warn."""
        losses = self.recipe.untrained_losses(self.training, self.validation)
        if losses is None:
            return False
        self._untrained_history = {name: [float(loss)] for name, loss in losses.items()}
        self.notes.add(
            "found no pattern for its network in the errors of its statistical baseline, and "
            "did not train it. Pass `epochs` to train it anyway"
        )
        return True

    def _has_time_to_train(self) -> bool:
        """Whether the time limit leaves room to start. Without a baseline it always trains."""
        if math.isinf(self.progress.time_limit) or not self.recipe.has_baseline:
            return True
        before = self.progress.elapsed
        if self.progress.remaining > 0:
            self._fitted.run_network(self.recipe.encode(self.validation[:1]))
        startup = _STARTUP_OVER_FORECAST * (self.progress.elapsed - before)
        if startup + self._seconds_to_build < self.progress.remaining:
            return True
        self.notes.add(f"had no time to train its network in {self.progress.time_limit:g} s")
        return False

    def _batch_size_for_replicas(self, wanted: int | None) -> int:
        """Cap the batch size by the data, and round it up to a multiple of the replicas."""
        usual = self.recipe.training_defaults().batch_size
        size = usual if wanted is None else check_size("batch_size", wanted)
        replicas = replica_count(self.model)
        return math.ceil(min(size, len(self.training)) / replicas) * replicas

    def _usual_patience(self, steps_per_epoch: int) -> int:
        epochs = math.ceil(self.recipe.training_defaults().patience_steps / steps_per_epoch)
        return min(max(epochs, _MIN_PATIENCE), _MAX_PATIENCE)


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
