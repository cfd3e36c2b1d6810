"""Host code that reduces several features to one, their index: a sum of monotone functions.

The functions are piecewise linear, and are fitted to the normal scores of `y`. Those depend on the
ranks alone, so typos pull little, and a rising function of a sum is fitted as well as a sum is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from isojax._src.adapters.host_rows import Rows
from isojax._src.curves import curve
from isojax._src.tables.host_codings import Floats

_MOST_PIECES = 16


class Index(NamedTuple):
    """The knots and the values of each feature's function, in the columns of two arrays."""

    knots: Floats
    values: Floats

    def at(self, X: Floats) -> Floats:
        columns = zip(self.knots.T, self.values.T, X.T, strict=True)
        return np.sum([curve.on_line(*each, False, np) for each in columns], axis=0)


def centred_ranks(values: Floats, weights: Floats) -> Floats:
    """Mid-ranks, as if each value were repeated by its weight, as shares from -1/2 to 1/2."""
    _, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights / weights.max())
    return ((np.cumsum(mass) - mass / 2) / mass.sum() - 0.5)[place]


def fitted(rows: Rows, signs: NDArray[np.integer]) -> Index:
    """The index of one group. It rises with a feature of sign 1, and is free in one of sign 0."""
    # Copies of a row count as its weight does.
    table, row = np.unique(np.column_stack([rows.X, rows.y]), axis=0, return_inverse=True)
    X, y = table[:, :-1], table[:, -1]
    weights = np.bincount(row.ravel(), rows.weights / rows.weights.max())
    (count, features), weights = X.shape, weights / weights.mean()
    pieces = int(np.clip((count / features) ** 0.5, 1, _MOST_PIECES))
    shares = np.linspace(0, 1, pieces + 1)
    knots = np.column_stack([np.quantile(np.unique(x) / 2, shares) * 2 for x in X.T])
    with np.errstate(all="ignore"):
        ramps = (X[:, None] / 2 - knots[:-1] / 2) / np.diff(knots / 2, axis=0)
    ramps = np.nan_to_num(ramps).clip(0, 1).reshape(count, -1)
    ramps = (ramps - weights @ ramps / count) * weights[:, None] ** 0.5
    # Neighbouring pieces are drawn towards equal rises, and a little towards no rise at all, which
    # makes the solution unique.
    bends = np.kron(np.diff(np.eye(pieces), axis=0), np.eye(features))
    gram = ramps.T @ ramps + pieces * bends.T @ bends + 1e-4 * np.eye(ramps.shape[1])
    root, sides = np.linalg.cholesky(gram).T, np.tile(signs, pieces)
    scores = special.ndtri((centred_ranks(y, weights) + 0.5).clip(1e-9, 1 - 1e-9))
    goal = np.linalg.solve(root.T, ramps.T @ (scores * weights**0.5))
    limits = np.where(sides > 0, 0, -np.inf), np.where(sides < 0, 0, np.inf)
    rises = optimize.lsq_linear(root, goal, limits, method="bvls").x.clip(*limits)
    return Index(knots, np.pad(rises.reshape(pieces, features).cumsum(axis=0), ((1, 0), (0, 0))))


def along(
    rows: Rows, signs: NDArray[np.integer], is_kept: NDArray[np.bool_]
) -> tuple[list[Index], Floats]:
    """Each group's index, fitted to the rows that are kept; and its value at all the rows."""
    members = rows.members()
    indices = [fitted(rows.take(some[is_kept[some]]), signs) for some in members]
    values = [index.at(rows.X[some]) for index, some in zip(indices, members, strict=True)]
    return indices, np.concatenate(values)
