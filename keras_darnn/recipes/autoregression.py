"""Ridge autoregression: the targets' next changes, from every channel of the window.

It reads each channel's recent changes and its last value. Changes carry a trend past the training
range, and values pull a stationary series back. The targets' earlier cycles join the window as
channels that are known ahead. The prior and the penalty are chosen on held-out samples.

A solution is one matrix: a row of coefficients for each term, and a last row of intercepts.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from keras_darnn._progress import Progress
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History, same_phase
from keras_darnn.data.windows import Windows
from keras_darnn.recipes.arithmetic import differences, exact_matmul, or_else

# Forecasts some steps of some windows.
Forecast: TypeAlias = Callable[[Windows, np.ndarray], np.ndarray]

# These bound the time that a fit takes, whatever the frame and the horizon.
_MOST_STEPS, _MOST_CHANGES, _MOST_WINDOWS, _MOST_LABELS = 32, 400, 20_000, 500_000
_LEAST_WINDOWS = 30
_FRACTION_OF_TIME = 0.2  # of what a time limit leaves
# A coefficient's variance falls with its term's age by one of these powers.
_AGE_DECAYS = (0, 1.5, 4)
# That of another channel's coefficient is one of these times the target's own.
_OTHER_CHANNEL_RATIOS = (1, 0.03, 0)
# Values and other channels must each cut the squared error by this factor to be used. A slight
# gain from them rarely survives a shift of the series, and the loss then has no bound.
_COMPLEXITY_PENALTY = 1.03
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


class Terms:
    """A window's changes, row by row, and then its last values.

    Args:
        most_changes: Of targets, and again of other channels. The newest are kept.

    Attributes:
        kept: The positions of the numbers that the regression reads. The others describe these.
        channel: Each term's channel.
        age: How many rows it lies before the newest that the first step can see of its channel.
        is_value: Whether it is a value, not a change.
    """

    def __init__(self, geometry: Geometry, most_changes: int) -> None:
        self.geometry = geometry
        positions = np.arange((geometry.span + 1) * geometry.channels)
        row, channel = np.divmod(positions, geometry.channels)
        is_known, is_target = channel >= geometry.first_known, channel < geometry.targets
        newest_row = np.where(is_known, geometry.window, geometry.window - 1)
        age = np.maximum(newest_row - row, 0)
        is_value = row == geometry.span
        # The first row has no change, and only known channels move after the origin.
        is_change = (row > 0) & ~is_value & (is_known | (row < geometry.window))

        kept = is_value.copy()
        for group in (is_change & is_target, is_change & ~is_target):
            kept |= _newest(group, age, most_changes)
        self.kept = np.flatnonzero(kept)
        self.channel = channel[kept]
        self.age = age[kept]
        self.is_value = is_value[kept]

    def values(self, values: Any, change_gain: np.ndarray, xp: Any) -> Any:
        """The kept terms of each window: `(windows, terms)`."""
        rows = xp.concatenate([differences(values, change_gain, xp), values[:, -1:]], axis=1)
        return xp.take(xp.reshape(rows, (-1, rows.shape[1] * rows.shape[2])), self.kept, axis=1)

    def priors(self, target: int) -> list[Prior]:
        """Priors to choose among: with no values, with the target's own, and with all of them."""
        own, priors = self.channel == target, []
        for decay, ratio in itertools.product(_AGE_DECAYS, _OTHER_CHANNEL_RATIOS):
            variance = np.where(own, 1, ratio) / (1.0 + self.age) ** decay
            penalty = _COMPLEXITY_PENALTY if ratio else 1
            penalty_with_values = penalty * _COMPLEXITY_PENALTY
            priors.append(Prior(variance * ~self.is_value, penalty))
            priors.append(Prior(variance * (own | ~self.is_value), penalty_with_values))
            if ratio:
                priors.append(Prior(variance, penalty_with_values))
        return priors


def _newest(group: np.ndarray, age: np.ndarray, most: int) -> np.ndarray:
    """The terms of `group` of as many whole ages as fit in `most`, and of at least one."""
    count_up_to_age = np.cumsum(np.bincount(age[group], minlength=1))
    return group & (age < max(1, np.sum(count_up_to_age <= most)))


def with_earlier_cycles(history: History, ahead: int) -> Any:
    """The window and `ahead` steps, with one more channel for each season and target."""
    xp, geometry = history.xp, history.geometry
    values = history.inputs(ahead)
    offsets = np.arange(1 - geometry.window, ahead + 1)[None]
    channels = [values]
    for season in geometry.seasons:
        earlier = history.for_season(season).at("targets", same_phase(offsets, season))
        channels.append(or_else(earlier, values[:, :, : geometry.targets], xp))
    return xp.concatenate(channels, axis=-1)


@dataclass(frozen=True)
class Autoregression:
    terms: Terms
    change_gain: np.ndarray  # standardizes the changes of each channel of `with_earlier_cycles`
    solution: np.ndarray  # (terms + 1, steps, targets); zeros for a target that was not fitted

    @classmethod
    def unfitted(cls, geometry: Geometry, change_gain: np.ndarray) -> Self:
        """`change_gain` is that of the table's channels."""
        n_seasons = len(geometry.seasons)
        change_gain = np.append(change_gain, np.tile(change_gain[: geometry.targets], n_seasons))
        known = geometry.known + n_seasons * geometry.targets
        # Each target is a regression of its own, so more targets must each do with fewer terms.
        most_changes = int(_MOST_CHANGES / np.sqrt(geometry.targets))
        steps = min(geometry.horizon, _MOST_STEPS, max(1, most_changes // max(known, 1)))
        terms = Terms(replace(geometry, known=known, horizon=steps), most_changes)
        return cls(terms, change_gain, np.zeros((len(terms.kept) + 1, steps, geometry.targets)))

    @property
    def steps(self) -> np.ndarray:
        return self.terms.geometry.all_steps

    @property
    def is_fitted(self) -> np.ndarray:
        return np.asarray(self.solution.any(axis=(0, 1)))

    def changes(self, history: History) -> Any:
        """The targets' changes from their last values: `(windows, steps, targets)`."""
        slopes, intercepts = self.solution[:-1], self.solution[-1]
        xp, values = history.xp, self._values(history)
        flat = exact_matmul(values, slopes.reshape(len(slopes), -1), xp)
        return xp.reshape(flat, (-1, *intercepts.shape)) + intercepts

    def fitted(
        self,
        training: Windows,
        validation: Windows | None,
        impute: Forecast,
        targets: np.ndarray,
        progress: Progress,
    ) -> Self:
        """Fit the targets at these positions, as far as there are windows and time for it.

        `impute` replaces missing labels, so that all steps of a target share one decomposition.
        """
        give_up_at = progress.elapsed + _FRACTION_OF_TIME * progress.remaining

        def has_time() -> bool:
            return progress.elapsed < give_up_at

        if len(training) < _LEAST_WINDOWS or not len(targets) or not has_time():
            return self
        samples = self._samples(training, impute)
        held_out = self._samples(validation, impute) if validation else None
        solution = self.solution.copy()
        for target in targets:
            own = samples.of_target(target)
            if len(own.x) >= _LEAST_WINDOWS and has_time():
                progress.announce(f"Fitting the autoregression of target {target + 1}")
                own_held_out = held_out.of_target(target) if held_out else None
                priors = self.terms.priors(target)
                solution[..., target] = fit_ridge(own, own_held_out, priors, has_time)
        return replace(self, solution=solution)

    def _values(self, history: History) -> Any:
        geometry = self.terms.geometry
        values = with_earlier_cycles(history, geometry.span - geometry.window)
        return self.terms.values(values, self.change_gain, history.xp)

    def _samples(self, windows: Windows, impute: Forecast) -> "_AllSamples":
        most = min(_MOST_WINDOWS, _MOST_LABELS // self.solution[0].size)
        windows, parts = windows.thinned(most), []
        # Oldest first. The regression checks itself on the last third, which in a panel must be
        # later dates, and not other series on the same ones.
        for chunk in windows[np.argsort(-windows.steps_left(), kind="stable")].chunks():
            labels = chunk.labels(self.steps)
            is_missing = np.isnan(labels)
            if (gappy := is_missing.any(axis=(1, 2))).any():
                labels[is_missing] = impute(chunk[gappy], self.steps)[is_missing[gappy]]
            changes = labels - windows.geometry.last_targets(chunk.inputs(ahead=0))
            parts.append((self._values(chunk), changes, is_missing.mean(axis=1) < 0.5))
        return _AllSamples(*map(np.concatenate, zip(*parts, strict=True)))


class _AllSamples(NamedTuple):
    x: np.ndarray  # (windows, terms)
    y: np.ndarray  # (windows, steps, targets)
    is_mostly_labelled: np.ndarray  # (windows, targets)

    def of_target(self, target: int) -> Samples:
        return Samples(self.x, self.y[..., target]).take(self.is_mostly_labelled[:, target])


def fit_ridge(
    training: Samples, validation: Samples | None, priors: list[Prior], has_time: Callable[[], bool]
) -> np.ndarray:
    """Average the solutions that do best on held-out samples.

    Validation samples alone are often too few to choose among so many solutions. So each is also
    fitted on the first two thirds of the training samples, and scored on the last third.
    Once `has_time` says no, it uses only the priors that it has tried.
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
    """Weights that limit the influence of outliers, unless most samples fit exactly."""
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
