"""Host code that reduces several features to one, their index: a sum of monotone functions.

The functions are piecewise linear, with a sharp step wherever the data bear one out. They are
fitted to scores that rise with `y`: first its normal scores, and then, as in Breiman and Friedman's
alternating conditional expectations, the scores that suit the index best. Only the ranks of `y`
count, so typos pull little, and a rising function of a sum is fitted as well as a sum is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from isojax._src.core.orders.host_structure import distinct_rows
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import Indices, sum_of_lines
from isojax._src.estimator.host_rows import Rows
from isojax._src.estimator.optimum import Signs

_MOST_PIECES, _MOST_STEPS = 16, 8
_LEAST_WEIGHT = 1e-100
# Generalized cross-validation chooses among these weights for the penalty on bends.
_STIFFNESSES = 1 / 32, 1 / 4, 2
# A step is added if it lowers the sum of squares by this many variances, times the logarithm of the
# number of positions at which the step could have stood.
_PRICE_OF_STEP = 3
# The scores and the index are fitted to each other in turn, so many times.
_ALTERNATIONS = 4


class Index(NamedTuple):
    """The knots and the values of each feature's function, in the columns of two arrays."""

    knots: Floats
    values: Floats

    def at(self, X: Floats) -> Floats:
        return sum_of_lines(self.knots, self.values, X)


def centred_ranks(values: Floats, weights: Floats) -> Floats:
    """Mid-ranks, as if each value were repeated by its weight, as quantiles from -1/2 to 1/2."""
    _, distinct = np.unique(values, return_inverse=True)
    mass = np.bincount(distinct, weights / weights.max())
    return ((np.cumsum(mass) - mass / 2) / mass.sum() - 0.5)[distinct]


class _Ramps(NamedTuple):
    """Functions that each go from 0 to 1 as one feature goes from `start` to `stop`."""

    feature: Indices
    start: Floats
    stop: Floats

    @np.errstate(all="ignore")
    def at(self, X: Floats) -> Floats:
        fractions = (X / 2).take(self.feature, axis=1)
        fractions -= self.start / 2
        fractions /= self.stop / 2 - self.start / 2
        # A ramp of no width gives NaN at its own position, which `fmax` turns into zero.
        return np.minimum(np.fmax(fractions, 0, out=fractions), 1, out=fractions)

    def joined(self, other: "_Ramps") -> "_Ramps":
        return _Ramps(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def summed(self, rises: Floats, features: int) -> Index:
        """The sum of the ramps, each times its rise. A feature with few knots repeats its last."""
        is_own = self.feature[:, None] == np.arange(features)
        ends = [np.union1d(self.start[own], self.stop[own]) for own in is_own.T]
        longest = max(map(len, ends))
        knots = np.column_stack([np.pad(each, (0, longest - len(each)), "edge") for each in ends])
        # Each sum is taken in one sequence, so that rounding leaves it monotone.
        terms = self.at(knots) * rises
        return Index(
            knots, np.column_stack([terms[:, own].cumsum(axis=1)[:, -1] for own in is_own.T])
        )


class _Design(NamedTuple):
    """Some ramps, their centred values at the rows, and the weighted products of those columns."""

    ramps: _Ramps
    matrix: Floats
    gram: Floats


def _design(rows: Rows, ramps: _Ramps) -> _Design:
    matrix = ramps.at(rows.X)
    matrix -= rows.weights @ matrix / rows.weights.sum()
    scaled = matrix * np.sqrt(rows.weights)[:, None]
    return _Design(ramps, matrix, scaled.T @ scaled)


def _widened(rows: Rows, design: _Design, ramps: _Ramps) -> _Design:
    """The design with more ramps, for which the products of the old columns are not taken again."""
    new = _design(rows, ramps)
    across = design.matrix.T @ (new.matrix * rows.weights[:, None])
    gram = np.block([[design.gram, across], [across.T, new.gram]])
    return _Design(design.ramps.joined(ramps), np.hstack([design.matrix, new.matrix]), gram)


class _Regression(NamedTuple):
    """The least squares of the scores on some ramps.

    Attributes:
      design: The ramps.
      rises: The coefficient of each.
      residuals: Each row's residual, times its weight.
      squares: The weighted sum of the squared residuals.
    """

    design: _Design
    rises: Floats
    residuals: Floats
    squares: float


def _penalized(design: _Design, bends: Floats) -> Floats:
    """The Gram matrix, with `bends` as a penalty on the rises of the first ramps."""
    count = len(design.gram)
    # The small ridge makes the solution unique.
    return design.gram + np.pad(bends, (0, count - len(bends))) + 1e-4 * np.eye(count)


def _freedom(design: _Design, bends: Floats) -> float:
    """The degrees of freedom that are left for the residuals, and at least 1."""
    used = np.trace(np.linalg.solve(_penalized(design, bends), design.gram))
    return max(len(design.matrix) - 1 - used, 1)


def _regression(rows: Rows, signs: Signs, design: _Design, bends: Floats) -> _Regression:
    """The penalized least squares in which the rises have the features' signs."""
    root = np.linalg.cholesky(_penalized(design, bends))
    goal = linalg.solve_triangular(root, (rows.weights * rows.y) @ design.matrix, lower=True)
    sides = signs[design.ramps.feature]
    limits = np.where(sides > 0, 0, -np.inf), np.where(sides < 0, 0, np.inf)
    rises = optimize.lsq_linear(root.T, goal, limits, method="bvls").x.clip(*limits)
    errors = rows.y - np.average(rows.y, weights=rows.weights) - design.matrix @ rises
    return _Regression(design, rises, rows.weights * errors, rows.weights @ errors**2)


def _likeliest_step(X: Floats, signs: Signs, residuals: Floats) -> _Ramps:
    """The ramp between two neighbouring values of a feature that best divides the residuals."""
    sequence = np.argsort(X, axis=0, kind="stable")
    ranked, beyond = np.take_along_axis(X, sequence, axis=0), -residuals[sequence].cumsum(axis=0)
    gains = np.where(signs == 0, np.abs(beyond), signs * beyond)[:-1] * (ranked[1:] > ranked[:-1])
    row, feature = np.unravel_index([gains.argmax()], gains.shape)
    return _Ramps(feature, ranked[row, feature], ranked[row + 1, feature])


def _rescored(y: Floats, index: Floats, weights: Floats) -> Floats:
    """The rising function of `y` that is nearest to the index, scaled to a variance of 1."""
    rank = np.unique(y, return_inverse=True)[1]
    mass = np.bincount(rank, weights)
    means = np.bincount(rank, weights * index) / mass
    scores = optimize.isotonic_regression(means, weights=mass).x[rank]
    return scores / (scores.std() or 1)


def fitted(rows: Rows, signs: Signs) -> Index:
    """The index of one group. It rises with a feature of sign 1, and is free in one of sign 0."""
    # Copies of a row count as its weight does.
    table, row = distinct_rows(np.column_stack([rows.X, rows.y]))
    X, y = table[:, :-1], table[:, -1]
    weights = np.bincount(row, rows.weights / rows.weights.max()).clip(_LEAST_WEIGHT)
    (count, features), weights = X.shape, weights / weights.mean()
    scores = special.ndtri((centred_ranks(y, weights) + 0.5).clip(1e-9, 1 - 1e-9))
    rows = Rows(np.zeros(count, int), X, scores, weights)

    pieces = int(np.clip((count / features) ** 0.5, 1, _MOST_PIECES))
    quantiles = np.linspace(0, 1, pieces + 1)
    knots = np.column_stack([np.quantile(np.unique(x) / 2, quantiles) * 2 for x in X.T])
    ramps = _Ramps(np.tile(np.arange(features), pieces), knots[:-1].ravel(), knots[1:].ravel())
    # Neighbouring pieces are drawn towards equal rises. The steps that are added later are not.
    differences = np.kron(np.diff(np.eye(pieces), axis=0), np.eye(features))
    choices = [pieces * stiffness * differences.T @ differences for stiffness in _STIFFNESSES]
    design = _design(rows, ramps)
    trials = [_regression(rows, signs, design, bends) for bends in choices]
    freedoms = [_freedom(design, bends) for bends in choices]
    best = np.argmin(np.array([trial.squares for trial in trials]) / np.square(freedoms))
    found, bends = trials[best], choices[best]

    for _ in range(min(_MOST_STEPS, count - 1)):
        step = _likeliest_step(X, signs, found.residuals)
        trial = _regression(rows, signs, _widened(rows, found.design, step), bends)
        price = _PRICE_OF_STEP * np.log(X.size) * found.squares / count
        if found.squares - trial.squares <= price:
            break
        found = trial
    for _ in range(_ALTERNATIONS):
        scores = _rescored(y, found.design.matrix @ found.rises, weights)
        found = _regression(rows._replace(y=scores), signs, found.design, bends)
    return found.design.ramps.summed(found.rises, features)


def along(rows: Rows, signs: Signs, is_kept: NDArray[np.bool_]) -> tuple[list[Index], Floats]:
    """Each group's index, fitted to the rows that are kept; and its value at all the rows."""
    members = rows.members()
    indices = [fitted(rows.take(some[is_kept[some]]), signs) for some in members]
    values = [index.at(rows.X[some]) for index, some in zip(indices, members, strict=True)]
    return indices, np.concatenate(values)
