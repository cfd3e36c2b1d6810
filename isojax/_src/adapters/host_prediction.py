"""Host code that extends a fit at the training points to a monotone function."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.orders.order import Order

# The most pairs of a query and a knot that are compared at once.
_PAIRS = 2**22
Knots = tuple[Floats, Floats]


def knots_on_line(x: Floats, fit: Floats, weights: Floats, bounds: Any) -> tuple[Knots, Knots]:
    """The ends of each run of equal fitted values, and its weighted centre, with the values there.

    A run that lies on a bound is flat because of it, and so keeps its ends in both. `x` is sorted.
    """
    weights = weights / weights.max()
    first = np.flatnonzero(np.r_[True, fit[1:] != fit[:-1]])
    last = np.r_[first[1:], len(x)] - 1
    share = weights / np.repeat(np.add.reduceat(weights, first), last - first + 1)
    centre = np.clip(np.add.reduceat(share * x, first), x[first], x[last])
    ends, values = np.c_[x[first], x[last]], fit[first]
    is_pinned = np.isin(values, [bound for bound in bounds if bound is not None])

    def knots(pairs: Floats) -> Knots:
        places, index = np.unique(pairs, return_index=True)
        return places, values[index // 2]

    return knots(ends), knots(np.where(is_pinned[:, None], ends, centre[:, None]))


def on_line(knots: Floats, values: Floats, x: Floats, step: bool) -> Floats:
    left = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
    if step:
        return values[left]
    right = np.minimum(left + 1, len(knots) - 1)
    # Halves cannot overflow, and the clip keeps rounding from breaking monotonicity at a knot.
    width = knots[right] / 2 - knots[left] / 2
    share = np.clip((x / 2 - knots[left] / 2) / np.where(width > 0, width, np.inf), 0, 1)
    a, b = values[left], values[right]
    return np.clip(2 * (a / 2 + share * (b / 2 - a / 2)), np.minimum(a, b), np.maximum(a, b))


def corner_rows(order: Order, fit: Floats) -> NDArray[np.intp]:
    """One row for each point that lacks an equally fitted neighbour below it, or one above it."""
    node = np.arange(len(fit)) if order._node is None else order._node
    rows = np.unique(node, return_index=True)[1]
    nodes = np.arange(len(rows))
    graph = order._graph
    upper, lower = (nodes[1:], nodes[:-1]) if graph.kind == "chain" else (graph.upper, graph.lower)
    level = fit[rows[upper]] == fit[rows[lower]]
    return rows[~(np.isin(nodes, upper[level]) & np.isin(nodes, lower[level]))]


def _greatest_below(knots: Floats, values: Floats, X: Floats) -> Floats:
    """The greatest value at a knot that each row dominates, or else the least of all."""
    rows = np.argsort(-values)
    columns, values = knots[rows].T.copy(), values[rows]

    def lookup(block: Floats) -> Floats:
        below = np.ones((len(block), len(values)), bool)
        for feature, column in zip(block.T, columns, strict=True):
            below &= column <= feature[:, None]
        below[:, -1] = True
        return values[below.argmax(axis=1)]

    return np.concatenate(
        [lookup(block) for block in np.array_split(X, len(X) * len(values) // _PAIRS + 1)]
    )


def in_space(knots: Floats, values: Floats, X: Floats, step: bool) -> Floats:
    """The least increasing extension, or the mean of the least and the greatest."""
    least = _greatest_below(knots, values, X)
    return least if step else least / 2 - _greatest_below(-knots, -values, -X) / 2
