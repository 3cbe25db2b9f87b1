"""The linear path: a ridge regression of the target's change, fitted in closed form.

It reads every channel's recent changes and its last level. Changes carry a trend past the training
range, and levels pull a stationary series back. How far to trust each is left to validation rows.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from keras_darnn.data.windows import Geometry, Windows

_MOST_WINDOWS = 20_000
_MOST_CHANGES = 400  # of targets, and again of other channels; the newest are kept
_PENALTIES = np.logspace(-7, 2, 19)
_AVERAGED = 24  # the best candidates' mean is steadier than the very best
_HUBER_DEVIATIONS = 2
# Levels and other channels must each cut the squared error by this factor to be used. A slight
# gain from them rarely survives a shift of the series, and the loss then has no bound.
_TOLL = 1.03


@dataclass(frozen=True)
class LinearPath:
    """`kernel` reads the flattened changes, then the last levels, for every step and target."""

    kernel: np.ndarray  # (span * channels + channels, horizon * targets)
    bias: np.ndarray  # (horizon * targets,)
    # For each target, over the training windows:
    error: np.ndarray  # the root mean squared error
    centre: np.ndarray  # the mean change
    spread: np.ndarray  # the standard deviation of the change


def changes_of(levels: Any, gain: np.ndarray, xp: Any = np) -> Any:
    """Each row less the one before it. `xp` is `numpy`, or `keras.ops` in an exported model."""
    return (levels - xp.concatenate([levels[:, :1], levels[:, :-1]], axis=1)) * gain


def fit_linear_path(training: Windows, validation: Windows, change_gain: np.ndarray) -> LinearPath:
    geometry = training.geometry
    terms = _Terms(geometry)
    x, y = _design(training, change_gain, terms.kept)
    x_held, y_held = _design(validation, change_gain, terms.kept)

    kernel = np.zeros((len(terms.kept), geometry.horizon, geometry.targets))
    bias = np.zeros(kernel.shape[1:])
    for target in range(geometry.targets):
        priors = list(terms.priors(target))
        for steps in _step_groups(y[..., target]):
            pair = _labelled(x, y[:, steps, target])
            if len(pair[0]) < 2:
                continue
            held = _labelled(x_held, y_held[:, steps, target])
            solution = _select(*pair, *(held if len(held[0]) else pair), priors)
            kernel[..., target][np.ix_(terms.kept, steps)] = solution[:-1]
            bias[steps, target] = solution[-1]

    fitted = np.tensordot(x, kernel[terms.kept], 1) + bias
    error = np.array([_rms(e[~np.isnan(e)]) for e in (y - fitted).T])
    spread = np.hypot(fitted.std(axis=(0, 1)), error)
    # These become units, which a perfect fit must not shrink to the size of float32's rounding.
    spread = np.where(spread > 1e-12, spread, 1e-12)
    error = np.maximum(error, 1e-4 * spread)
    return LinearPath(
        kernel.reshape(len(kernel), -1), bias.ravel(), error, fitted.mean(axis=(0, 1)), spread
    )


class _Prior(NamedTuple):
    variance: np.ndarray  # of each coefficient; zero leaves its term out
    toll: float  # a factor on its held-out error


class _Terms:
    """The regression's inputs: each one's channel, and its age counted from the newest seen."""

    def __init__(self, geometry: Geometry) -> None:
        row, channel = np.divmod(
            np.arange((geometry.span + 1) * geometry.channels), geometry.channels
        )
        is_known, is_target = channel >= geometry.first_known, channel < geometry.targets
        age = np.maximum(geometry.window - 1 + is_known - row, 0)
        is_level = row == geometry.span
        moves = (row > 0) & ~is_level & (is_known | (row < geometry.window))

        self.kept = is_level.copy()
        for group in (moves & is_target, moves & ~is_target):
            counts = np.cumsum(np.bincount(age[group], minlength=1))
            self.kept |= group & (age < max(1, np.sum(counts <= _MOST_CHANGES)))
        self.channel, self.age, self.is_level = (
            channel[self.kept],
            age[self.kept],
            is_level[self.kept],
        )

    def priors(self, target: int) -> Iterator[_Prior]:
        """Candidates, with smaller coefficients expected of old lags and of other channels."""
        own = self.channel == target
        for decay, others in itertools.product((0, 1.5, 4), (1, 0.03, 0)):
            variance = np.where(own, 1, others) / (1.0 + self.age) ** decay
            toll = _TOLL if others else 1
            yield _Prior(variance * ~self.is_level, toll)
            yield _Prior(variance * (own | ~self.is_level), toll * _TOLL)
            if others:
                yield _Prior(variance, toll * _TOLL)


def _design(windows: Windows, gain: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    xs, ys, geometry = [], [], windows.geometry
    for part in windows.thinned(_MOST_WINDOWS).chunks():
        levels = part.inputs()
        xs.append(
            np.hstack([changes_of(levels, gain).reshape(len(part), -1), levels[:, -1]])[:, kept]
        )
        ys.append(part.labels() - geometry.last_targets(levels))
    return np.concatenate(xs), np.concatenate(ys)


def _step_groups(y: np.ndarray) -> list[np.ndarray]:
    """Fit all steps together, unless missing labels leave few windows with all of them."""
    steps = np.arange(y.shape[1])
    return [steps] if np.isnan(y).any(axis=1).mean() < 0.5 else list(steps[:, None])


def _labelled(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    complete = ~np.isnan(y).any(axis=1)
    return x[complete], y[complete]


def _select(
    x: np.ndarray, y: np.ndarray, x_held: np.ndarray, y_held: np.ndarray, priors: list[_Prior]
) -> np.ndarray:
    """Average the solutions that do best on held-out rows. The last row is the intercept.

    Validation rows alone are often too few to choose among so many candidates. So each is also
    fitted on the first two thirds of the training rows, and scored on the last third.
    """
    cut = 2 * len(x) // 3
    on_validation, on_last_third = _scorer(x_held, y_held), _scorer(x[cut:], y[cut:])

    def search(weights: np.ndarray) -> list[tuple[float, np.ndarray]]:
        whole = _ridge_solutions(x, y, weights, priors)
        early = _ridge_solutions(x[:cut], y[:cut], weights[:cut], priors)
        tolls = np.repeat([prior.toll for prior in priors], len(_PENALTIES))
        scored = (
            (toll * (on_validation(solution) + on_last_third(twin)), solution)
            for toll, solution, twin in zip(tolls, whole, early, strict=True)
        )
        return heapq.nsmallest(_AVERAGED, scored, key=itemgetter(0))

    best = search(np.ones(len(x)))
    # Try again with Huber's weights, which keep a few shocks from bending the fit.
    _, leader = best[0]
    errors = np.sqrt(np.mean((x @ leader[:-1] + leader[-1] - y) ** 2, axis=1))
    if (limit := _HUBER_DEVIATIONS * np.median(errors) / 0.6745) > 0:
        best = sorted(best + search(limit / np.maximum(errors, limit)), key=itemgetter(0))
    return np.mean([solution for _, solution in best[:_AVERAGED]], axis=0)


def _scorer(x: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], float]:
    """A solution's squared error on these rows, at a cost that does not grow with their count."""
    r = np.linalg.qr(np.c_[x, np.ones(len(x)), y], mode="r")
    inputs, labels = np.hsplit(r, [x.shape[1] + 1])
    return lambda solution: float(np.sum((inputs @ solution - labels) ** 2))


def _ridge_solutions(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, priors: list[_Prior]
) -> Iterator[np.ndarray]:
    """The weighted solution for each prior and penalty. One eigendecomposition serves a prior."""
    weights = weights / weights.sum()
    x_mean, y_mean, root = weights @ x, weights @ y, np.sqrt(weights)[:, None]
    centred = (x - x_mean) * root
    gram, moment = centred.T @ centred, centred.T @ ((y - y_mean) * root)
    for variance, _ in priors:
        used = variance > 0
        deviation = np.sqrt(variance[used])[:, None]
        eigenvalues, vectors = np.linalg.eigh(deviation * gram[np.ix_(used, used)] * deviation.T)
        vectors = deviation * vectors
        rotated = vectors.T @ moment[used]
        for penalty in _PENALTIES:
            slopes = np.zeros_like(moment)
            slopes[used] = vectors @ (rotated / (np.maximum(eigenvalues, 0) + penalty)[:, None])
            yield np.vstack([slopes, y_mean - x_mean @ slopes])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0
