"""Made-up series with the changes and patterns of everyday data, alone and in pairs.

python examples/benchmarks/everyday.py [--seeds ...] [--noise 0.04] [--pairs 60]

A forecast misses if its RMSE against the values without noise exceeds 15% of their mean size.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from keras_darnn import Forecaster

LIMIT = 0.15
# The season, the fewest rows and the horizons of each frequency.
FREQUENCIES = {"D": (7, 300, (7, 21)), "h": (24, 800, (24, 36)), "MS": (12, 130, (6, 12))}


class Series:
    """Its expected `values` and `known` columns, for the `rows` so far and then the horizon."""

    def __init__(self, frequency: str, random: np.random.Generator) -> None:
        self.season, rows, horizons = FREQUENCIES[frequency]
        self.random, self.rows = random, rows + random.integers(self.season)
        self.t = np.arange(self.rows + random.choice(horizons))
        self.times = pd.date_range("2014-03-01", periods=len(self.t), freq=frequency)
        self.age = (self.rows - self.t) / self.season  # in cycles; at most 0 in the horizon
        self.level, self.shape = random.uniform(20, 5000), self.wave(self.season)
        self.values = self.level * self.shape
        self.mistakes = np.ones(len(self.t))
        self.known: dict[str, np.ndarray] = {}

    def wave(self, period: float, size: float = 0.3) -> np.ndarray:
        return 1 + size * np.cos(2 * np.pi * (self.t / period + self.random.random()))

    def since(self, least: float, most: float) -> np.ndarray:
        return self.age < self.random.uniform(least, most)

    def phases(self, share: float, period: int | None = None) -> np.ndarray:
        period = period or self.season
        return (self.t + self.random.integers(period)) % period < max(1, int(share * period))

    def flag(self, name: str, share: float, length: int = 2) -> np.ndarray:
        is_on = self.random.random(len(self.t))[self.t // length] < share
        is_on[self.rows + 2 : self.rows + 2 + length] = True
        self.known[name] = is_on.astype(int)
        return is_on

    def column(self, name: str) -> np.ndarray:
        self.known[name] = self.random.uniform(-1, 1, len(self.t))
        return self.known[name]

    def scale(self, where: np.ndarray, factor: float | np.ndarray) -> None:
        self.values = self.values * np.where(where, factor, 1)

    def mistype(self, ages: Sequence[int]) -> None:
        self.mistakes[self.rows - np.array(ages)] = self.random.choice([0, 10])

    def add(self, values: np.ndarray) -> None:
        self.values = self.values + self.level * values


Event = Callable[[Series], object]
CHANGES: dict[str, Event] = {
    "a lower level": lambda s: s.scale(s.since(0.7, 6), 0.4),
    "a higher level": lambda s: s.scale(s.since(0.7, 6), 1.7),
    "a step below zero": lambda s: s.add(-2.5 * s.since(1, 5)),
    "a launch": lambda s: s.scale(~s.since(1.5, 5), 0),
    "a reopening": lambda s: s.scale(s.since(5, 9) & ~s.since(1.5, 3), 0),
    "a surge that is over": lambda s: s.scale(s.since(2, 3) & ~s.since(0.6, 1.5), 3),
    "a decline": lambda s: s.scale(s.age < 5, 1 - (5 - s.age) / 14),
    "fast growth": lambda s: s.scale(s.age < 7, 1.12 ** (7 - s.age)),
    "a season that moves": lambda s: s.scale(s.since(2, 5), s.wave(s.season) / s.shape),
    "a season that ends": lambda s: s.scale(s.since(2, 5), 1 / s.shape),
    "a season that grows": lambda s: s.scale(s.since(2, 5), s.shape**2),
    "shorter hours": lambda s: s.scale(s.since(2.2, 6) & s.phases(0.3), 0),
    "longer hours": lambda s: s.scale(~s.since(2.2, 6) & s.phases(0.3), 0),
    "a new peak": lambda s: s.scale(s.since(2.2, 6) & s.phases(0), 4),
    "a peak that ends": lambda s: s.scale(~s.since(2.2, 6) & s.phases(0), 4),
}
MISTAKES: dict[str, Event] = {
    "a typo in the last row": lambda s: s.mistype([1]),
    "two typos in a row": lambda s: s.mistype(np.array([0, 1]) + s.random.integers(1, 5)),
    "scattered typos": lambda s: s.mistype(s.random.integers(2, 5 * s.season, 3)),
}
PATTERNS: dict[str, Event] = {
    "a peak every other cycle": lambda s: s.scale(s.phases(0, 2 * s.season), 4),
    "a peak every ten steps": lambda s: s.scale(s.phases(0, 10), 2.5),
    "shifts of five steps": lambda s: s.scale(s.phases(0.5, 10), 0.5),
    "a tide": lambda s: s.scale(s.t >= 0, s.wave(s.random.uniform(1.2, 1.8) * s.season, 0.4)),
    "paydays": lambda s: s.scale(s.times.day.isin([15, 28]) & (s.season == 7), 2.5),
    "closures": lambda s: s.scale(s.flag("closed", 0.1), 0),
    "a long closure": lambda s: s.scale(s.flag("holiday", 0.15, 2 * s.season), 0.3),
    "promotions": lambda s: s.scale(s.flag("offer", 0.15), 2),
    "promotions at some hours": lambda s: s.scale(s.flag("deal", 0.25) & s.phases(0.5), 2),
    "extra orders": lambda s: s.add(s.flag("order", 0.15) * 1.0),
    "a price": lambda s: s.scale(s.t >= 0, np.exp(-0.6 * s.column("price"))),
    "a straight effect": lambda s: s.add(0.5 * s.column("load")),
    "a threshold": lambda s: s.scale(s.column("rain") > 0.3, 0.5),
    "heating": lambda s: s.add(2 * np.maximum(-s.column("temperature"), 0)),
    "an optimum": lambda s: s.scale(s.t >= 0, 1.5 - s.column("warmth") ** 2),
}
EVENTS = CHANGES | PATTERNS | MISTAKES


def outcome(names: Sequence[str], frequency: str, seed: int, noise: float = 0.04) -> pd.Series:
    """Return the relative `error`, that of seasonal `naive`, and the 80% interval's `coverage`."""
    random = np.random.default_rng([seed, *"".join([*names, frequency]).encode()])
    series = Series(frequency, random)
    for name in names:
        EVENTS[name](series)
    y = series.values * random.normal(1, noise, len(series.t)) * series.mistakes
    frame = pd.DataFrame({"y": y, **series.known}, series.times)
    past, future, known = frame[: series.rows], frame[series.rows :], list(series.known)
    forecaster = Forecaster("y", known=known, horizon=len(future), quantiles=[0.1, 0.9], seed=0)
    with warnings.catch_warnings(action="ignore"):
        ahead = forecaster.fit(past, verbose=0).predict(past, future[known])
    expected, naive = series.values[series.rows :], np.resize(past.y[-series.season :], len(future))
    error, naive_error = (
        np.sqrt(np.mean((x - expected) ** 2)) / np.abs(expected).mean()
        for x in (ahead["forecast"], naive)
    )
    is_covered = ahead["q0.1"].le(y[series.rows :]) & ahead["q0.9"].ge(y[series.rows :])
    return pd.Series({"error": error, "naive": naive_error, "coverage": is_covered.mean()})


def pairs(count: int, seed: int) -> list[tuple[tuple[str, ...], str]]:
    """Draw two events of different kinds, and a frequency."""
    random, kinds = np.random.default_rng(seed), [PATTERNS, CHANGES, MISTAKES]
    drawn = []
    for left_out in random.integers(3, size=count):
        names = [str(random.choice(list(kind))) for kind in kinds if kind is not kinds[left_out]]
        drawn.append((tuple(names), str(random.choice(list(FREQUENCIES)))))
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--noise", type=float, default=0.04)
    parser.add_argument("--pairs", type=int, default=60, help="for each seed")
    arguments = parser.parse_args()
    alone = [((name,), frequency) for name in EVENTS for frequency in FREQUENCIES]
    results = {
        (len(names), " + ".join(names), frequency, seed): outcome(
            names, frequency, seed, arguments.noise
        )
        for seed in arguments.seeds
        for names, frequency in alone + pairs(arguments.pairs, seed)
    }
    table = pd.DataFrame(results).T.rename_axis(["events", "names", "frequency", "seed"])
    print("Misses:", table[table["error"] > LIMIT].round(2).to_string(), sep="\n")
    for count, rows in table.groupby("events"):
        misses = (rows[["error", "naive"]] > LIMIT).sum()
        print(
            f"{count} at a time: {misses['error']} of {len(rows)} miss (seasonal naive: "
            f"{misses['naive']}), median error {rows['error'].median():.3f}, "
            f"coverage {rows['coverage'].mean():.0%}"
        )


if __name__ == "__main__":
    main()
