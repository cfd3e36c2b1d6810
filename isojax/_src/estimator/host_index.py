"""Host code that reduces several features to one, their index: a sum of monotone functions.

The functions are piecewise linear, with a sharp step wherever the data bear one out. They are
fitted to scores that rise with `y`: first its normal scores, and then, as in Breiman and Friedman's
alternating conditional expectations, the scores that suit the index best. Only the ranks of `y`
count, so typos pull little, and a rising function of a sum is fitted as well as a sum is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import curve
from isojax._src.engine.curves.host_lines import Indices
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
        columns = zip(self.knots.T, self.values.T, X.T, strict=True)
        return np.sum([curve.on_line(*each, False, np) for each in columns], axis=0)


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
        fractions = (X[:, self.feature] / 2 - self.start / 2) / (self.stop / 2 - self.start / 2)
        return np.nan_to_num(fractions).clip(0, 1)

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


class _Regression(NamedTuple):
    """The least squares of the scores on some ramps.

    Attributes:
      ramps: The ramps.
      rises: The coefficient of each.
      residuals: Each row's residual, times its weight.
      squares: The weighted sum of the squared residuals.
      freedom: The degrees of freedom that are left for the residuals.
    """

    ramps: _Ramps
    rises: Floats
    residuals: Floats
    squares: float
    freedom: float


def _regression(rows: Rows, signs: Signs, ramps: _Ramps, bends: Floats) -> _Regression:
    """The rises have the features' signs, and `bends` is a penalty on those of the first ramps."""
    design = ramps.at(rows.X)
    design -= np.average(design, axis=0, weights=rows.weights)
    weighted = design * rows.weights[:, None]
    # The small ridge makes the solution unique.
    penalty = np.pad(bends, (0, len(ramps.start) - len(bends))) + 1e-4 * np.eye(len(ramps.start))
    gram = design.T @ weighted
    root = np.linalg.cholesky(gram + penalty).T
    freedom = len(design) - 1 - np.trace(np.linalg.solve(gram + penalty, gram))
    goal, sides = np.linalg.solve(root.T, weighted.T @ rows.y), signs[ramps.feature]
    limits = np.where(sides > 0, 0, -np.inf), np.where(sides < 0, 0, np.inf)
    rises = optimize.lsq_linear(root, goal, limits, method="bvls").x.clip(*limits)
    errors = rows.y - np.average(rows.y, weights=rows.weights) - design @ rises
    return _Regression(ramps, rises, rows.weights * errors, rows.weights @ errors**2, freedom)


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
    table, row = np.unique(np.column_stack([rows.X, rows.y]), axis=0, return_inverse=True)
    X, y = table[:, :-1], table[:, -1]
    weights = np.bincount(row.ravel(), rows.weights / rows.weights.max()).clip(_LEAST_WEIGHT)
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
    trials = [_regression(rows, signs, ramps, bends) for bends in choices]
    best = np.argmin([trial.squares / max(trial.freedom, 1) ** 2 for trial in trials])
    found, bends = trials[best], choices[best]

    for _ in range(min(_MOST_STEPS, count - 1)):
        step = _likeliest_step(X, signs, found.residuals)
        trial = _regression(rows, signs, found.ramps.joined(step), bends)
        price = _PRICE_OF_STEP * np.log(X.size) * found.squares / count
        if found.squares - trial.squares <= price:
            break
        found = trial
    for _ in range(_ALTERNATIONS):
        scores = _rescored(y, found.ramps.at(X) @ found.rises, weights)
        found = _regression(rows._replace(y=scores), signs, found.ramps, bends)
    return found.ramps.summed(found.rises, features)


def along(rows: Rows, signs: Signs, is_kept: NDArray[np.bool_]) -> tuple[list[Index], Floats]:
    """Each group's index, fitted to the rows that are kept; and its value at all the rows."""
    members = rows.members()
    indices = [fitted(rows.take(some[is_kept[some]]), signs) for some in members]
    values = [index.at(rows.X[some]) for index, some in zip(indices, members, strict=True)]
    return indices, np.concatenate(values)
