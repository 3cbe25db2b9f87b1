"""Ridge regression whose prior and strength are chosen on held-out samples.

A solution is one matrix: a row of coefficients for each term, and a last row of intercepts.
"""

import heapq
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np

_RIDGE_STRENGTHS = np.logspace(-7, 2, 19)
_AVERAGED = 24  # the mean of the best solutions is steadier than the very best
_HUBER_DEVIATIONS = 2  # a sample with a larger error counts for less
_NORMAL_MEDIAN_ERROR = 0.6745  # the median size of normal errors, in standard deviations


class Samples(NamedTuple):
    x: np.ndarray  # (samples, terms)
    y: np.ndarray  # (samples, outputs)

    def take(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.x[which], self.y[which])


class Prior(NamedTuple):
    variance: np.ndarray  # of each coefficient; zero leaves its term out
    complexity_penalty: float  # a factor on the held-out error of its solutions


class _Scored(NamedTuple):
    error: float
    solution: np.ndarray


def fit_ridge(training: Samples, validation: Samples, priors: list[Prior]) -> np.ndarray:
    """Average the solutions that do best on held-out samples.

    Validation samples alone are often too few to choose among so many solutions. So each is also
    fitted on the first two thirds of the training samples, and scored on the last third.
    """
    cut = 2 * len(training.x) // 3
    early = training.take(slice(cut))
    on_validation = _squared_error(validation)
    on_last_third = _squared_error(training.take(slice(cut, None)))
    penalties = np.repeat([prior.complexity_penalty for prior in priors], len(_RIDGE_STRENGTHS))

    def search(weights: np.ndarray) -> list[_Scored]:
        solutions = _solutions(training, weights, priors)
        early_solutions = _solutions(early, weights[:cut], priors)
        scored = (
            _Scored(penalty * (on_validation(solution) + on_last_third(early_solution)), solution)
            for penalty, solution, early_solution in zip(
                penalties, solutions, early_solutions, strict=True
            )
        )
        return heapq.nsmallest(_AVERAGED, scored, key=attrgetter("error"))

    best = search(np.ones(len(training.x)))
    robust_weights = _huber_weights(training, best[0].solution)
    if robust_weights is not None:
        best = sorted(best + search(robust_weights), key=attrgetter("error"))[:_AVERAGED]
    return np.mean([each.solution for each in best], axis=0)


def _huber_weights(samples: Samples, solution: np.ndarray) -> np.ndarray | None:
    """Weights that keep a few shocks from bending the fit, unless most samples fit exactly."""
    forecasts = samples.x @ solution[:-1] + solution[-1]
    errors = np.sqrt(np.mean((forecasts - samples.y) ** 2, axis=1))
    limit = _HUBER_DEVIATIONS * np.median(errors) / _NORMAL_MEDIAN_ERROR
    return limit / np.maximum(errors, limit) if limit > 0 else None


def _squared_error(samples: Samples) -> Callable[[np.ndarray], float]:
    """A solution's squared error on `samples`, at a cost that does not grow with their count.

    The triangular factor of a QR decomposition has the same sums of squares in few rows.
    """
    factor = np.linalg.qr(np.c_[samples.x, np.ones(len(samples.x)), samples.y], mode="r")
    inputs, labels = np.hsplit(factor, [samples.x.shape[1] + 1])
    return lambda solution: float(np.sum((inputs @ solution - labels) ** 2))


def _solutions(samples: Samples, weights: np.ndarray, priors: list[Prior]) -> Iterator[np.ndarray]:
    """The weighted solution for each prior and strength. One eigendecomposition serves a prior."""
    x, y = samples
    weights = weights / weights.sum()
    x_mean, y_mean = weights @ x, weights @ y
    root_weights = np.sqrt(weights)[:, None]
    centred = (x - x_mean) * root_weights
    gram, moment = centred.T @ centred, centred.T @ ((y - y_mean) * root_weights)
    for prior in priors:
        used = prior.variance > 0
        deviation = np.sqrt(prior.variance[used])[:, None]
        eigenvalues, vectors = np.linalg.eigh(deviation * gram[np.ix_(used, used)] * deviation.T)
        vectors = deviation * vectors
        rotated = vectors.T @ moment[used]
        for strength in _RIDGE_STRENGTHS:
            slopes = np.zeros_like(moment)
            slopes[used] = vectors @ (rotated / (np.maximum(eigenvalues, 0) + strength)[:, None])
            yield np.vstack([slopes, y_mean - x_mean @ slopes])
