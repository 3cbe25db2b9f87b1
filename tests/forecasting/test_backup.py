import signal
import sys

import keras
import numpy as np
import pandas as pd
import pytest
from support import run_python, shop

from keras_darnn import Forecaster
from keras_darnn.forecasting import files

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
ARGUMENTS = {"window": 2, "units": 2, "dropout": 0.2, "seed": 0}
EPOCHS = 8


class SpoilWeights(keras.callbacks.Callback):
    """Makes sure that the best epoch comes before the break, so that it has to be remembered."""

    def on_epoch_begin(self, epoch, logs=None):
        if epoch == 4:
            bias = self.model.get_layer("correction").bias
            bias.assign(bias + 1000)


def fit(*callbacks, frame=None, **arguments):
    forecaster = Forecaster("sales", **ARGUMENTS | arguments)
    frame = shop(120) if frame is None else frame
    callbacks = [*callbacks, SpoilWeights()]
    return forecaster.fit(frame, epochs=EPOCHS, batch_size=16, verbose=0, callbacks=callbacks)


def backup(folder, **options):
    return keras.callbacks.BackupAndRestore(str(folder), **options)


def interrupt_at(epoch):
    def check(now, logs):
        if now == epoch:
            raise KeyboardInterrupt

    return keras.callbacks.LambdaCallback(on_epoch_begin=check)


def count_epochs(begun):
    return keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: begun.append(epoch))


def assert_same(resumed, whole):
    assert resumed.history == whole.history
    for ours, theirs in zip(resumed.model.get_weights(), whole.model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    pd.testing.assert_frame_equal(resumed.predict(shop(120)), whole.predict(shop(120)))


@pytest.mark.slow
def test_a_resumed_fit_ends_exactly_as_an_unbroken_one(tmp_path):
    folder, begun = tmp_path / "backup", []
    whole = fit()
    assert np.argmin(whole.history["val_loss"]) < 4
    with pytest.raises(KeyboardInterrupt):
        fit(backup(folder), interrupt_at(6))

    with pytest.raises(ValueError, match="other data or with other arguments"):
        fit(backup(folder), frame=shop(120, seed=1))
    with pytest.raises(ValueError, match="other data or with other arguments"):
        fit(backup(folder), learning_rate=0.1)

    assert_same(fit(backup(folder), count_epochs(begun)), whole)
    assert begun == [6, 7] and not folder.exists()


@pytest.mark.slow
def test_a_backup_that_is_kept_spares_a_later_fit_its_epochs(tmp_path):
    first, begun = fit(backup(tmp_path, delete_checkpoint=False)), []
    assert_same(fit(backup(tmp_path), count_epochs(begun)), first)
    assert begun == []


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_a_process_that_is_killed_within_an_epoch_resumes(backend, tmp_path):
    code = """
    import os, runpy, signal, keras
    globals().update(runpy.run_path(os.environ["TESTS"]))
    folder, begun = "backup", []
    if os.path.exists(folder):
        assert_same(fit(backup(folder), count_epochs(begun)), fit())
        assert begun == [5, 6, 7]
    else:
        def kill(batch, logs):
            if begun[-1] == 5 and batch == 2:
                os.kill(os.getpid(), signal.SIGKILL)
        kill_soon = keras.callbacks.LambdaCallback(on_train_batch_begin=kill)
        fit(backup(folder), count_epochs(begun), kill_soon)
    """
    options = {"code": code, "cwd": tmp_path, "KERAS_BACKEND": backend, "TESTS": __file__}
    assert run_python(**options, check=False).returncode == -signal.SIGKILL
    run_python(**options)


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 and no more"])
def test_a_damaged_backup_is_named(content, tmp_path):
    (tmp_path / "forecaster-backup.npz").write_bytes(content)
    with pytest.raises(ValueError, match=r"forecaster-backup.npz is damaged"):
        fit(backup(tmp_path), recipe="paper")


def test_a_remote_folder_is_not_taken_for_a_local_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = "ram://bucket/backup/file"  # TensorFlow's stand-in for gs://, in memory
    assert files.read(path) is None
    files.write(path, b"\x00\xff")
    assert files.read(path) == b"\x00\xff" and not list(tmp_path.iterdir())
    files.remove(path)
    assert files.read(path) is None


def test_a_backup_belongs_to_its_local_times_and_batch_size_in_any_unit(tmp_path):
    def fit_on(times, batch_size=16):
        forecaster, begun = Forecaster("sales", recipe="paper", **ARGUMENTS), []
        callbacks = [backup(tmp_path, delete_checkpoint=False), count_epochs(begun)]
        frame = shop(60).set_axis(times)
        forecaster.fit(frame, epochs=1, batch_size=batch_size, verbose=0, callbacks=callbacks)
        return begun

    times = shop(60).index.tz_localize("UTC")
    assert fit_on(times.as_unit("ns")) == [0]
    assert fit_on(times.as_unit("s")) == []
    for other in [(times.tz_convert("Asia/Tokyo"),), (times, 8)]:
        with pytest.raises(ValueError, match="other data or with other arguments"):
            fit_on(*other)
