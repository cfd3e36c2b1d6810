"""Host code: the rows that an estimator fits, and sums and medians within their groups."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.core.orders.host_structure import distinct_rows
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import Indices, paired, starts_of

Mask = NDArray[np.bool_]


class Rows(NamedTuple):
    """Rows of positive weight, sorted by group; and with one feature, then by that feature.

    Attributes:
      group: The number of each row's group. Every number up to the last occurs.
      X: The features that do not group the rows.
      y: The targets.
      weights: The weights.
    """

    group: Indices
    X: Floats
    y: Floats
    weights: Floats

    @property
    def x(self) -> Floats:
        return self.X[:, 0]

    def take(self, index: Indices | Mask | slice) -> "Rows":
        return Rows(self.group[index], self.X[index], self.y[index], self.weights[index])

    def along(self, x: Floats) -> tuple["Rows", Indices]:
        """The rows with `x` as their one feature, sorted by it; and each row's former index."""
        sequence = sorter(self.group, x)
        return self._replace(X=x[:, None]).take(sequence), sequence

    def turned(self) -> "Rows":
        """The rows with their features negated, in the reverse sequence, and so sorted again."""
        return Rows(self.group[-1] - self.group, -self.X, self.y, self.weights).take(np.s_[::-1])

    def nodes(self) -> Indices:
        """A number for each row, which rows share if they are equal in group and features."""
        return distinct_rows(np.column_stack([self.group, self.X]))[1]

    def members(self) -> list[Indices]:
        return np.split(np.arange(len(self.y)), starts_of(self.group)[1:])


class Certified(NamedTuple):
    """The fit at each row, with the fields of a `Solution` that prove it optimal."""

    x: Floats
    value: float
    lower_bound: float
    converged: bool


def sorter(group: Indices, x: Floats) -> Indices:
    return np.argsort(paired(group, x) if group.any() else x)


def mid_quantiles(group: Indices, weights: Floats) -> Floats:
    """For each of these sorted rows, the fraction of its group's weight up to the row's middle."""
    weights = weights / np.maximum.reduceat(weights, starts_of(group))[group]
    weights = weights / np.bincount(group, weights)[group]
    return np.cumsum(weights) - weights / 2 - group


def medians(group: Indices, values: Floats, weights: Floats) -> Floats:
    """The weighted median of each group. Where an interval of values ties, it is the middle."""
    sequence = sorter(group, values)
    group, values, weights = group[sequence], values[sequence], weights[sequence]
    weights = weights / weights.max()
    fractions = weights / np.bincount(group, weights)[group]
    passed = group + mid_quantiles(group, weights) + fractions / 2
    halves = np.arange(group[-1] + 1) + 0.5
    low, high = (values[np.searchsorted(passed, halves + slack)] for slack in (-1e-9, 1e-9))
    return low / 2 + high / 2
