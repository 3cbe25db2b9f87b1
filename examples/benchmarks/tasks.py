"""The benchmark tasks. Rows are consecutive steps; train, validation and test follow in order.

Set KERAS_DARNN_DATA to a folder with the files listed in docs/accuracy.md.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn import datasets


@dataclass(frozen=True)
class Task:
    frame: pd.DataFrame
    arguments: dict[str, Any]  # for Forecaster
    train: int
    validation: int

    @property
    def test_start(self) -> int:
        return self.train + self.validation

    @property
    def seen(self) -> pd.DataFrame:
        """The training and validation rows."""
        return self.frame.iloc[: self.test_start]


def data_path(name: str) -> Path:
    if "KERAS_DARNN_DATA" not in os.environ:
        raise SystemExit(f"Set KERAS_DARNN_DATA to a folder that holds {name}.")
    return Path(os.environ["KERAS_DARNN_DATA"]) / name


def _one_step(
    frame: pd.DataFrame, target: str, known: list[str], train: int, validation: int
) -> Task:
    arguments = {"target": target, "drivers": [], "known": known, "window": 9}
    return Task(frame[[target, *known]].reset_index(drop=True), arguments, train, validation)


def sml2010() -> Task:
    frame = datasets.load_sml2010()
    return _one_step(frame, datasets.SML2010_TARGET, list(datasets.SML2010_DRIVERS), 3200, 400)


def nasdaq_prefix() -> Task:
    frame = pd.read_csv(data_path("nasdaq100_first4517.csv"))
    return _one_step(frame, "NDX", list(frame.columns.drop("NDX")), 3510, 390)


def bike() -> Task:
    frame = pd.read_csv(data_path("hour.csv"))
    angle = 2 * np.pi * frame["hr"] / 24
    frame = frame.assign(hr_sin=np.sin(angle), hr_cos=np.cos(angle))
    weather = ["weathersit", "temp", "atemp", "hum", "windspeed"]
    return _one_step(
        frame, "cnt", ["holiday", "workingday", *weather, "hr_sin", "hr_cos"], 13903, 1738
    )


def etth1() -> Task:
    frame = pd.read_csv(data_path("ETTh1.csv")).drop(columns="date").iloc[:14400]
    return Task(frame, {"target": "OT", "window": 96, "horizon": 24}, 8640, 2880)


def planted() -> Task:
    """Three of twenty drivers matter, and the best possible RMSE is 0.1."""
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.standard_normal((6000, 20))).add_prefix("x")
    y = np.tanh(2 * x["x3"]) * x["x11"].shift(1, fill_value=0) + x["x7"].shift(2, fill_value=0)
    return _one_step(x.assign(y=y + 0.1 * random.standard_normal(6000)), "y", list(x), 4500, 500)


TASKS: dict[str, Callable[[], Task]] = {
    "sml2010": sml2010,
    "nasdaq-prefix": nasdaq_prefix,
    "bike": bike,
    "etth1": etth1,
    "planted": planted,
}
