"""Checks of arguments and of optional dependencies, and the package's warning."""

import importlib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

_LIBRARIES = ("keras_darnn.", "keras_tuner.")


class DataWarning(UserWarning):
    """Part of a frame or file was filled in or left out, or needs a second look.

    Example:
        >>> import pandas as pd
        >>> from keras_darnn import WindowDataset
        >>> frame = pd.DataFrame({"sales": [3, 1, 4, None, 5, 9, 2, 6]})
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     windows = WindowDataset(frame, "sales", window=2)
        >>> caught[0].category is DataWarning, str(caught[0].message)[:26]
        (True, '2 of 5 windows are skipped')
    """


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the caller's line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def refuse_ambiguous_date(value: Any) -> None:
    """Refuse text such as 01.07.2024, which pandas would read with its month first."""
    match = (
        re.match(r"\s*(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d", value) if isinstance(value, str) else None
    )
    if match and int(match[1]) != int(match[2]) and max(map(int, match.groups())) <= 12:
        raise ValueError(
            f"{value!r} could have its day or its month first. Write it as YYYY-MM-DD."
        )


def shorten(items: list[str], limit: int = 8) -> str:
    """List the first `limit` items, and say how many more there are."""
    listed = ", ".join(items[:limit])
    if len(items) <= limit:
        return listed
    return f"{listed} and {len(items) - limit} more, up to {items[-1]}"


def check_size(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}. Received: {value!r}")
    return int(value)


def check_rate(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"`{name}` must be at least 0 and below 1. Received: {value!r}")
    return float(value)


def check_time_limit(seconds: Any) -> float:
    """Return the limit in seconds, which is infinite for `None`."""
    if seconds is None:
        return math.inf
    if not isinstance(seconds, numbers.Real) or not float(seconds) > 0:
        raise ValueError(
            f"`time_limit` must be a positive number of seconds. Received: {seconds!r}"
        )
    return float(seconds)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {tuple(choices)}. Received: {value!r}")
    return value


def resolve_history_steps(window: Any, history_steps: Any) -> int:
    """Check both arguments and return `history_steps`, by default the paper's `window - 1`."""
    if history_steps is None:
        return check_size("window", window, minimum=2) - 1
    check_size("window", window)
    return check_size("history_steps", history_steps)


def check_option(options: Any, name: str, is_valid: bool, expected: str) -> None:
    """Raise an error that quotes the attribute `name` of `options`, unless `is_valid`."""
    if not is_valid:
        raise ValueError(f"{name} must be {expected}. Received {getattr(options, name)!r}.")


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say in one line which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name or module}, which the {extra!r} extra installs. "
            f'In a clone of keras_darnn, run: pip install ".[{extra}]"'
        ) from None
