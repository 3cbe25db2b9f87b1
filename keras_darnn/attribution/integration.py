"""Sharing a function's change among its inputs, on arrays shaped `(samples, cells)`.

Integrated gradients do so for cells that vary smoothly, and Shapley values for the others.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

# From points, and the sample that each belongs to, to the function's values there.
Function: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
WithGradients: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_FIRST_PANELS, _MOST_PANELS, _MOST_HALVINGS = 8, 256, 16  # for one sample
_TOLERANCE = 0.005
_NARROW, _STEEP = 2**-9, 5  # a part of the path, and a multiple of the mean slope on it
_SIMPSON = np.array([1, 4, 1], "float32") / 6
_PAIRS_OF_ORDERS, _CELLS_AT_ONCE = 8, 2**22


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
    ranges = np.ptp(points[1], axis=1)
    allowed = _TOLERANCE * np.minimum(ranges, scale)
    panels, total = as_panels(np.arange(count), points), np.zeros(step.shape)
    for halvings in range(_MOST_HALVINGS + 1):
        parts, miss = _simpson(panels, ranges)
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


def _simpson(panels: _Panels, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's integral over each panel, and how far their sum misses its change.

    Away from its data, a recurrent model can flip or oscillate faster than any grid resolves. A
    narrow, steep panel that still misses shares its change by the size of the cells' gradients.
    """
    width, change = np.ptp(panels.at, axis=1), panels.value[:, 2] - panels.value[:, 0]
    parts = width[:, None] * (_SIMPSON @ panels.slope)
    miss, size = parts.sum(axis=1) - change, abs(parts).sum(axis=1)
    is_steep = size > _STEEP * ranges[panels.sample] * width
    is_cliff = is_steep & (width <= _NARROW) & (abs(miss) > 0.05 * abs(change))
    parts[is_cliff] = abs(parts[is_cliff]) * (change[is_cliff] / size[is_cliff])[:, None]
    return parts, np.where(is_cliff, 0, miss)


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
        orders, counts = np.indices((len(ranks), len(cells) + 1)).reshape(2, -1)
        size, values = max(_CELLS_AT_ONCE // len(differs), 1), []
        for first in range(0, len(orders), size):
            is_switched = ranks[orders[first : first + size]] < counts[first : first + size, None]
            points = np.tile(start[sample], (len(is_switched), 1))
            points[:, cells] = np.where(is_switched, end[sample, cells], start[sample, cells])
            values.append(function(points, np.full(len(points), sample)))
        changes = np.diff(np.concatenate(values).reshape(len(ranks), -1))
        total[sample, cells] = np.take_along_axis(changes, ranks, axis=1).mean(axis=0)
    return total
