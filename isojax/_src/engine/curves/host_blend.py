"""Host code that finishes a `Blend` and evaluates it, without comparing all pairs of rows.

What the knots demand of the rows below them is what they would demand of the rows above them, if
all the features and values were negated. So each search is written for one **side**, 1 or -1.
"""

import dataclasses

import numpy as np

from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import curve, host_tree
from isojax._src.engine.curves.blend import Blend
from isojax._src.engine.curves.host_lines import sum_of_lines
from isojax._src.engine.curves.host_tree import Score

# A demand fades by the whole range of the fit within this fraction of a feature's width.
_FADING = 0.1


class _Knots:
    """A blend's knots, in columns with which its function rises, ready for some number of rows.

    A free feature counts as two columns, one of them negated. One that is not used is left out.
    """

    def __init__(self, blend: Blend, widths: Floats, num_rows: int):
        sides = np.array([1, -1])
        is_column = (blend.signs[:, None] * sides >= 0) & np.isfinite(widths)[:, None]
        self._feature, side = np.nonzero(is_column)
        self._sign, self._weights = sides[side], 1 / widths[self._feature]
        self.points, self._values = self.columns(blend.knots), blend.values
        self.leaves = host_tree.arrangement(self.points, self._weights, num_rows)

    def columns(self, X: Floats) -> Floats:
        return X[:, self._feature] * self._sign

    def tree(self, side: int, slopes: Floats | None = None) -> host_tree.Tree:
        points, values = side * self.points, side * self._values
        slopes = np.zeros(len(values)) if slopes is None else slopes
        return host_tree.tree_of(self.leaves, points, values, slopes, self._weights)


def values_at(blend: Blend, X: Floats) -> Floats:
    """The function at rows within its box: the median of the baseline and the two demands."""
    index = sum_of_lines(blend.index[0], blend.index[1], X)
    baseline = curve.on_line(blend.link[0], blend.link[1], index, False, np)
    knots = _Knots(blend, blend.widths, len(X))
    below, above = knots.tree(1, blend.slopes[:, 0]), knots.tree(-1, blend.slopes[:, 1])
    rows = knots.columns(X)
    raised = host_tree.greatest(below, Score.DEMAND, rows, baseline)
    found = -host_tree.greatest(above, Score.DEMAND, -rows, -raised)
    # The two demands may cross. A row that was lowered then goes back towards the baseline.
    lowered = found < baseline
    least = host_tree.greatest(below, Score.DEMAND, rows[lowered], found[lowered])
    found[lowered] = np.minimum(least, baseline[lowered])
    return found


def extension_at(blend: Blend, X: Floats, step: bool) -> Floats:
    """The least increasing extension of the values, or else its mean with the greatest."""
    knots = _Knots(blend, np.ones(len(blend.signs)), len(X))

    def least(side: int) -> Floats:
        # A row that is above no knot takes the least value.
        floor = np.full(len(X), (side * blend.values).min())
        return host_tree.greatest(
            knots.tree(side), Score.VALUE_BELOW, side * knots.columns(X), floor
        )

    return least(1) if step else least(1) / 2 - least(-1) / 2


@np.errstate(over="ignore")
def finished(blend: Blend) -> Blend:
    """The blend with its slopes, and without the knots that lie between two of equal value."""
    count, values = len(blend.values), blend.values
    knots = _Knots(blend, blend.widths, count)
    # Neighbouring rows search the same boxes, so they are taken in turn.
    sequence = knots.leaves.ravel()
    points, own = knots.points[sequence], values[sequence]
    spread = np.ptp(np.r_[values, blend.link[1]] / 2)
    is_between, slopes = np.ones(count, bool), np.empty((count, 2))
    for side, column in ((1, 1), (-1, 0)):
        tree, rows, of_rows = knots.tree(side), side * points, side * own
        # Unit weights keep a tiny shortfall from underflowing.
        plain = tree._replace(weights=np.ones_like(tree.weights))
        just_under = np.nextafter(of_rows, -np.inf)
        is_between[sequence] &= (
            host_tree.greatest(plain, Score.VALUE_STRICTLY_BELOW, rows, just_under) == of_rows
        )
        # A knot's demand must fade before it reaches any other knot's value.
        least_slope = np.full(len(rows), spread / _FADING)
        slopes[sequence, column] = host_tree.greatest(tree, Score.SLOPE, rows, least_slope, of_rows)
    # Twice the needed slope leaves headroom for rounding.
    slopes, kept = np.minimum(2 * slopes, np.finfo(float).max), ~is_between
    return dataclasses.replace(
        blend, knots=blend.knots[kept], values=values[kept], slopes=slopes[kept]
    )
