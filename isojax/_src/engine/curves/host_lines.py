"""Host code: a piecewise linear function for each of many groups, with no loop over the groups."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import curve

Indices = NDArray[np.intp]
# Rows are taken in blocks of this many, which stay in the cache.
_BLOCK_ROWS = 2**13


def starts_of(*keys: np.ndarray) -> Indices:
    """The first row of each run of rows that are equal in all the keys."""
    is_new = np.zeros(len(keys[0]), bool)
    is_new[:1] = True
    for key in keys:
        is_new[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(is_new)


def paired(group: Indices, x: Floats) -> NDArray[np.complex128]:
    """Keys that NumPy sorts, searches and compares by the group first, and then by `x`."""
    return np.column_stack([group, x]).view(complex)[:, 0]


def sum_of_lines(knots: Floats, values: Floats, X: Floats) -> Floats:
    """At each row, the sum of one piecewise linear function for each column of the three arrays."""
    columns = zip(knots.T, values.T, X.T, strict=True)
    return np.sum([curve.on_line(*each, False, np) for each in columns], axis=0)


class Lines(NamedTuple):
    """The knots of all the groups, sorted by group and then by position. No group lacks knots."""

    group: Indices
    knots: Floats
    values: Floats

    def at(self, group: Indices, x: Floats, step: bool = False) -> Floats:
        """The line between the knots of each row's group, or the last knot's value; flat beyond."""
        knots, values = self.knots, self.values
        if self.group[-1]:
            first, stop = (np.searchsorted(self.group, group, side) for side in ("left", "right"))
            x = np.clip(x, knots[first], knots[stop - 1])
            left = np.searchsorted(paired(self.group, knots), paired(group, x), "right") - 1
            ends = left, np.minimum(left + 1, stop - 1)
            span, heights = ((each[ends[0]], each[ends[1]]) for each in (knots, values))
            return values[left] if step else curve.between(x, span, heights, np)
        blocks = np.array_split(x, len(x) // _BLOCK_ROWS + 1)
        return np.concatenate([curve.on_line(knots, values, b, step, np) for b in blocks])

    def by_group(self) -> list[tuple[Floats, Floats]]:
        """The knots and the values of each group."""
        cuts = starts_of(self.group)[1:]
        return [*zip(np.split(self.knots, cuts), np.split(self.values, cuts), strict=True)]


def averaged(group: Indices, x: Floats, values: Floats) -> Lines:
    """The lines through these sorted points, with the mean of the values at a repeated `x`."""
    starts = starts_of(group, x)
    counts = np.diff(starts, append=len(x))
    means = np.add.reduceat(values / np.repeat(counts, counts), starts)
    return Lines(group[starts], x[starts], means)


def through(
    group: Indices, x: Floats, fit: Floats, weights: Floats, bounds: Iterable[float | None]
) -> tuple[Lines, Lines]:
    """The lines through the ends of each block of a fit to sorted rows, and through their centres.

    A block that lies on one of the `bounds` is flat because of the bound, so it keeps its ends.
    """
    first = starts_of(group, fit)
    counts = np.diff(first, append=len(x))
    ends = np.column_stack([x[first], x[first + counts - 1]])
    # An offset from the block's first point keeps a single point's position exact. Halves of
    # differences cannot overflow.
    weights = weights / weights.max()
    fractions = weights / np.repeat(np.add.reduceat(weights, first), counts)
    half = np.add.reduceat(fractions * (x / 2 - np.repeat(ends[:, 0] / 2, counts)), first)
    centre = np.minimum(ends[:, 0] + half + half, ends[:, 1])
    is_on_bound = np.isin(fit[first], [bound for bound in bounds if bound is not None])

    def lines(knots: Floats) -> Lines:
        block = first[(distinct := starts_of(np.repeat(group[first], 2), knots.ravel())) // 2]
        return Lines(group[block], knots.ravel()[distinct], fit[block])

    return lines(ends), lines(np.where(is_on_bound[:, None], ends, centre[:, None]))
