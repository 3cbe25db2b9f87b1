"""Sharing a function's change among its inputs, on arrays shaped `(samples, cells)`.

Integrated gradients do so for cells that vary smoothly, and Shapley values for the others.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

# From points, and the sample that each belongs to, to the function's values there.
Function: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
WithGradients: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_FIRST_PANELS, _MOST_PANELS, _MOST_HALVINGS = 8, 512, 16  # for one sample
_TOLERANCE = 0.005
_SIMPSON = np.array([1, 4, 1], "float32") / 6
_PAIRS_OF_ORDERS = 8


class _Panels(NamedTuple):
    """Pieces of the samples' paths, each with three points: its ends and its middle."""

    sample: np.ndarray
    at: np.ndarray  # (panels, 3): from 0 at the path's start to 1 at its end
    value: np.ndarray  # (panels, 3)
    slope: np.ndarray  # (panels, 3, cells): each cell's part in the derivative along the path

    def take(self, chosen: np.ndarray) -> "_Panels":
        return _Panels(*(each[chosen] for each in self))


def integrated_gradients(
    function: WithGradients, start: np.ndarray, end: np.ndarray, scale: float, noise: float
) -> np.ndarray:
    """Integrate each cell's gradient along the line from `start` to `end`, by Simpson's rule.

    The integral over a panel should equal the function's change there. The panels that miss most
    are halved, until a sample's misses add up to 0.5% of the function's range on its path.

    Args:
        scale: The range to use instead, where it is smaller.
        noise: A miss that rounding alone can cause.
    """
    count, step = len(start), np.nan_to_num(end - start)

    def evaluate(sample: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
        rows = np.repeat(sample, at.shape[1])
        value, gradient = function(start[rows] + at.reshape(-1, 1) * step[rows], rows)
        slope = np.where(step[rows] == 0, 0, gradient * step[rows]).astype("float32")
        return [at, value.reshape(at.shape), slope.reshape(*at.shape, -1)]

    def as_panels(sample: np.ndarray, points: list[np.ndarray]) -> _Panels:
        triples = np.arange(0, points[0].shape[1] - 1, 2)[:, None] + np.arange(3)
        parts = [each[:, triples].reshape(-1, 3, *each.shape[2:]) for each in points]
        return _Panels(np.repeat(sample, len(triples)), *parts)

    evenly = np.tile(np.linspace(0, 1, 2 * _FIRST_PANELS + 1), (count, 1))
    points = evaluate(np.arange(count), evenly)
    allowed = _TOLERANCE * np.minimum(np.ptp(points[1], axis=1), scale)
    panels, total = as_panels(np.arange(count), points), np.zeros(step.shape)
    for halvings in range(_MOST_HALVINGS + 1):
        parts = np.ptp(panels.at, axis=1)[:, None] * (_SIMPSON @ panels.slope)
        miss = parts.sum(axis=1) - (panels.value[:, 2] - panels.value[:, 0])
        net, gross, sizes = (np.bincount(panels.sample, x, count) for x in (miss, abs(miss), None))
        # Misses can cancel by chance, so their sizes are bounded too.
        goes_on = (abs(net) > allowed + noise) | (gross > 4 * allowed + sizes * noise)
        goes_on &= (sizes < _MOST_PANELS) & (halvings < _MOST_HALVINGS)
        is_open = goes_on[panels.sample]
        np.add.at(total, panels.sample[~is_open], parts[~is_open])
        if not goes_on.any():
            break

        is_rough = is_open & (abs(miss) >= (0.99 * gross / np.maximum(sizes, 1))[panels.sample])
        rough, kept = panels.take(is_rough), panels.take(is_open & ~is_rough)
        quarters = evaluate(rough.sample, (rough.at[:, :2] + rough.at[:, 1:]) / 2)
        points = [
            np.concatenate(each, axis=1)[:, [0, 3, 1, 4, 2]]
            for each in zip(rough[1:], quarters, strict=True)
        ]
        halves = as_panels(rough.sample, points)
        panels = _Panels(*map(np.concatenate, zip(kept, halves, strict=True)))
    return total


def shapley_values(function: Function, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the mean change as each cell switches from `start` to `end`, over 16 random orders.

    Each order comes with its reverse, which makes the values exact if cells interact only in pairs.
    """
    total = np.zeros(start.shape)
    for sample, differs in enumerate(np.nan_to_num(end - start) != 0):
        if not len(cells := np.flatnonzero(differs)):
            continue
        ranks = np.random.default_rng(0).random((_PAIRS_OF_ORDERS, len(cells))).argsort(axis=1)
        ranks = np.unique(np.concatenate([ranks, len(cells) - 1 - ranks]), axis=0)
        is_switched = ranks[:, None] < np.arange(len(cells) + 1)[:, None]
        points = np.tile(start[sample], (*is_switched.shape[:2], 1))
        points[..., cells] = np.where(is_switched, end[sample, cells], start[sample, cells])
        points = points.reshape(-1, len(differs))
        changes = np.diff(function(points, np.full(len(points), sample)).reshape(len(ranks), -1))
        total[sample, cells] = np.take_along_axis(changes, ranks, axis=1).mean(axis=0)
    return total
