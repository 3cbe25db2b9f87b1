"""Argument checks whose errors name the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Sequence
from typing import Any


def check_size(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}. Received: {value!r}")
    return int(value)


def check_rate(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"`{name}` must be at least 0 and below 1. Received: {value!r}")
    return float(value)


def check_time_limit(seconds: Any) -> float:
    """`None` is no limit."""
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
    """Check both, and default to the paper's `window - 1`."""
    if history_steps is None:
        return check_size("window", window, minimum=2) - 1
    check_size("window", window)
    return check_size("history_steps", history_steps)
