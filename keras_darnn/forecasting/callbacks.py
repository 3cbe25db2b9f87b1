"""The callbacks of a training run: early stopping, shuffling, the time limit and backups."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from keras_darnn.forecasting import devices, files
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.batches import Batches
from keras_darnn.forecasting.settings import Fingerprint

_FILE_NAME = "forecaster-backup.npz"


@dataclass
class EpochLog:
    """The logs and best weights of a network's epochs, including those before a resumed fit."""

    monitor: str  # the entry of the logs by which they are compared
    logs: list[dict[str, float]] = field(default_factory=list)
    best_weights: list[np.ndarray] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.logs)

    @property
    def until_best(self) -> int:
        """The number of epochs up to and including the best one."""
        return int(np.argmin([logs[self.monitor] for logs in self.logs])) + 1

    def is_out_of_patience(self, patience: int) -> bool:
        """Whether the last `patience` epochs brought no improvement."""
        return bool(self.logs) and len(self) - self.until_best >= max(patience, 1)

    def history(self) -> dict[str, list[float]]:
        """The logs by name, as in the result of `keras.Model.fit`."""
        history: dict[str, list[float]] = {}
        for logs in self.logs:
            for name, value in logs.items():
                history.setdefault(name, []).append(float(value))
        return history


class KeepBestEpoch(keras.callbacks.Callback):
    """Adds each epoch to `epoch_log`, stops early, and ends with the best weights.

    Keras's `EarlyStopping` does the same, but cannot go on from the epochs of an earlier fit.
    """

    def __init__(self, epoch_log: EpochLog, patience: int) -> None:
        super().__init__()
        self.epoch_log, self.patience = epoch_log, patience

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.epoch_log.logs.append(logs)  # not a copy, because later callbacks may add entries
        if self.epoch_log.until_best == len(self.epoch_log):
            self.epoch_log.best_weights = self.model.get_weights()
        if self.epoch_log.is_out_of_patience(self.patience):
            self.model.stop_training = True

    def on_train_end(self, logs: Any = None) -> None:
        if self.epoch_log:
            self.model.set_weights(self.epoch_log.best_weights)


class Shuffle(keras.callbacks.Callback):
    """Shuffles exactly once an epoch, so that every backend and strategy sees the same batches."""

    def __init__(self, batches: Batches, seed: int | None) -> None:
        super().__init__()
        self.batches = batches
        self.random = np.random.default_rng(seed)
        self.shuffles = 0

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        while self.shuffles <= epoch:  # A resumed fit catches up with the epochs that it skips.
            self.batches.shuffle(self.random)
            self.shuffles += 1


class RaiseOnDivergence(keras.callbacks.Callback):
    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        losses = {name: logs[name] for name in ("loss", "val_mse") if name in logs}
        if not np.isfinite([*losses.values()]).all():
            found = " and ".join(f"`{name}` is {loss:.3g}" for name, loss in losses.items())
            raise FloatingPointError(
                f"Training diverged in epoch {epoch + 1}: {found}. Lower `learning_rate`, or look "
                "for extreme values."
            )


class StopInTime(keras.callbacks.Callback):
    """Ends training, within an epoch if need be, while `reserve` seconds remain."""

    def __init__(self, progress: Progress, reserve: float) -> None:
        super().__init__()
        self.progress, self.reserve = progress, reserve

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if self.progress.remaining < self.reserve:
            self.model.stop_training = True


class Backup(keras.callbacks.Callback):
    """Replaces the user's `keras.callbacks.BackupAndRestore`, and must be the first callback.

    Keras's callback would save the moving average in place of the training weights, forget the best
    epoch, and delete its files before the fit is over. This one keeps all three in one file, which
    it replaces atomically after each epoch. It refuses a backup whose fingerprint or batch size is
    another run's.
    """

    def __init__(
        self,
        original: keras.callbacks.BackupAndRestore,
        fingerprint: Fingerprint,
        batch_size: int,
        epoch_log: EpochLog,
    ) -> None:
        super().__init__()
        self.path = os.path.join(original.backup_dir, _FILE_NAME)
        self.deletes = original.delete_checkpoint
        self.fingerprint, self.batch_size, self.epoch_log = fingerprint, batch_size, epoch_log
        self.unsaved_state: list[np.ndarray] | None = None

    def restore(self, model: keras.Model) -> bool:
        """If there is a backup, put its state in `model` and its epochs in `self.epoch_log`."""
        saved = _read_backup(self.path)
        if saved is None:
            return False
        about, arrays = saved
        variables = _training_state(model)
        shapes = [tuple(variable.shape) for variable in [*variables, *model.weights]]
        is_same_run = self.fingerprint.matches(about["fingerprint"], self.batch_size)
        if not is_same_run or shapes != [x.shape for x in arrays]:
            raise ValueError(
                f"{self.path} is the backup of a fit on other data or with other arguments. "
                "Delete it to start afresh, or choose another folder."
            )
        for variable, value in zip(variables, arrays[: len(variables)], strict=True):
            variable.assign(value)
        self.epoch_log.logs, self.epoch_log.best_weights = about["logs"], arrays[len(variables) :]
        return True

    def delete(self) -> None:
        """Delete the backup, if the user's callback asks for that. Call it when `fit` ends."""
        if self.deletes and devices.is_chief():
            files.remove(self.path)

    def on_test_begin(self, logs: Any = None) -> None:
        # For validation, the recipe is about to put other weights in the model.
        self.unsaved_state = [variable.numpy() for variable in _training_state(self.model)]

    # Saving waits for these two hooks, by which all other callbacks have finished the epoch.

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._save()

    def on_train_end(self, logs: Any = None) -> None:
        self._save()

    def _save(self) -> None:
        if self.unsaved_state is None or not devices.is_chief():
            return
        digest = self.fingerprint.digest(self.batch_size)
        about = json.dumps({"fingerprint": digest, "logs": self.epoch_log.logs}, default=float)
        file = io.BytesIO()
        np.savez(file, *self.unsaved_state, *self.epoch_log.best_weights, about=about)
        files.write(self.path, file.getvalue())


def backed_up_fingerprint(callbacks: Sequence[keras.callbacks.Callback]) -> str | None:
    """Return the digest in the backup that one of the `callbacks` names, or `None`."""
    for callback in callbacks:
        if isinstance(callback, keras.callbacks.BackupAndRestore):
            saved = _read_backup(os.path.join(callback.backup_dir, _FILE_NAME))
            return None if saved is None else saved[0]["fingerprint"]
    return None


def _read_backup(path: str) -> tuple[dict[str, Any], list[np.ndarray]] | None:
    content = files.read(path)
    if content is None:
        return None
    try:
        with np.load(io.BytesIO(content)) as file:
            arrays = [file[f"arr_{i}"] for i in range(len(file) - 1)]
            return json.loads(file["about"].item()), arrays
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged. Delete it to start afresh.") from error


def copy_backup(source_folder: str, folder: str) -> None:
    """Copy a backup to `folder`, unless that has one already."""
    path = os.path.join(folder, _FILE_NAME)
    content = files.read(os.path.join(source_folder, _FILE_NAME))
    if content is not None and files.read(path) is None:
        files.write(path, content)


def _training_state(model: keras.Model) -> Sequence[keras.Variable]:
    """Return the weights, the states of dropout's generators, and the optimizer's variables."""
    return [*model.trainable_variables, *model.non_trainable_variables, *model.optimizer.variables]
