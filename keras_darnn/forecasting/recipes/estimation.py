"""Estimating coefficients that vary along the horizon, with shrinkage to a prior on little data.

Each is estimated at a few steps, the knots, from the forecasts near each, and is then interpolated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from keras_darnn.forecasting.data.windows import Windows

_KNOT_GROWTH = 3
# Errors `k` steps ahead from neighbouring origins are correlated, so `k ** _OVERLAP_POWER` of them
# count as one. The series of a panel count as the square root of their number.
_OVERLAP_POWER = 0.7
_WEIGHTS, _WEIGHT_PRIOR_STD = np.linspace(0, 1, 41), 0.25
# At this effective sample size, the prior weight of a model with many parameters is half of what it
# is with unlimited data.
_PRIOR_SAMPLE_SIZE = 1500
_WINDOWS_AT_ONCE = 256
# More targets than this each get a smaller sample, so that time and memory stay bounded.
_USUAL_TARGETS, _MIN_SIZE = 8, 100
_BOOSTING_ROUNDS, _BOOSTING_RATE, _BOOSTING_RIDGE = 20, 0.3, 50


@dataclass(frozen=True)
class BaselineOptions:
    """The baseline's methods and priors. They are saved, since its coefficients depend on them."""

    # Whether exponential smoothing is used, for base forecasts, for the error scale and for the
    # probability of a zero.
    uses_smoothing: bool = True
    trend_damping: float | None = 0.97
    weight_std: float = 0.04  # the prior standard deviation of a base forecast's weight
    # The error scale's prior has this slope on the last of `uncertainty.scale_features`, and counts
    # as this many forecasts.
    scale_prior_slope: float = 0.85
    scale_prior_size: float = 15


class Group(NamedTuple):
    """The labelled forecasts of one target near one knot."""

    knot: int  # its position among the knots
    target: int
    where: tuple[np.ndarray, np.ndarray]  # indexes `(windows, steps)`
    effective_size: float

    def of(self, values: np.ndarray) -> np.ndarray:
        """Select this group's entries from an array `(windows, steps, targets, ...)`."""
        return values[(*self.where, self.target)]


@dataclass(frozen=True)
class Sample:
    """A sample of windows, each with some steps near each knot."""

    windows: Windows
    steps: np.ndarray  # (windows, steps)
    labels: np.ndarray  # (windows, steps, targets)
    effective_size: float  # of all the windows that it was drawn from, one step ahead

    @classmethod
    def draw(cls, windows: Windows, size: int) -> Self:
        """Draw about `size` forecasts for each knot, with a fixed seed."""
        horizon, random = windows.spec.horizon, np.random.default_rng(0)
        n_effective = effective_size(windows)
        size = max(size * _USUAL_TARGETS // max(windows.spec.targets, _USUAL_TARGETS), _MIN_SIZE)
        windows = windows.subsample(size)
        # With few windows, each gives more steps.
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
        """Yield the groups, ordered by knot and then by target."""
        knot_steps = knots(self.windows.spec.horizon)
        columns = np.split(np.arange(self.steps.shape[1]), len(knot_steps))
        for knot, target in np.ndindex(len(knot_steps), self.labels.shape[2]):
            is_labelled = ~np.isnan(self.labels[:, columns[knot], target])
            windows, steps = np.nonzero(is_labelled)
            size = self.effective_size * len(windows) / max(is_labelled.size, 1)
            size = min(len(windows), size / knot_steps[knot] ** _OVERLAP_POWER)
            yield Group(knot, target, (windows, columns[knot][steps]), size)


def effective_size(windows: Windows, step: int = 1) -> float:
    """Return the effective sample size, `windows / √series / step ** 0.7`."""
    n_series = max(len(np.unique(windows.series)), 1)
    return len(windows) / np.sqrt(n_series) / step**_OVERLAP_POWER


def shrinkage_weight(windows: Windows, prior_size: float = _PRIOR_SAMPLE_SIZE) -> float:
    """Return `n / (n + prior_size)`, where `n` is the effective sample size."""
    n = effective_size(windows)
    return n / (n + prior_size)


def knots(horizon: int) -> np.ndarray:
    """Return the steps 1, 3, 9... and the horizon."""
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
    """Return the most probable of `choices`, given their mean absolute errors and a normal prior.

    With Laplace errors of unknown scale, `n` of them have the likelihood `loss ** -n`.
    """
    minus_log_posterior = n * np.log(losses + 1e-12) + ((choices - prior) / prior_std) ** 2 / 2
    return float(choices[np.argmin(minus_log_posterior)])


def correction_weights(
    sample: Sample, errors: np.ndarray, corrections: np.ndarray, prior: float, untested: float
) -> np.ndarray:
    """Return `(knots, targets)`: the posterior mode of `w` in `errors = w * corrections`.

    `w` lies from 0 to 1. Knots beyond the sample's furthest label get the weight `untested`.
    """
    shape = (len(knots(sample.windows.spec.horizon)), errors.shape[2])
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
    """Return the residuals of `held_y` after componentwise L2 boosting (Bühlmann and Yu, 2003).

    The terms are the columns of `x` and their pairwise products, fitted with Huber's loss. The
    iteration with the least absolute error on `held_y` is kept.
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
