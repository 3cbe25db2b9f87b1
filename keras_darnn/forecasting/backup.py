"""Resuming a fit that was killed."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_darnn import _storage
from keras_darnn.forecasting import workers
from keras_darnn.forecasting.epochs import Epochs

_FILE_NAME = "forecaster-backup.npz"


class Backup(keras.callbacks.Callback):
    """Stands in for the user's `keras.callbacks.BackupAndRestore`.

    Keras's callback would save the moving average in place of the weights that training goes on
    from, forget the best epoch, and delete its files before the fit is over. This one keeps all
    that in one file, which it replaces whole after each epoch. It must be the first callback.

    Args:
        fingerprint: That of the run. The backup of another run is refused.
    """

    def __init__(
        self, original: keras.callbacks.BackupAndRestore, fingerprint: str, epochs: Epochs
    ) -> None:
        super().__init__()
        self.path = os.path.join(original.backup_dir, _FILE_NAME)
        self.deletes = original.delete_checkpoint
        self.fingerprint, self.epochs = fingerprint, epochs
        self.unsaved_state: list[np.ndarray] | None = None

    def restore(self, model: keras.Model) -> bool:
        """If there is a backup, put its state in `model` and its epochs in `self.epochs`."""
        saved = _read(self.path)
        if saved is None:
            return False
        about, arrays = saved
        variables = _training_state(model)
        shapes = [tuple(variable.shape) for variable in [*variables, *model.weights]]
        if about["fingerprint"] != self.fingerprint or shapes != [x.shape for x in arrays]:
            raise ValueError(
                f"{self.path} is the backup of a fit on other data or with other arguments. "
                "Delete it to start afresh, or choose another folder."
            )
        for variable, value in zip(variables, arrays[: len(variables)], strict=True):
            variable.assign(value)
        self.epochs.logs, self.epochs.best_weights = about["logs"], arrays[len(variables) :]
        return True

    def delete(self) -> None:
        """Call this when the whole fit is over."""
        if self.deletes and workers.is_chief():
            _storage.remove(self.path)

    def on_test_begin(self, logs: Any = None) -> None:
        # For validation, the recipe is about to put other weights in the model.
        self.unsaved_state = [variable.numpy() for variable in _training_state(self.model)]

    # Only by these two moments have all the other callbacks finished with an epoch.

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._save()

    def on_train_end(self, logs: Any = None) -> None:
        self._save()

    def _save(self) -> None:
        if self.unsaved_state is None or not workers.is_chief():
            return
        about = json.dumps(
            {"fingerprint": self.fingerprint, "logs": self.epochs.logs}, default=float
        )
        file = io.BytesIO()
        np.savez(file, *self.unsaved_state, *self.epochs.best_weights, about=about)
        _storage.write(self.path, file.getvalue())


def backed_up_fingerprint(callbacks: Sequence[keras.callbacks.Callback]) -> str | None:
    """That of the run whose backup one of the `callbacks` names, if there is one."""
    for callback in callbacks:
        if isinstance(callback, keras.callbacks.BackupAndRestore):
            saved = _read(os.path.join(callback.backup_dir, _FILE_NAME))
            return None if saved is None else saved[0]["fingerprint"]
    return None


def _read(path: str) -> tuple[dict[str, Any], list[np.ndarray]] | None:
    content = _storage.read(path)
    if content is None:
        return None
    try:
        with np.load(io.BytesIO(content)) as file:
            return json.loads(file["about"].item()), [
                file[f"arr_{i}"] for i in range(len(file) - 1)
            ]
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is damaged. Delete it to start afresh.") from error


def copy_backup(source_folder: str, folder: str) -> None:
    """Let a fit go on from another's backup, unless it has one of its own already."""
    path = os.path.join(folder, _FILE_NAME)
    content = _storage.read(os.path.join(source_folder, _FILE_NAME))
    if content is not None and _storage.read(path) is None:
        _storage.write(path, content)


def _training_state(model: keras.Model) -> Sequence[keras.Variable]:
    """The weights, the states of dropout's generators, and the optimizer's, with its average."""
    return [*model.trainable_variables, *model.non_trainable_variables, *model.optimizer.variables]
