"""Turns a fit in several features into a function of new rows, by blending it with a baseline."""

import numpy as np

from isojax._src.core.orders import builders
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import blend, host_lines
from isojax._src.engine.curves.host_lines import Indices, Lines, starts_of
from isojax._src.engine.losses.base import Loss
from isojax._src.estimator import host_index
from isojax._src.estimator.fitted import Surfaces
from isojax._src.estimator.host_index import Index
from isojax._src.estimator.host_rows import Mask, Rows, sorter
from isojax._src.estimator.optimum import Bounds, Optimizer, Settings, Signs


def informative(group: Indices, X: Floats, signs: Signs) -> Mask:
    """Marks the columns that say something, and at least one.

    A column says nothing if it is constant within each group, or if it orders the rows of each
    group just as an earlier column does, which a copy in another unit does.
    """
    if X.shape[1] == 1:
        return np.ones(1, bool)

    def ranks(x: Floats) -> Indices:
        sequence = sorter(group, x)
        is_new = np.zeros(len(x), int)
        is_new[starts_of(group[sequence], x[sequence])] = 1
        passed, found = is_new.cumsum(), np.empty(len(x), int)
        found[sequence] = passed - passed[starts_of(group[sequence])][group[sequence]]
        return found

    is_used, seen = np.zeros(len(signs), bool), set()
    for column, sign in enumerate(signs):
        # A free column has no direction, so it is the same column when it is reversed.
        both = [ranks(side * X[:, column]) for side in ([sign] if sign else [1, -1])]
        key = bool(sign), min(each.tobytes() for each in both)
        is_used[column] = both[0].any() and key not in seen
        seen.add(key)
    is_used[0] |= not is_used.any()
    return is_used


def alone(rows: Rows, signs: Signs) -> Mask:
    """Marks the rows that a free feature leaves with no other row to be compared with."""
    if signs.all():
        return np.zeros(len(rows.y), bool)
    node = rows.nodes()
    is_compared = np.bincount(node) > 1
    is_compared[node[builders.edges(Optimizer(rows, signs, Settings()).order())]] = True
    return ~is_compared[node]


def _width(x: Floats) -> float:
    """The distance between the quartiles of a feature's distinct values, or 1 if it has one."""
    return 2 * float(np.ptp(np.quantile(np.unique(x) / 2, [0.25, 0.75]))) or 1.0


def _baselines(
    rows: Rows, signs: Signs, fit: Floats, loss: Loss, bounds: Bounds
) -> tuple[list[Index], Lines, Floats]:
    """Each group's index, the function of it that minimizes the loss, and that at each row."""
    if signs.tolist() in ([1], [-1]):
        # A curve in one feature is its own baseline.
        links = host_lines.through(rows.group, rows.x, fit, rows.weights, bounds)[0]
        return [Index(knots[:, None], knots[:, None]) for knots, _ in links.by_group()], links, fit
    indices, index = host_index.along(rows, signs, np.ones(len(fit), bool))
    line, _ = rows.along(index)
    solution = Optimizer(line, np.ones(1, int), Settings(bounds))(loss, line.weights)
    links = host_lines.through(line.group, line.x, solution.x, line.weights, bounds)[1]
    return indices, links, links.at(rows.group, index)


def blended(
    rows: Rows, signs: Signs, is_used: Mask, fit: Floats, loss: Loss, bounds: Bounds
) -> tuple[Surfaces, Floats]:
    """The function of each group, which ignores the columns that are not used; and its values.

    Those are the values of the fit, but for a row that is `alone`. Its fit is only its own `y`, so
    it takes the baseline instead.
    """
    # Numba takes about a second to load, which an estimator of one feature should not pay.
    from isojax._src.engine.curves import host_blend

    used = rows._replace(X=rows.X[:, is_used]), signs[is_used]
    indices, links, baseline = _baselines(*used, fit, loss, bounds)
    fit = np.where(alone(*used), baseline, fit)

    def widened(columns: Floats) -> Floats:
        every = np.zeros((len(columns), len(signs)))
        every[:, is_used] = columns
        return every

    def of_group(some: Indices, index: Index, link: tuple[Floats, Floats]) -> blend.Blend:
        if is_used.sum() == 1 and signs[is_used].all():
            some = some[np.isin(used[0].x[some], link[0])]
        knots, first = np.unique(rows.X[some], axis=0, return_index=True)
        widths = np.where(is_used, [*map(_width, knots.T)], np.inf)
        values, slopes = fit[some[first]], np.zeros((len(knots), 2))
        parts = knots, values, slopes, signs, widths, None, tuple(map(widened, index)), link
        return host_blend.finished(blend.Blend(*parts))

    return Surfaces([*map(of_group, rows.members(), indices, links.by_group())]), fit
