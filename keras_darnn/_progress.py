"""Showing what a fit is doing, and keeping it to its time."""

import time
from typing import Any

import keras

from keras_darnn._validation import check_time_limit


class Progress:
    """Starts a clock.

    Args:
        verbose: As in `keras.Model.fit`: 0 is silent.
        time_limit: In seconds, or `None`.
    """

    def __init__(self, verbose: Any = 0, time_limit: Any = None) -> None:
        self.verbose = verbose
        self.time_limit = check_time_limit(time_limit)
        self._started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return self.time_limit - self.elapsed

    def announce(self, phase: str) -> None:
        if self.verbose:
            print(f"{phase} (at {self.elapsed:.0f} s)", flush=True)


class StopInTime(keras.callbacks.Callback):
    """Ends training, within an epoch if need be, while `reserve` seconds remain."""

    def __init__(self, progress: Progress, reserve: float) -> None:
        super().__init__()
        self.progress, self.reserve = progress, reserve

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if self.progress.remaining < self.reserve:
            self.model.stop_training = True
