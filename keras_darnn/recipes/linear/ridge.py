"""Ridge regression whose prior and strength are chosen on held-out samples.

A solution is one matrix: a row of coefficients for each term, and a last row of intercepts.
"""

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


def fit_ridge(
    training: Samples, validation: Samples | None, priors: list[Prior], has_time: Callable[[], bool]
) -> np.ndarray:
    """Average the solutions that do best on held-out samples.

    Validation samples alone are often too few to choose among so many solutions. So each is also
    fitted on the first two thirds of the training samples, and scored on the last third.
    Once `has_time` says no, it makes do with the priors that it has tried.
    """
    cut = 2 * len(training.x) // 3
    early = training.take(slice(cut))
    on_validation = _squared_error(validation or training.take(slice(0)))
    on_last_third = _squared_error(training.take(slice(cut, None)))

    def search(weights: np.ndarray) -> list[_Scored]:
        solve, solve_early = _solver(training, weights), _solver(early, weights[:cut])
        best: list[_Scored] = []
        for prior in priors:
            for solution, early_solution in zip(solve(prior), solve_early(prior), strict=True):
                error = on_validation(solution) + on_last_third(early_solution)
                best.append(_Scored(prior.complexity_penalty * error, solution))
            best = sorted(best, key=attrgetter("error"))[:_AVERAGED]
            if not has_time():
                break
        return best

    best = search(np.ones(len(training.x)))
    robust_weights = _huber_weights(training, best[0].solution)
    if robust_weights is not None and has_time():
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


def _solver(samples: Samples, weights: np.ndarray) -> Callable[[Prior], Iterator[np.ndarray]]:
    """Gives a prior's weighted solution for each strength, from one eigendecomposition."""
    x, y = samples
    weights = weights / weights.sum()
    x_mean, y_mean = weights @ x, weights @ y
    root_weights = np.sqrt(weights)[:, None]
    centred = (x - x_mean) * root_weights
    gram, moment = centred.T @ centred, centred.T @ ((y - y_mean) * root_weights)

    def solve(prior: Prior) -> Iterator[np.ndarray]:
        used = prior.variance > 0
        deviation = np.sqrt(prior.variance[used])[:, None]
        eigenvalues, vectors = np.linalg.eigh(deviation * gram[np.ix_(used, used)] * deviation.T)
        vectors = deviation * vectors
        rotated = vectors.T @ moment[used]
        for strength in _RIDGE_STRENGTHS:
            slopes = np.zeros_like(moment)
            slopes[used] = vectors @ (rotated / (np.maximum(eigenvalues, 0) + strength)[:, None])
            yield np.vstack([slopes, y_mean - x_mean @ slopes])

    return solve
