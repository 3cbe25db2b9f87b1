"""`make_windows` and `forecast_window`, which cut aligned arrays into the windows of `DARNN`."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_darnn._validation import check_size, resolve_history_steps
from keras_darnn.windows.gaps import runs_of_index
from keras_darnn.windows.spans import Span, check_leaks, check_precision, find_origins, reach

_TO_IGNORE_THE_INDEX = "If the rows are in order and follow each other, pass `.to_numpy()`."


def make_windows(
    drivers: ArrayLike,
    target: ArrayLike,
    window: int,
    *,
    history_steps: int | None = None,
    horizon: int | None = None,
    known: Sequence[Hashable] | None = None,
    dtype: Any = "float32",
) -> tuple[list[np.ndarray], np.ndarray]:
    """Turn two aligned arrays into `([drivers, history], y)` for `DARNN`.

    A sample reads `window` rows of the drivers, and the target at the first `history_steps` of
    those rows. Its label is the target at the row after its history. A driver that gives the label
    away is an error. With pandas objects, no sample spans a gap in the index or two series, which
    are the outer levels of a `MultiIndex`.

    Args:
        drivers: Shaped `(rows, n)`, or `(rows,)` for one driver.
        target: Shaped `(rows,)` or `(rows, targets)`, and with the same index if both have one.
        window: Rows of the drivers in a sample, `T`.
        history_steps: Rows of the target in a sample. The default, `window - 1`, lets the drivers
            be seen at the predicted row, as in the paper; `window` does not.
        horizon: If given, the labels are this many rows, shaped `(samples, horizon, targets)`.
        known: The drivers that are known ahead (future covariates), by position or by their names
            in a DataFrame. By default all are. The others (past covariates) are lagged, so that
            their `window` rows end with the history.
        dtype: The type of the arrays returned.

    Example:
        >>> (drivers, history), y = make_windows([3, 1, 4, 1], [10, 20, 30, 40], window=3)
        >>> drivers[0, :, 0].tolist(), history[0, :, 0].tolist(), y[0].tolist()
        ([3.0, 1.0, 4.0], [10.0, 20.0], [30.0])
    """
    x, y = _as_columns("drivers", drivers, dtype), _as_columns("target", target, dtype)
    of_drivers, of_history = _spans(drivers, x, y, window, history_steps, known)
    ahead = 1 if horizon is None else check_size("horizon", horizon)
    spans = [of_drivers, of_history, Span.of(ahead, of_history.columns, ahead)]
    _check_finite("drivers", x)
    _check_finite("target", y)
    if len(x) != len(y):
        raise ValueError(
            f"`drivers` and `target` must have the same rows. Received {len(x)} and {len(y)}."
        )
    first, last = reach(spans)
    if len(x) <= last - first:
        raise ValueError(f"One window needs {last - first + 1} rows. Received {len(x)}.")

    series, runs = _series_and_runs(drivers, target, len(x))
    origins, possible = find_origins(runs, spans), len(find_origins(series, spans))
    if len(origins) <= possible / 2:
        raise ValueError(
            f"By the index, only {len(origins)} windows of {last - first + 1} rows lie within one "
            "series and have no gap. Sort the rows by series and then by time, or use "
            f"`WindowDataset`, which does that and takes a `max_gap`. {_TO_IGNORE_THE_INDEX}"
        )
    values = np.hstack([x, y])
    check_leaks(values, _names(drivers, x), origins, of_drivers, spans[-1])
    windows, history, labels = (span.cut(values, origins) for span in spans)
    return [windows, history], labels[:, 0] if horizon is None else labels


def forecast_window(
    drivers: ArrayLike,
    target: ArrayLike,
    window: int,
    *,
    history_steps: int | None = None,
    known: Sequence[Hashable] | None = None,
    dtype: Any = "float32",
) -> list[np.ndarray]:
    """The one sample, `[drivers, history]`, whose forecast begins after the target's last value.

    The arguments are those given to `make_windows` for training, but for `horizon`. Both arrays
    begin at the same row. Drivers that are known ahead must go on for `window - history_steps`
    rows after the target's last value. In those rows, the target and the other drivers may be NaN.

    Example:
        >>> drivers, history = forecast_window([3, 1, 4, 1, 5], [10, 20, 30, 40], window=3)
        >>> drivers[0, :, 0].tolist(), history[0, :, 0].tolist()
        ([4.0, 1.0, 5.0], [30.0, 40.0])
    """
    x, y = _as_columns("drivers", drivers, dtype), _as_columns("target", target, dtype)
    spans = of_drivers, of_history = _spans(drivers, x, y, window, history_steps, known)
    first, last = reach(spans)
    observed = np.flatnonzero(~np.isnan(y).all(axis=1)).max(initial=-1) + 1
    if observed <= -first:
        raise ValueError(f"One window needs {1 - first} rows of the target. Received {observed}.")
    if len(x) < (needed := observed + max(of_drivers.leads, default=0)):
        raise ValueError(
            f"After {observed} rows of the target, the window needs {needed} rows of the "
            f"drivers. Received {len(x)}. Add the rows ahead for the drivers that are known. "
            "If none is, train and forecast with `known=[]`."
        )
    runs = _series_and_runs(drivers, target, 1)[1][observed - 1 + first : observed + last]
    if len(set(runs)) > 1:
        raise ValueError(
            f"By the index, the last window spans a gap or two series. {_TO_IGNORE_THE_INDEX}"
        )

    origin, of_history = np.array([observed - 1]), Span.of(of_history.length, range(y.shape[1]))
    windows, history = of_drivers.cut(x, origin), of_history.cut(y, origin)
    rows = np.arange(observed - window, observed)[:, None] + of_drivers.leads
    if (lacking := (np.isnan(windows[0]) & (rows >= observed)).any(axis=0)).any():
        raise ValueError(
            f"Drivers {[_names(drivers, x)[k] for k in np.flatnonzero(lacking)]} count as known "
            "ahead, but lack values in the forecast rows. Pass the `known` that you gave to "
            "`make_windows`. If they are not known ahead, train with a `known` without them."
        )
    _check_finite("drivers", windows[0], rows)
    _check_finite("target", history[0], np.arange(observed - of_history.length, observed)[:, None])
    return [windows, history]


def _as_columns(name: str, values: Any, dtype: Any) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        types = values.dtypes.items() if hasattr(values, "columns") else ()
        others = [column for column, each in types if each.kind not in "biuf"]
        raise ValueError(
            f"`{name}` must hold numbers: {f'columns {others} do not' if others else error}. "
            "`WindowDataset` takes names of columns, text and dates."
        ) from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must be shaped (rows,) or (rows, columns). Received {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    names = [f"{name}[{each!r}]" for each in _names(values, array)]
    check_precision(array, dtype, names, 'Subtract their mean, or pass `dtype="float64"`.')
    return array.astype(dtype)


def _names(values: Any, columns: np.ndarray) -> list[Hashable]:
    return list(getattr(values, "columns", range(columns.shape[1])))


def _series_and_runs(drivers: Any, target: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    indexes = [
        each.index for each in (drivers, target) if isinstance(each, pd.Series | pd.DataFrame)
    ]
    if not indexes:
        return np.zeros(rows, int), np.zeros(rows, int)
    shorter, longer = sorted([indexes[0], indexes[-1]], key=len)
    if not (longer[: len(shorter)].equals(shorter)):
        raise ValueError(
            "`drivers` and `target` have different indexes. To pair their rows by those, use "
            "`drivers.align(target, join='inner', axis=0)`. To pair them by position, pass "
            "`.to_numpy()`."
        )
    return runs_of_index(longer)


def _check_finite(name: str, values: np.ndarray, rows: np.ndarray | None = None) -> None:
    """Raise an error that names the first non-finite row. `rows` maps to the user's rows."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        rows = np.arange(len(values))[:, None] if rows is None else rows
        row = np.broadcast_to(rows, values.shape)[is_bad].min()
        raise ValueError(
            f"`{name}` must be finite. Received NaN or infinity at row {row}. "
            "Fill it in, or use `WindowDataset`, which skips it."
        )


def _spans(
    drivers: Any, x: np.ndarray, y: np.ndarray, window: int, history_steps: Any, known: Any
) -> tuple[Span, Span]:
    """Return the spans of the drivers and the history, in a table of `x` and then `y`."""
    count, steps = x.shape[1], resolve_history_steps(window, history_steps)
    rows_ahead, names = window - steps, list(getattr(drivers, "columns", ()))
    leads = np.full(count, rows_ahead if known is None else min(rows_ahead, 0))
    columns: Any = [known] if isinstance(known, str | numbers.Integral) else known
    for column in () if known is None else columns:
        is_position = isinstance(column, numbers.Integral) and not isinstance(column, bool)
        if is_position and -count <= int(column) < count:
            leads[column] = rows_ahead
        elif not isinstance(column, numbers.Integral) and column in names:
            leads[names.index(column)] = rows_ahead
        else:
            raise ValueError(
                f"`known` must list positions among the {count} drivers"
                f"{f', or names among {names}' if names else ''}. Received: {column!r}"
            )
        if rows_ahead < 1:
            raise ValueError(
                "For `known` drivers to be seen ahead, `history_steps` must be below `window`. "
                "To see them at every forecast row, pass `history_steps=window - horizon`."
            )
    return Span.of(window, range(count), leads), Span.of(steps, count + np.arange(y.shape[1]))
