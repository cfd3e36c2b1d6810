"""Host code that finds the immediate neighbours among points in several features, with Numba.

The points are distinct and in lexicographic order, so only later points can lie above a point. Each
point's set of those is a row of bits. The first point in that set is an immediate neighbour, and
rules out all the points above itself. The first that is left is the next neighbour, and so on.
"""

import math

import numba
import numpy as np
from numpy.typing import NDArray

from isojax._src.core.numerics.host_numba import compiled, inlined

_BITS, _INDICES = numba.uint64[:, ::1], numba.int64[::1]
_ONE = np.uint64(1)


@compiled(_BITS, _INDICES, _INDICES)
def _keep_those_at_least(above: np.ndarray, rank: np.ndarray, falling: np.ndarray) -> None:
    """Takes out of each point's set the points of a lower rank. `falling` lists them by rank."""
    at_least, count = np.zeros(above.shape[1], np.uint64), 0
    for point in falling:
        while count < len(falling) and rank[falling[count]] == rank[point]:
            at_least[falling[count] // 64] |= _ONE << np.uint64(falling[count] % 64)
            count += 1
        own, others = above[point, point // 64 :], at_least[point // 64 :]
        for word in range(len(own)):
            own[word] &= others[word]


@compiled(_BITS, numba.int64)
def _fill_with_later_points(above: np.ndarray, size: int) -> None:
    for point in range(size):
        above[point, point // 64 :] = ~np.uint64(0)
        above[point, point // 64] <<= np.uint64(point % 64)


@inlined
def _lowest_bit(bits: np.uint64) -> int:
    return math.frexp(float(bits & (~bits + _ONE)))[1] - 1


@compiled(_BITS, numba.int32[:, ::1])
def _list_neighbours(above: np.ndarray, pairs: np.ndarray) -> int:
    """Writes the pairs (upper, lower), and gives their number; or -1 if they do not fit."""
    count = 0
    for lower in range(len(above)):
        first = lower // 64
        left = above[lower, first:].copy()
        left[0] ^= _ONE << np.uint64(lower % 64)
        for word in range(len(left)):
            while left[word]:
                if count == len(pairs):
                    return -1
                upper = 64 * (first + word) + _lowest_bit(left[word])
                pairs[count, 0], pairs[count, 1] = upper, lower
                count += 1
                rest, ruled_out = left[word:], above[upper, first + word :]
                for later in range(len(rest)):
                    rest[later] &= ~ruled_out[later]
    return count


def neighbours(ranks: NDArray[np.integer], limit: int) -> NDArray[np.int32] | None:
    """The pairs (upper, lower) with no point between them, or None if there are over `limit`."""
    size = len(ranks)
    # A row is read only from its own point's word on, so half of this memory is never touched.
    above = np.empty((size, -(-size // 64)), np.uint64)
    _fill_with_later_points(above, size)
    for column in ranks.T[1:]:
        rank = np.array(column, np.int64)
        _keep_those_at_least(above, rank, np.argsort(-rank).astype(np.int64))
    pairs = np.empty((min(limit, size * size // 4), 2), np.int32)
    count = _list_neighbours(above, pairs)
    return None if count < 0 else pairs[:count]
