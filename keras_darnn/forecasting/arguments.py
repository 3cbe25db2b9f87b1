"""Checks of the Forecaster's arguments. Each returns its argument in one standard form."""

import numbers
from collections.abc import Hashable
from typing import Any

import pandas as pd

from keras_darnn._validation import check_size


def as_tuple(one_or_several: Any) -> tuple[Any, ...]:
    if one_or_several is None:
        return ()
    return tuple(one_or_several) if pd.api.types.is_list_like(one_or_several) else (one_or_several,)


def check_targets(target: Any) -> tuple[Hashable, ...]:
    targets = as_tuple(target)
    if not targets:
        raise ValueError(f"`target` must name at least one column. Received: {target!r}")
    return targets


def check_units(units: Any) -> tuple[int, int]:
    pair = tuple(units) if isinstance(units, list | tuple) else (units, units)
    if len(pair) != 2:
        raise ValueError(
            f"`units` must be one size, or the encoder's and the decoder's. Received: {units!r}"
        )
    return check_size("units", pair[0]), check_size("units", pair[1])


def check_quantiles(quantiles: Any) -> tuple[float, ...]:
    given = as_tuple(quantiles)
    if not all(isinstance(each, numbers.Real) and 0 < float(each) < 1 for each in given):
        raise ValueError(f"`quantiles` must lie strictly between 0 and 1. Received: {quantiles!r}")
    # Rounded, so that 0.1 + 0.2 names the column "q0.3".
    return tuple(sorted({round(float(each), 10) for each in given}))


def check_learning_rate(rate: Any) -> Any:
    if rate is not None and not (isinstance(rate, numbers.Real) and float(rate) > 0):
        raise ValueError(f"`learning_rate` must be a positive number. Received: {rate!r}")
    return rate
