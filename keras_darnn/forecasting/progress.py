"""Printing the phases of a fit, and measuring its time limit."""

import time
from typing import Any

from keras_darnn._validation import check_time_limit


class Progress:
    """A timer that starts when it is created.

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
