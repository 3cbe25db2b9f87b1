"""What people put in a frame, or leave out of it, that would be misread if taken as it stands."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from keras_darnn._columns import plain_name
from keras_darnn.forecasting.cells import MISSING_CODES, ROUND_MISSING_CODES

_FAR = 3  # A code is this many times as large as any earlier value of its series.
# Absent rows are taken for zeros if gaps follow this fraction of the rows, and at least this many.
_GAP_FRACTION, _MIN_GAPS, _REACH_PER_GAP = 0.1, 5, 4


def is_missing_code(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Flag codes such as -999, where they lie far from the earlier values of their series."""
    is_code, is_round = (pd.Index(values).isin(x) for x in (MISSING_CODES, ROUND_MISSING_CODES))
    if not (is_code | is_round).any():
        return is_code
    others = np.where(is_code | is_round, 0, np.nan_to_num(values))
    so_far = pd.DataFrame(np.column_stack([np.abs(others), others < 0, others % 10 != 0]))
    largest, was_negative, was_uneven = so_far.groupby(series).cummax().to_numpy().T
    is_far = (np.abs(values) > _FAR * largest) & (largest > 0) | (values < 0) & (was_negative == 0)
    return np.asarray(is_far & (is_code | is_round & (was_uneven > 0)))


def refuse_absent_zeros(
    name: Hashable, labels: np.ndarray, series: np.ndarray, n_gaps: int, is_daily_or_longer: bool
) -> None:
    """Raise an error if rows are often absent, and the target comes near zero but never is zero.

    That is what summing orders by day gives. Read as missing values, the gaps would raise the
    forecast.
    """
    seen = pd.Series(labels).dropna()
    if n_gaps < max(_MIN_GAPS, _GAP_FRACTION * len(seen)) or seen.empty or seen.min() <= 0:
        return
    relative = seen / seen.groupby(series[seen.index]).transform("mean")
    are_counts = seen.min() == 1 and (seen % 1 == 0).all()
    # The more rows are absent, the further from zero the smallest sale may be.
    reach = relative.diff().abs().mean() * max(0.5, _REACH_PER_GAP * n_gaps / len(seen))
    if are_counts or (is_daily_or_longer and relative.min() < reach):
        raise ValueError(
            f"Rows are absent in {n_gaps} places, and {name!r} is never zero, so steps without a "
            "sale may have no row. Add the absent rows, as `frame.asfreq` does: with 0 if nothing "
            "happened there, or with NaN if the value is unknown."
        )


def refuse_respelled_series(names: pd.Index, series: np.ndarray, times: pd.Index) -> None:
    """Raise an error if two names differ only in case or spaces, and never share a time."""
    plain = pd.Series([plain_name(name) for name in names])
    for _, alike in plain[plain.duplicated(keep=False)].groupby(plain):
        if times[np.isin(series, alike.index)].is_unique:
            raise ValueError(
                f"The series {names[alike.index].tolist()} differ only in case or spaces, and seem "
                "to be one. Spell them alike, or give them names that differ more."
            )
