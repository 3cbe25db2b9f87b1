"""Ridge autoregression of the targets' next changes on every channel of the window.

The regressors are each channel's recent first differences and its last value. Differences
extrapolate a trend beyond the training range, and values model mean reversion. The targets'
seasonal lags are added as future covariates. The prior variances and the penalty are chosen on
held-out samples.

A solution is one matrix: a row of coefficients for each term, and a last row of intercepts.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec, same_phase
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.arithmetic import differences, exact_matmul, or_else

# Forecasts some steps of some windows.
Forecast: TypeAlias = Callable[[Windows, np.ndarray], np.ndarray]

# These bound the time that a fit takes, whatever the frame and the horizon.
_MAX_STEPS, _MAX_CHANGES, _MAX_WINDOWS, _MAX_LABELS = 32, 400, 20_000, 500_000
_MIN_WINDOWS = 30
_FRACTION_OF_TIME = 0.2  # of the time that a time limit leaves
# A coefficient's prior variance is `(1 + lag) ** -decay`, for one of these decays.
_AGE_DECAYS = (0, 1.5, 4)
# For other channels than the target, it is multiplied by one of these ratios.
_OTHER_CHANNEL_RATIOS = (1, 0.03, 0)
# Last values and other channels must each cut the squared error by this factor to be used. A
# smaller gain rarely survives a distribution shift, and the loss is then unbounded.
_COMPLEXITY_PENALTY = 1.03
_RIDGE_STRENGTHS = np.logspace(-7, 2, 19)
_AVERAGED = 24  # The mean of this many best solutions has less variance than the best one.
_HUBER_DEVIATIONS = 2  # Huber's threshold, in standard deviations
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
    """The regressors: a window's first differences, row by row, and then its last values.

    At most `max_changes` of the newest differences are kept for the targets, and as many for the
    other channels. `kept` holds the positions of the terms in use. For each, `channel` is its
    channel, `age` its lag, and `is_value` whether it is a last value and not a difference.
    """

    def __init__(self, spec: WindowSpec, max_changes: int) -> None:
        self.spec = spec
        positions = np.arange((spec.span + 1) * spec.channels)
        row, channel = np.divmod(positions, spec.channels)
        is_known, is_target = channel >= spec.first_known, channel < spec.targets
        newest_row = np.where(is_known, spec.window, spec.window - 1)
        age = np.maximum(newest_row - row, 0)
        is_value = row == spec.span
        # The first row has no change, and only known channels move after the origin.
        is_change = (row > 0) & ~is_value & (is_known | (row < spec.window))

        kept = is_value.copy()
        for group in (is_change & is_target, is_change & ~is_target):
            kept |= _newest(group, age, max_changes)
        self.kept = np.flatnonzero(kept)
        self.channel = channel[kept]
        self.age = age[kept]
        self.is_value = is_value[kept]

    def values(self, values: Any, inverse_change_std: np.ndarray, xp: Any) -> Any:
        """Return the kept terms of each window: `(windows, terms)`."""
        rows = xp.concatenate([differences(values, inverse_change_std, xp), values[:, -1:]], axis=1)
        return xp.take(xp.reshape(rows, (-1, rows.shape[1] * rows.shape[2])), self.kept, axis=1)

    def priors(self, target: int) -> list[Prior]:
        """Return the candidate priors: without last values, with the target's own, and with all."""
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


def _newest(group: np.ndarray, age: np.ndarray, limit: int) -> np.ndarray:
    """Select the terms of `group` at the smallest lags: up to `limit`, but at least one lag."""
    count_up_to_age = np.cumsum(np.bincount(age[group], minlength=1))
    return group & (age < max(1, np.sum(count_up_to_age <= limit)))


def with_earlier_cycles(history: History, ahead: int) -> Any:
    """Return the window and `ahead` steps, with a seasonal lag of each season and target added."""
    xp, spec = history.xp, history.spec
    values = history.inputs(ahead)
    offsets = np.arange(1 - spec.window, ahead + 1)[None]
    channels = [values]
    for season in spec.seasons:
        earlier = history.for_season(season).at("targets", same_phase(offsets, season))
        channels.append(or_else(earlier, values[:, :, : spec.targets], xp))
    return xp.concatenate(channels, axis=-1)


@dataclass(frozen=True)
class Autoregression:
    terms: Terms
    inverse_change_std: np.ndarray
    solution: np.ndarray  # (terms + 1, steps, targets); zeros for a target that was not fitted

    @classmethod
    def unfitted(cls, spec: WindowSpec, inverse_change_std: np.ndarray) -> Self:
        """Return a model of zero coefficients. `inverse_change_std` covers the table's channels."""
        n_seasons = len(spec.seasons)
        inverse_change_std = np.append(
            inverse_change_std, np.tile(inverse_change_std[: spec.targets], n_seasons)
        )
        known = spec.known + n_seasons * spec.targets
        # Each target is a regression of its own, so more targets must each do with fewer terms.
        max_changes = int(_MAX_CHANGES / np.sqrt(spec.targets))
        steps = min(spec.horizon, _MAX_STEPS, max(1, max_changes // max(known, 1)))
        terms = Terms(replace(spec, known=known, horizon=steps), max_changes)
        return cls(terms, inverse_change_std, np.zeros((len(terms.kept) + 1, steps, spec.targets)))

    @property
    def steps(self) -> np.ndarray:
        return self.terms.spec.all_steps

    @property
    def is_fitted(self) -> np.ndarray:
        return np.asarray(self.solution.any(axis=(0, 1)))

    def changes(self, history: History) -> Any:
        """Predict the targets' changes from their last values: `(windows, steps, targets)`."""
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
        """Fit the targets at these positions, as far as the windows and the time limit allow.

        `impute` replaces missing labels, so that all steps of a target share one decomposition.
        """
        give_up_at = progress.elapsed + _FRACTION_OF_TIME * progress.remaining

        def has_time() -> bool:
            return progress.elapsed < give_up_at

        if len(training) < _MIN_WINDOWS or not len(targets) or not has_time():
            return self
        samples = self._samples(training, impute)
        held_out = self._samples(validation, impute) if validation else None
        solution = self.solution.copy()
        for target in targets:
            own = samples.of_target(target)
            if len(own.x) >= _MIN_WINDOWS and has_time():
                progress.announce(f"Fitting the autoregression of target {target + 1}")
                own_held_out = held_out.of_target(target) if held_out else None
                priors = self.terms.priors(target)
                solution[..., target] = fit_ridge(own, own_held_out, priors, has_time)
        return replace(self, solution=solution)

    def _values(self, history: History) -> Any:
        spec = self.terms.spec
        values = with_earlier_cycles(history, spec.span - spec.window)
        return self.terms.values(values, self.inverse_change_std, history.xp)

    def _samples(self, windows: Windows, impute: Forecast) -> "_AllSamples":
        limit = min(_MAX_WINDOWS, _MAX_LABELS // self.solution[0].size)
        windows, parts = windows.subsample(limit), []
        # Oldest first, so that in a panel the last third, which `fit_ridge` validates on, holds
        # later dates and not other series.
        for chunk in windows[np.argsort(-windows.steps_left(), kind="stable")].chunks():
            labels = chunk.labels(self.steps)
            is_missing = np.isnan(labels)
            if (gappy := is_missing.any(axis=(1, 2))).any():
                labels[is_missing] = impute(chunk[gappy], self.steps)[is_missing[gappy]]
            changes = labels - windows.spec.last_targets(chunk.inputs(ahead=0))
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
    """Return the mean of the ridge solutions with the lowest held-out error.

    The validation samples are often too few to choose among so many solutions. So each is also
    fitted on the first two thirds of the training samples, and scored on the last third. Once
    `has_time()` is false, no more priors are tried.
    """
    cut = 2 * len(training.x) // 3
    early = training.take(slice(cut))
    on_validation = _squared_error(validation or training.take(slice(0)))
    on_last_third = _squared_error(training.take(slice(cut, None)))

    def search(weights: np.ndarray) -> list[_Scored]:
        solve, solve_early = _solver(training, weights), _solver(early, weights[:cut])
        best: list[_Scored] = []
        for prior in priors:
            solutions = solve(prior)
            errors = on_validation(solutions) + on_last_third(solve_early(prior))
            best += map(_Scored, prior.complexity_penalty * errors, solutions)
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
    """Return Huber weights for the samples, or `None` if most of them fit exactly."""
    forecasts = samples.x @ solution[:-1] + solution[-1]
    errors = np.sqrt(np.mean((forecasts - samples.y) ** 2, axis=1))
    limit = _HUBER_DEVIATIONS * np.median(errors) / _NORMAL_MEDIAN_ERROR
    return limit / np.maximum(errors, limit) if limit > 0 else None


def _squared_error(samples: Samples) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from solutions to their squared errors on `samples`.

    It uses the triangular factor of a QR decomposition, which has the same sums of squares in few
    rows, so its cost does not depend on the number of samples.
    """
    factor = np.linalg.qr(np.c_[samples.x, np.ones(len(samples.x)), samples.y], mode="r")
    inputs, labels = np.hsplit(factor, [samples.x.shape[1] + 1])
    return lambda solutions: np.sum((inputs @ solutions - labels) ** 2, axis=(1, 2))


def _solver(samples: Samples, weights: np.ndarray) -> Callable[[Prior], np.ndarray]:
    """Return a function that gives a prior's weighted ridge solution for each penalty."""
    x, y = samples
    weights = weights / weights.sum()
    x_mean, y_mean = weights @ x, weights @ y
    root_weights = np.sqrt(weights)[:, None]
    centred = (x - x_mean) * root_weights
    gram, moment = centred.T @ centred, centred.T @ ((y - y_mean) * root_weights)

    def solve(prior: Prior) -> np.ndarray:
        used = prior.variance > 0
        deviation = np.sqrt(prior.variance[used])[:, None]
        eigenvalues, vectors = np.linalg.eigh(deviation * gram[np.ix_(used, used)] * deviation.T)
        vectors = deviation * vectors
        rotated = vectors.T @ moment[used]
        penalized = np.maximum(eigenvalues, 0) + _RIDGE_STRENGTHS[:, None]
        slopes = np.zeros((len(penalized), *moment.shape))
        slopes[:, used] = vectors @ (rotated / penalized[..., None])
        return np.concatenate([slopes, (y_mean - x_mean @ slopes)[:, None]], axis=1)

    return solve
