"""Which model forecasts from each origin of a backtest, so that none has seen its labels."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn._validation import check_size
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.splits import clock_of, starting_at
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted


class Part(NamedTuple):
    """Some windows of a backtest, and the model that forecasts from them."""

    fitted: Fitted
    windows: Windows


def parts_of_backtest(
    fitted: Fitted,
    frame: Any,
    start: Any,
    refit: Any,
    fit_copy: Callable[[pd.DataFrame], Fitted],
    notes: Notes,
) -> Iterator[Part]:
    """Yield the parts, the earliest first. `refit` is as in `Forecaster.backtest`."""
    rows = fitted.schema.sort(frame, notes)
    windows = starting_at(fitted.schema.read(rows, notes), start, fitted.schema.dayfirst)
    if refit is None and fitted.trained_rows is None:
        notes.add(
            "was saved without a record of its training rows. If `start` lies among them, pass "
            "`refit=True`, or else its scores are too good"
        )
    elif refit is None and fitted.trained_rows is not None:
        refit = fitted.trained_rows.include_labels_of(windows)
    notes.warn()
    if refit is None or refit is False:
        yield Part(fitted, windows)
        return

    table, clock = windows.table, clock_of(windows.table, start)
    firsts = np.unique(clock[windows.origins + 1])
    every = len(firsts) if refit is True else check_size("refit", refit)
    for block in np.split(firsts, range(every, len(firsts), every)):
        n_earlier = np.zeros(len(table.series_names), int)
        is_earlier = clock < block[0]
        np.maximum.at(n_earlier, table.series[is_earlier], table.position[is_earlier] + 1)
        earlier = np.sort(rows.order[rows.position < n_earlier[rows.series]])
        try:
            copy = fit_copy(rows.frame.iloc[earlier])
        except ValueError as error:
            raise ValueError(
                f"Cannot fit a copy on the {len(earlier)} rows before start={start!r}. Choose a "
                f"later `start`, or pass `refit=False` to replay the fitted model. {error}"
            ) from None
        own = copy.schema.read(rows, Notes())
        yield Part(copy, own[np.isin(clock_of(own.table, start)[own.origins + 1], block)])
