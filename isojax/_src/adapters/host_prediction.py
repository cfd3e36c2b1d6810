"""Host code that keeps the knots of a fit, and predicts from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isojax._src.curves import interpolation
from isojax._src.curves.centres import centred
from isojax._src.curves.curve import PAIRS
from isojax._src.orders.order import Order, nodes_of, structure_of
from isojax._src.tables.host_codings import Floats

_BLOCK_ROWS = 2**13
# Enough buckets that few of them hold a knot, and few enough to stay in the cache.
_BUCKETS = 2**14
Knots = tuple[Floats, Floats]


def knots_on_line(x: Floats, fit: Floats, weights: Floats, bounds: Any) -> tuple[Knots, Knots]:
    """The knots for linear interpolation and for centred, each with the fitted values there.

    The first are the two ends of each run of equal fitted values. `x` is sorted.
    """
    first = np.flatnonzero(np.r_[True, fit[1:] != fit[:-1]])
    ends = np.c_[first, np.r_[first[1:], len(x)] - 1].ravel()

    def knots(points: Floats) -> Knots:
        places, index = np.unique(points[ends], return_index=True)
        return places, fit[ends[index]]

    limits = [np.nan if bound is None else bound for bound in bounds]
    return knots(x), knots(centred(x, fit, weights, limits, np))


def corner_rows(order: Order, fit: Floats) -> NDArray[np.intp]:
    """The rows that are needed to predict from a fit in several features.

    A point that has an equally fitted neighbour both below it and above it adds nothing to either
    monotone extension, and is left out.
    """
    node = nodes_of(order)
    rows = np.unique(node, return_index=True)[1]
    nodes = np.arange(len(rows))
    graph = structure_of(order)
    upper, lower = (nodes[1:], nodes[:-1]) if graph.kind == "chain" else (graph.upper, graph.lower)
    level = fit[rows[upper]] == fit[rows[lower]]
    return rows[~(np.isin(nodes, upper[level]) & np.isin(nodes, lower[level]))]


def _counter(knots: Floats) -> Callable[[Floats], NDArray[np.intp]]:
    """A function that counts the knots up to each value, by a table of equal buckets.

    Only a value that shares its bucket with a knot needs a binary search. That makes `predict`
    twice as fast on a million rows.
    """
    low, high = knots[0], knots[-1]
    width = max((high / 2 - low / 2) / _BUCKETS, np.finfo(knots.dtype).tiny)

    def bucket(x: Floats) -> NDArray[np.intp]:
        return ((np.clip(x, low, high) / 2 - low / 2) / width).astype(np.intp)

    held = np.bincount(bucket(knots))
    table = np.where(held > 0, -1, np.cumsum(held))

    def count(x: Floats) -> NDArray[np.intp]:
        passed = table[bucket(x)]
        unsure = np.flatnonzero(passed < 0)
        passed[unsure] = np.searchsorted(knots, x[unsure], side="right")
        return passed

    return count


def at_rows(knots: Floats, values: Floats, increasing: Any, X: Floats, step: bool) -> Floats:
    """The function at each row. Blocks of rows bound the memory, and stay in the cache."""
    if X.shape[1] == 1:
        if len(X) < _BLOCK_ROWS:
            return interpolation.on_line(knots, values, X[:, 0], step, np)
        blocks, count = np.array_split(X[:, 0], len(X) // _BLOCK_ROWS), _counter(knots)
        return np.concatenate(
            [interpolation.on_line(knots, values, x, step, np, count(x)) for x in blocks]
        )
    signs = np.where(increasing, 1, -1)
    blocks, signed = np.array_split(X * signs, len(X) * len(values) // PAIRS + 1), knots * signs
    return np.concatenate(
        [interpolation.in_space(signed, values, block, step, np) for block in blocks]
    )
