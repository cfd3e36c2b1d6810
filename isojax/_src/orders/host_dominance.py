"""Host code that finds the immediate neighbours of points in the componentwise order."""

import numpy as np
from numpy.typing import NDArray

# The sets of points above each point take a few times n²/8 bytes: a gigabyte at this size.
MAX_POINTS = 50_000
# A cut with this many edges still has room for a few levels.
MAX_EDGES = 5_000_000

_Bits = NDArray[np.uint64]


def _dominating_sets(ranks: NDArray[np.integer]) -> _Bits:
    """Row `i` has bit `j` set if point `j` is at least point `i` in every feature."""
    size = len(ranks)
    points = np.arange(size)
    word, bit = points // 64, np.uint64(1) << (points % 64).astype(np.uint64)
    above = np.full((size, word[-1] + 1), ~np.uint64(0))
    for rank in ranks.T:
        at_least = np.zeros((rank.max() + 1, above.shape[1]), np.uint64)
        np.bitwise_or.at(at_least, (rank, word), bit)
        np.bitwise_or.accumulate(at_least[::-1], axis=0, out=at_least[::-1])
        above &= at_least[rank]
    return above


def immediate_neighbours(ranks: NDArray[np.integer]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The pairs (upper, lower) with no point between them.

    Args:
      ranks: Shape (n, d). Distinct rows in lexicographic order, with each feature given by rank.
    """
    size = len(ranks)
    if size > MAX_POINTS:
        raise ValueError(
            f"X has {size:,} distinct rows in several features, and the limit is {MAX_POINTS:,}. "
            "Round the features, so that more rows are equal, or use fewer rows."
        )
    above = _dominating_sets(ranks)
    uppers, lowers, count = [], [], 0
    # Of the points that are still left above a point, the first in lexicographic order is an
    # immediate neighbour. It rules out all the points above itself. The rows are taken in blocks
    # that fit the cache, and all the rows of a block take each such step together.
    for block in np.array_split(np.arange(size), -(-size // 256)):
        offset = block[0] // 64
        lower, left = block, above[block, offset:]
        left[block - block[0], block // 64 - offset] ^= np.uint64(1) << (block % 64).astype(
            np.uint64
        )
        while len(lower):
            word = (left != 0).argmax(axis=1)
            bits = left[np.arange(len(lower)), word]
            if not bits.all():
                lower, left, word, bits = (array[bits != 0] for array in (lower, left, word, bits))
            lowest = np.frexp((bits & (~bits + np.uint64(1))).astype(float))[1] - 1
            upper = 64 * (word + offset) + lowest
            left &= ~above[upper, offset:]
            uppers.append(upper)
            lowers.append(lower)
            count += len(lower)
            if count > MAX_EDGES:
                raise ValueError(
                    f"X has over {MAX_EDGES:,} pairs of immediate neighbours, which is the limit. "
                    "Use fewer features or rows."
                )
    return np.concatenate(uppers), np.concatenate(lowers)
