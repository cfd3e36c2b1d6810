"""Host code that searches knots in several features through a tree of bounding boxes, with Numba.

A row's **shortfall** from a knot says how far the row is from lying above the knot. It is the sum
of the amounts by which each of its features is less than the knot's, times that feature's weight.
Each search finds the greatest, over all the knots, of a score that rises with the knot's value and
falls with the shortfall. The lowest corner of a box, with the best value in it, scores at least as
much as any knot in the box. As rounding is monotone, that holds in floats too. So a search may pass
over a box, and still gives exactly what a pass over all the knots would.
"""

import enum
from typing import NamedTuple

import numba
import numpy as np

from isojax._src.core.numerics.host_numba import compiled, inlined
from isojax._src.core.tables.host_codings import Floats

# A leaf has at most this many knots.
_LEAF = 16
# Python sees Ctrl-C only between calls of compiled code.
_ROWS_PER_CALL = 2**12
_VECTOR, _MATRIX = numba.float64[::1], numba.float64[:, ::1]


class Score(enum.IntEnum):
    """What a search maximizes."""

    # The knot's value, less its slope times the shortfall.
    DEMAND = 0
    # The knot's value, if there is no shortfall.
    VALUE_BELOW = 1
    # That value, if the knot is not at the row itself.
    VALUE_STRICTLY_BELOW = 2
    # The excess of the knot's value over the row's, divided by a shortfall that is not zero.
    SLOPE = 3


class Tree(NamedTuple):
    """A complete binary tree of boxes, followed by the knots of each leaf in turn.

    Box 1 is the root, and box i has the children 2 i and 2 i + 1. A knot counts as a box too.

    Attributes:
      corners: The least value of each feature in each box.
      values: The greatest value in each box.
      slopes: The least slope in each box.
      weights: The weight of each feature.
      num_leaves: The number of leaves, which is also the number of the first.
    """

    corners: Floats
    values: Floats
    slopes: Floats
    weights: Floats
    num_leaves: int


def arrangement(knots: Floats, weights: Floats, num_rows: int) -> np.ndarray:
    """The numbers of the knots in each leaf. Some are repeated, to make the leaves equally large.

    Each box is halved along its widest feature. A few rows do not repay a deep tree.
    """
    depth = min(((len(knots) - 1) // _LEAF).bit_length(), max(num_rows - 1, 0).bit_length())
    size = -(-len(knots) >> depth) << depth
    boxes = np.resize(np.arange(len(knots)), (1, size))
    columns = np.ascontiguousarray(knots.T) / 2
    for _ in range(depth):
        # A sample of each box is enough to choose the feature.
        sample = columns[:, boxes[:, :: max(boxes.shape[1] // _LEAF, 1)]]
        with np.errstate(over="ignore"):
            widest = (np.ptp(sample, axis=2) * weights[:, None]).argmax(axis=0)
        halves = np.argpartition(columns[widest[:, None], boxes], boxes.shape[1] // 2, axis=1)
        boxes = np.take_along_axis(boxes, halves, axis=1).reshape(2 * len(boxes), -1)
    return boxes


def tree_of(
    leaves: np.ndarray, knots: Floats, values: Floats, slopes: Floats, weights: Floats
) -> Tree:
    """The tree for an `arrangement` of the knots."""

    def of_boxes(extreme: np.ufunc, of_knots: Floats) -> Floats:
        in_leaves = of_knots[leaves]
        levels = [extreme.reduce(in_leaves, axis=1)]
        while len(levels[0]) > 1:
            levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
        parts = levels[0], *levels, in_leaves.reshape(-1, *of_knots.shape[1:])
        return np.ascontiguousarray(np.concatenate(parts), float)

    corners, least_slopes = of_boxes(np.minimum, knots), of_boxes(np.minimum, slopes)
    return Tree(corners, of_boxes(np.maximum, values), least_slopes, np.array(weights), len(leaves))


@inlined
def _score(
    kind: int, value: float, slope: float, shortfall: float, of_row: float, is_box: bool
) -> float:
    if kind == Score.DEMAND:
        return value - slope * shortfall
    if kind != Score.SLOPE:
        return -np.inf if shortfall > 0 else value
    if shortfall > 0:
        return (value - of_row) / shortfall
    # A box with no shortfall may hold a knot with a very small one.
    return np.inf if is_box and value > of_row else -np.inf


@compiled(_MATRIX, _VECTOR, _VECTOR, _VECTOR, numba.int64, numba.int64, _MATRIX, _VECTOR, _VECTOR)
def _search(
    corners: Floats,
    values: Floats,
    slopes: Floats,
    weights: Floats,
    num_leaves: int,
    kind: int,
    rows: Floats,
    of_rows: Floats,
    best: Floats,
) -> None:
    """Raises each row's `best` to its greatest score, depth first."""
    first_knot = 2 * num_leaves
    leaf_size = (len(values) - first_knot) // num_leaves
    waiting, limits = np.empty(128, np.int64), np.empty(128)
    for number in range(len(rows)):
        row, of_row, found = rows[number], of_rows[number], best[number]
        waiting[0], limits[0], count = 1, np.inf, 1
        while count:
            count -= 1
            box = waiting[count]
            if limits[count] <= found:
                continue
            has_boxes, base = box < num_leaves, count
            start = 2 * box if has_boxes else first_knot + (box - num_leaves) * leaf_size
            for child in range(start, start + (2 if has_boxes else leaf_size)):
                shortfall = 0.0
                for feature in range(len(row)):
                    shortfall += weights[feature] * max(corners[child, feature] - row[feature], 0.0)
                score = _score(kind, values[child], slopes[child], shortfall, of_row, has_boxes)
                if not score > found:
                    continue
                if has_boxes:
                    waiting[count], limits[count] = child, score
                    count += 1
                elif kind != Score.VALUE_STRICTLY_BELOW or (corners[child] != row).any():
                    found = score
            # The more promising of two boxes is searched first.
            if count == base + 2 and limits[base] > limits[base + 1]:
                waiting[base], waiting[base + 1] = waiting[base + 1], waiting[base]
                limits[base], limits[base + 1] = limits[base + 1], limits[base]
        best[number] = found


def greatest(
    tree: Tree, score: Score, rows: Floats, floor: Floats, of_rows: Floats | None = None
) -> Floats:
    """At each row, the greatest of its `floor` and of the knots' scores. A high floor saves work.

    `of_rows` has the rows' own values, which only `Score.SLOPE` needs.
    """
    rows, best = np.array(rows, float, order="C"), np.array(floor, float)
    own = np.zeros(len(rows)) if of_rows is None else np.array(of_rows, float)
    for start in range(0, len(rows), _ROWS_PER_CALL):
        some = slice(start, start + _ROWS_PER_CALL)
        _search(*tree, int(score), rows[some], own[some], best[some])
    return best
