"""From aligned arrays to the windows that `DARNN` and `DARNNLayer` take."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_darnn._validation import check_size, resolve_history_steps
from keras_darnn.data.notes import warn

# With fewer samples two columns may match by chance, and more add nothing but time.
_FEWEST_COMPARED, _MOST_COMPARED = 5, 500
# Two columns with this correlation are one, up to their scaling and float32's rounding.
_SAME = 1 - 1e-8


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
    those rows. Its label is the target at the row after its history. A `DataWarning` says if a
    driver gives that label away.

    Args:
        drivers: Shaped `(rows, n)`, or `(rows,)` for one driver.
        target: Shaped `(rows,)` or `(rows, targets)`.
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
    _warn_if_not_aligned(drivers, target)
    steps = resolve_history_steps(window, history_steps)
    ahead = 1 if horizon is None else check_size("horizon", horizon)
    lags = _lags(drivers, x.shape[1], known, window - steps)
    _check_finite("drivers", x)
    _check_finite("target", y)
    if len(x) != len(y):
        raise ValueError(
            f"`drivers` and `target` must have the same rows. Received {len(x)} and {len(y)}."
        )
    lag = lags.max(initial=0)
    needed = max(lag + steps + ahead, lag + window - lags.min(initial=lag))
    if len(x) < needed:
        raise ValueError(f"One window needs {needed} rows. Received {len(x)}.")

    first = lag + np.arange(len(x) - needed + 1)[:, None]
    labels = y[first + steps + np.arange(ahead)]
    windows = x[(first + np.arange(window))[..., None] - lags, np.arange(len(lags))]
    history = y[first + np.arange(steps)]
    _warn_of_leaks(windows, history, labels, _names(drivers, x))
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
    _warn_if_not_aligned(drivers, target)
    steps = resolve_history_steps(window, history_steps)
    lags = _lags(drivers, x.shape[1], known, window - steps)
    observed = np.flatnonzero(~np.isnan(y).all(axis=1)).max(initial=-1) + 1
    if observed < (needed := steps + lags.max(initial=0)):
        raise ValueError(f"One window needs {needed} rows of the target. Received {observed}.")

    first = observed - steps
    rows = (first + np.arange(window))[:, None] - lags
    if len(x) <= rows.max():
        raise ValueError(
            f"After {observed} rows of the target, the window needs {rows.max() + 1} rows of the "
            f"drivers. Received {len(x)}. Add the rows ahead for the drivers that are known. "
            "If none is, train and forecast with `known=[]`."
        )
    windows, history = x[rows, np.arange(len(lags))], y[first:observed]
    if (lacking := np.isnan(windows[steps:]).any(axis=0) & (lags == 0)).any():
        raise ValueError(
            f"Drivers {[_names(drivers, x)[k] for k in np.flatnonzero(lacking)]} count as known "
            "ahead, but lack values in the forecast rows. Pass the `known` that you gave to "
            "`make_windows`. If they are not known ahead, train with a `known` without them."
        )
    _check_finite("drivers", windows, rows)
    _check_finite("target", history, np.arange(first, observed)[:, None])
    return [windows[None], history[None]]


def _as_columns(name: str, values: Any, dtype: Any) -> np.ndarray:
    try:
        array = np.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        types = values.dtypes.items() if hasattr(values, "columns") else ()
        others = [column for column, each in types if each.kind not in "biuf"]
        raise ValueError(
            f"`{name}` must hold numbers: {f'columns {others} do not' if others else error}. "
            "Forecaster takes names of columns, text and dates."
        ) from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must be shaped (rows,) or (rows, columns). Received {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def _names(drivers: Any, columns: np.ndarray) -> list[Hashable]:
    return list(getattr(drivers, "columns", range(columns.shape[1])))


def _warn_if_not_aligned(drivers: Any, target: Any) -> None:
    """Only pandas objects have labels on their rows."""
    if hasattr(drivers, "iloc") and hasattr(target, "iloc"):
        shared = min(len(drivers), len(target))
        if not drivers.index[:shared].equals(target.index[:shared]):
            warn(
                "`drivers` and `target` have different indexes, but their rows are paired by "
                "position. Align them, or pass NumPy arrays if that is what you mean."
            )


def _check_finite(name: str, values: np.ndarray, rows: np.ndarray | None = None) -> None:
    """`rows` says where each of `values` stands in the user's array, if they were cut from it."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        rows = np.arange(len(values))[:, None] if rows is None else rows
        row = np.broadcast_to(rows, values.shape)[is_bad].min()
        raise ValueError(
            f"`{name}` must be finite. Received NaN or infinity at row {row}. "
            "Fill it in, or use Forecaster, which does."
        )


def _lags(drivers: Any, count: int, known: Any, rows_ahead: int) -> np.ndarray:
    """For each driver, by how many rows it is lagged: `rows_ahead`, or none if it is known."""
    if known is None:
        return np.zeros(count, int)
    names, lags = list(getattr(drivers, "columns", ())), np.full(count, max(rows_ahead, 0))
    columns: list[Any] = [known] if isinstance(known, str | numbers.Integral) else list(known)
    for column in columns:
        is_position = isinstance(column, numbers.Integral) and not isinstance(column, bool)
        if is_position and -count <= int(column) < count:
            lags[column] = 0
        elif not isinstance(column, numbers.Integral) and column in names:
            lags[names.index(column)] = 0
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
    return lags


def _warn_of_leaks(
    windows: np.ndarray, history: np.ndarray, labels: np.ndarray, names: Sequence[Hashable]
) -> None:
    """Find drivers that hold a label, however it was scaled or shifted."""
    if len(labels) < _FEWEST_COMPARED:
        return
    samples = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_COMPARED)).astype(int)

    def standardized(values: np.ndarray) -> np.ndarray:
        columns = values[samples].reshape(len(samples), -1).astype("float64")
        columns -= columns.mean(axis=0)
        return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo("float64").tiny)

    def equals_a_label(values: np.ndarray) -> np.ndarray:
        correlations = standardized(values).T @ standardized(labels)
        return (np.abs(correlations) > _SAME).any(axis=1).reshape(values.shape[1:])

    leaks = equals_a_label(windows)
    if equals_a_label(history).any():
        # A line or an exact cycle equals its own past, so only the rows ahead can be a leak.
        leaks = leaks[history.shape[1] :]
    if found := [names[int(k)] for k in np.flatnonzero(leaks.any(axis=0))]:
        warn(
            f"The label is among the inputs: drivers {found} hold the target's value at a forecast "
            "row, so a model would only copy it. Leave them out. The target's past is in the "
            "history already, and a driver that `known` does not list is read only that far."
        )
