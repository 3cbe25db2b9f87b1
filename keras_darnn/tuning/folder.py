"""What the hypermodel keeps in a tuner's folder, beside the tuner's own files."""

import inspect
import json
import os
from typing import NamedTuple

import keras
import keras_tuner
from keras_tuner.errors import FatalValueError

from keras_darnn import _storage
from keras_darnn.forecasting.backup import copy_backup

_CLAIM = "keras_darnn.txt"


class TrialRecord(NamedTuple):
    """What it takes, beside a trial's weights, to finish it."""

    logs: list[dict[str, float]]  # of each epoch
    batch_size: int
    random_state: list[list[int]]


def claim_on(tuner: keras_tuner.Tuner) -> str | None:
    """The identity of the search that has claimed the tuner's folder."""
    claim = _storage.read(os.path.join(tuner.project_dir, _CLAIM))
    return None if claim is None else claim.decode(errors="replace")


def calling_tuner() -> keras_tuner.Tuner | None:
    """The tuner that is building a model. KerasTuner does not pass itself to `build`."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        # Reading a frame's locals keeps them alive, so the user's frames are left alone.
        if frame.f_globals.get("__name__", "").startswith("keras_tuner."):
            owner = frame.f_locals.get("self")
            if isinstance(owner, keras_tuner.Tuner):
                return owner
    return None


class SearchFolder:
    """Claims the tuner's folder for one search, or refuses a folder that another has claimed.

    Args:
        identity: A text that differs between searches whose trials cannot be compared.
    """

    def __init__(self, tuner: keras_tuner.Tuner, identity: str) -> None:
        self.tuner = tuner
        claim = claim_on(tuner)
        if claim is None:
            _storage.write(os.path.join(tuner.project_dir, _CLAIM), identity.encode())
        elif claim != identity:
            raise self._refusal("a search on other data, or with other arguments or objective")

    def backup_for(
        self, trial: keras_tuner.engine.trial.Trial, execution: int
    ) -> keras.callbacks.Callback:
        """With this, a trial that was killed goes on, and so does one that Hyperband promotes."""
        name = f"execution{execution}"
        folder = self._path(trial.trial_id, name)
        if (parent := trial.hyperparameters.values.get("tuner/trial_id")) is not None:
            copy_backup(self._path(parent, name), folder)
        return keras.callbacks.BackupAndRestore(folder, delete_checkpoint=False)

    def write_record(self, trial_id: str, record: TrialRecord) -> None:
        text = json.dumps(record._asdict(), default=float)
        _storage.write(self._path(trial_id, "record.json"), text.encode())

    def read_record(self, trial_id: str) -> TrialRecord:
        content = _storage.read(self._path(trial_id, "record.json"))
        if content is None:
            raise self._refusal("trials of another hypermodel, or of an older keras_darnn")
        return TrialRecord(**json.loads(content))

    def _path(self, trial_id: str, name: str) -> str:
        return os.path.join(self.tuner.get_trial_dir(trial_id), name)

    def _refusal(self, contents: str) -> ValueError:
        return FatalValueError(
            f"{self.tuner.project_dir} holds {contents}. Give the tuner `overwrite=True` to start "
            "afresh, or another `directory` or `project_name`."
        )
