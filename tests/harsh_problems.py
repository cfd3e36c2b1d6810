"""Draws small problems that are hard on rounding."""

from typing import NamedTuple

import numpy as np

from reference import FORMULAS

SIZE, LEVELS = 8, ("quantile", "expectile")
# More digits than float64, where the machine has them.
WIDE = np.longdouble


class Setting(NamedTuple):
    """What is static in a fit, so that all the problems of one setting compile once."""

    kind: str
    loss: str
    dtype: str
    penalty: str = ""
    unordered: bool = False
    starved: bool = False
    # Whether each entry has bounds of its own.
    boxed: bool = False

    def __str__(self):
        flags = [name for name in self._fields[4:] if getattr(self, name)]
        return "-".join([*self[:3], *[f"{self.penalty}_penalty"] * bool(self.penalty), *flags])

    @property
    def batch(self):
        """Fewer problems where each takes long."""
        if self.penalty == "quadratic" and not self.starved:
            return 4 if self.kind in ("lattice", "dag") else 100
        return 40 if self.kind in ("lattice", "dag") and self.loss != "squared" else 400


class Problems(NamedTuple):
    """A batch on one order. Every field has one row for each problem."""

    y: np.ndarray
    weights: np.ndarray
    parameter: np.ndarray
    edge_weights: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def astype(self, dtype):
        return Problems(*(np.asarray(field, dtype) for field in self))


def samplers(count, rng):
    """Two ways to draw a row for each problem: one of two values, and a power of ten."""

    def some(share, values, otherwise, columns=1):
        return np.where(rng.random((count, columns)) < share, values, otherwise)

    def decades(low, high, columns=1):
        return 10 ** rng.uniform(low, high, (count, columns))

    return some, decades


def draw_edge_weights(setting, typical, edges, rng):
    """Equal weights, or uneven ones of which some are zero."""
    some, decades = samplers(len(typical), rng)
    uneven = some(0.2, 0, decades(-2, 2, edges), edges)
    return typical * some(0.5, uneven, np.ones(edges)) * bool(setting.penalty)


def draw_box(count, rng):
    """Bounds for some entries. A constant lies between them all, so they agree with any order."""
    centre, is_bounded = rng.normal(size=(count, 1)), rng.random((2, count, SIZE)) < 0.2
    below, above = np.where(is_bounded, rng.exponential(size=(2, count, SIZE)), np.inf)
    return centre - below, centre + above


def draw(setting, count, edges, rng):
    """Unit noise about a trend, with outliers, an offset, uneven weights and a change of units."""
    some, decades = samplers(count, rng)
    digits = np.finfo(setting.dtype).precision
    y = some(0.5, decades(-1, 2), 0) * np.arange(SIZE) + rng.normal(size=(count, SIZE))
    y = some(0.2, np.round(y), y)
    y = some(0.4, some(0.2, rng.normal(size=y.shape) * decades(1, 12), y, SIZE), y)
    offset = some(0.4, decades(0, digits - 1), 0)
    unit = some(0.3, decades(-10, 16), 1) / np.maximum(abs(y).max(axis=1, keepdims=True) / 1e3, 1)
    unit = some(0.5, unit, 1) if setting.loss in FORMULAS else unit
    weights = some(0.7, some(0.6, decades(-6, 6, SIZE), decades(-2, 2, SIZE)), np.ones(SIZE))
    weights = some(0.2, some(0.3, 0, weights, SIZE), weights)
    weights[:, 0] += weights.sum(axis=1) == 0
    parameter = decades(-3, 1) * unit if setting.loss not in LEVELS else rng.random((count, 1))
    typical = decades(-6, 4) if setting.penalty == "quadratic" else some(0.2, 1, decades(-4, 3))
    degree = 1 if setting.loss in ("absolute", "quantile") else 2
    typical = typical * unit ** (degree - (2 if setting.penalty == "quadratic" else 1))
    ends = np.sort(rng.normal(0, 3, (count, 2)))
    low, high = some(0.2, (ends + offset) * unit, [-np.inf, np.inf]).T
    if setting.boxed:
        low, high = ((end + offset) * unit for end in draw_box(count, rng))
    edge_weights = draw_edge_weights(setting, typical, edges, rng)
    problems = Problems((y + offset) * unit, weights, parameter[:, 0], edge_weights, low, high)
    return problems.astype(setting.dtype)
