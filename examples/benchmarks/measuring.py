"""Timing and memory, measured so that a busy machine affects all contenders alike."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

import numpy as np


def seconds(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def interleave(runs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, np.ndarray]:
    """Each run's seconds in each round, the runs taking turns."""
    times = np.array([[seconds(run) for run in runs.values()] for _ in range(rounds)])
    return dict(zip(runs, times.T, strict=True))


def spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.2f}× ({ratios.min():.2f} to {ratios.max():.2f})"


def peak_gigabytes() -> float:
    """This process's peak resident memory so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_fresh_process(*arguments: object) -> None:
    """Run this script again with other arguments."""
    subprocess.run([sys.executable, sys.argv[0], *map(str, arguments)], check=True)
