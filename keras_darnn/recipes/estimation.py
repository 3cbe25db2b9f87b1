"""Estimates that vary smoothly along the horizon, and shrink to a prior where data is scarce.

Each is made at a few steps, the knots, from the forecasts near each, and is then interpolated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from keras_darnn.data.windows import Windows

_KNOT_GROWTH = 3
# Errors `k` steps ahead from neighbouring origins are correlated: about `k` to this power count as
# one. The series of a panel share their dates, and count as the square root of their number.
_OVERLAP_POWER = 0.7
_WEIGHTS, _WEIGHT_PRIOR_STD = np.linspace(0, 1, 41), 0.25
# At this effective sample size, a model with many parameters is expected to be half as useful as
# with unlimited data.
_HALFWAY_SIZE = 1500
_WINDOWS_AT_ONCE = 256
# More targets than this each get a smaller sample, so that time and memory stay bounded.
_USUAL_TARGETS, _LEAST_SIZE = 8, 100
_BOOSTING_ROUNDS, _BOOSTING_RATE, _BOOSTING_RIDGE = 20, 0.3, 50


class Group(NamedTuple):
    """The labelled forecasts of one target near one knot."""

    knot: int  # its position among the knots
    target: int
    where: tuple[np.ndarray, np.ndarray]  # indexes `(windows, steps)`
    effective_size: float

    def of(self, values: np.ndarray) -> np.ndarray:
        """Their entries of an array `(windows, steps, targets, ...)`."""
        return values[(*self.where, self.target)]


@dataclass(frozen=True)
class Sample:
    """Some windows, with some steps near each knot."""

    windows: Windows
    steps: np.ndarray  # (windows, steps)
    labels: np.ndarray  # (windows, steps, targets)
    effective_size: float  # of all the windows that it was drawn from, one step ahead

    @classmethod
    def draw(cls, windows: Windows, size: int) -> Self:
        """About `size` forecasts for each knot: the same each time."""
        horizon, random = windows.geometry.horizon, np.random.default_rng(0)
        n_effective = effective_size(windows)
        size = max(
            size * _USUAL_TARGETS // max(windows.geometry.targets, _USUAL_TARGETS), _LEAST_SIZE
        )
        windows = windows.thinned(size)
        # Few windows each give more steps.
        repeats = int(np.clip(size // max(len(windows), 1), 1, min(horizon, 8)))
        centres = np.repeat(knots(horizon), repeats)
        factors = _KNOT_GROWTH ** random.uniform(-0.5, 0.5, (len(windows), len(centres)))
        steps = np.clip(np.rint(centres * factors), 1, horizon).astype(int)
        steps[:, :repeats] = 1
        return cls(windows, steps, windows.labels(steps), n_effective)

    def gather(
        self, read: Callable[[Windows, np.ndarray], tuple[np.ndarray, ...]]
    ) -> list[np.ndarray]:
        """Call `read(windows, steps)` on a few windows at a time, and join its results."""
        starts = range(0, max(len(self.windows), 1), _WINDOWS_AT_ONCE)
        chunks = [slice(start, start + _WINDOWS_AT_ONCE) for start in starts]
        results = [read(self.windows[chunk], self.steps[chunk]) for chunk in chunks]
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def groups(self) -> Iterator[Group]:
        """Knot by knot from the nearest, and target by target."""
        knot_steps = knots(self.windows.geometry.horizon)
        columns = np.split(np.arange(self.steps.shape[1]), len(knot_steps))
        for knot, target in np.ndindex(len(knot_steps), self.labels.shape[2]):
            is_labelled = ~np.isnan(self.labels[:, columns[knot], target])
            windows, steps = np.nonzero(is_labelled)
            size = self.effective_size * len(windows) / max(is_labelled.size, 1)
            size = min(len(windows), size / knot_steps[knot] ** _OVERLAP_POWER)
            yield Group(knot, target, (windows, columns[knot][steps]), size)


def effective_size(windows: Windows, step: int = 1) -> float:
    """How many independent forecasts, `step` steps ahead, these windows amount to."""
    n_series = max(len(np.unique(windows.series)), 1)
    return len(windows) / np.sqrt(n_series) / step**_OVERLAP_POWER


def shrinkage_weight(windows: Windows, halfway: float = _HALFWAY_SIZE) -> float:
    """Return `n / (n + halfway)`, where `n` is the effective sample size."""
    n = effective_size(windows)
    return n / (n + halfway)


def knots(horizon: int) -> np.ndarray:
    """Steps 1, 3, 9... and the last."""
    count = int(np.ceil(np.log(horizon) / np.log(_KNOT_GROWTH) - 0.25)) + 1
    return np.unique([*_KNOT_GROWTH ** np.arange(count - 1), horizon])


def at_steps(by_knot: np.ndarray, steps: np.ndarray, horizon: int) -> np.ndarray:
    """Interpolate `(knots, ...)` in the log of the step. The result is `(*steps.shape, ...)`."""
    position = np.interp(np.log(steps), np.log(knots(horizon)), np.arange(len(by_knot)))
    weights = np.maximum(1 - np.abs(position[..., None] - np.arange(len(by_knot))), 0)
    return np.tensordot(weights, by_knot, 1)


def posterior_mode(
    choices: np.ndarray, losses: np.ndarray, n: float, prior: float, prior_std: float | np.ndarray
) -> float:
    """The most probable choice, given each one's mean absolute error and a normal prior.

    With Laplace errors of unknown scale, `n` of them have the likelihood `loss ** -n`.
    """
    minus_log_posterior = n * np.log(losses + 1e-12) + ((choices - prior) / prior_std) ** 2 / 2
    return float(choices[np.argmin(minus_log_posterior)])


def correction_weights(
    sample: Sample, errors: np.ndarray, corrections: np.ndarray, prior: float, untested: float
) -> np.ndarray:
    """`(knots, targets)`: the posterior mode of `w` in `errors = w * corrections`, from 0 to 1.

    Steps further than any of the sample's labels get the weight `untested`.
    """
    shape = (len(knots(sample.windows.geometry.horizon)), errors.shape[2])
    weights = np.full(shape, float(untested))
    for group in sample.groups():
        if group.effective_size:
            residuals = group.of(errors) - _WEIGHTS[:, None] * group.of(corrections)
            losses = np.abs(residuals).mean(axis=1)
            weights[group.knot, group.target] = posterior_mode(
                _WEIGHTS, losses, group.effective_size, prior, _WEIGHT_PRIOR_STD
            )
    return weights


def boosted_residuals(
    x: np.ndarray, y: np.ndarray, held_x: np.ndarray, held_y: np.ndarray
) -> np.ndarray:
    """What componentwise L2 boosting (Bühlmann and Yu, 2003) on `x` leaves of `held_y`.

    Its terms are the columns and their pairwise products, with Huber's loss. It keeps the round
    with the least absolute error on `held_y`.
    """
    mean, std = x.mean(axis=0), x.std(axis=0) + 1e-9
    x, held_x = (np.c_[np.ones(len(a)), np.clip((a - mean) / std, -3, 3)] for a in (x, held_x))
    x = x.astype("float32")
    norms = (x * x).T @ (x * x) + _BOOSTING_RIDGE
    best = held_y
    for _ in range(_BOOSTING_ROUNDS):
        moments = (x.T * np.clip(y, -2, 2).astype("float32")) @ x
        i, j = np.unravel_index(np.argmax(moments**2 / norms), norms.shape)
        step = _BOOSTING_RATE * moments[i, j] / norms[i, j]
        y, held_y = y - step * x[:, i] * x[:, j], held_y - step * held_x[:, i] * held_x[:, j]
        best = min(best, held_y, key=lambda errors: np.abs(errors).sum())
    return best
