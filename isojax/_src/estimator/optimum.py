"""The exact optimum for the estimator's rows, with all their groups in one problem."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from isojax._src.core.interface.solution import ROUNDING_UNITS
from isojax._src.core.orders import builders
from isojax._src.core.orders.order import Order
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import paired, starts_of
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.losses.convex import Expectile, Squared
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.regression.arguments import Arguments, checked_arguments
from isojax._src.engine.regression.isotonic_regression import solve
from isojax._src.estimator.host_rows import Certified, Rows, medians

# SciPy forms weighted sums, which are safe for values within this factor of 1.
_SAFE = 1e100
Bounds = tuple[float | None, float | None]


def _least_squares(rows: Rows, increasing: bool, bounds: Bounds) -> Certified | None:
    """The certified fit for rows with one feature; or None if SciPy's sums are unsafe."""
    group, _, y, weights = rows
    sizes = np.abs(y).max(), weights.min(), weights.max()
    if not all(1 / _SAFE < size < _SAFE for size in sizes):
        return None
    starts, means, mass = starts_of(group, rows.x), y, weights
    if len(starts) < len(y):
        mass = np.add.reduceat(weights, starts)
        means = np.add.reduceat(weights * y, starts) / mass
    cuts = np.searchsorted(starts, np.searchsorted(group, np.arange(group[-1] + 2)))

    def blocks_of(start: int, stop: int) -> tuple[np.ndarray, Floats, Floats]:
        own = slice(start, stop)
        found = isotonic_regression(means[own], weights=mass[own], increasing=increasing)
        return starts[start + found.blocks[:-1]], found.weights, found.x[found.blocks[:-1]]

    first, mass, means = map(np.concatenate, zip(*map(blocks_of, cuts[:-1], cuts[1:]), strict=True))
    lengths, sign = np.diff(first, append=len(y)), 1 if increasing else -1

    def error_of(means: Floats) -> Floats:
        return np.add.reduceat(weights * (y - np.repeat(means, lengths)), first) / mass

    # A second pass removes the drift of long sums, and what is left of it enters the bound.
    corrected = paired(group[first], sign * (means + error_of(means)))
    means = sign * np.maximum.accumulate(corrected).imag
    fit = np.repeat(np.clip(means, *bounds) if bounds != (None, None) else means, lengths)
    error, value = error_of(means), float(np.sum(weights * (fit - y) ** 2) / 2)
    eps = np.finfo(float).eps
    # Where the residuals are tiny beside the values, that drift can pool the wrong blocks.
    if 0 < value < eps * np.sum(lengths * mass * means**2):
        return None
    bound = max(value - np.sum(mass * error**2) / 2 - ROUNDING_UNITS * eps * value, 0)
    return Certified(fit, value, float(bound), True)


Signs = NDArray[np.integer]


class Settings(NamedTuple):
    """The estimator's options that go to the solver."""

    bounds: Bounds = (None, None)
    smoothness: float = 0.0
    tol: float | None = None
    max_cells: int | None = None
    verbose: bool = False

    def mirrored(self) -> "Settings":
        """The settings for `-y`."""
        low, high = (None if bound is None else -bound for bound in self.bounds)
        return self._replace(bounds=(high, low))


def _mirrored(loss: Loss) -> Loss:
    """The loss of `-x` against `-y`."""
    if isinstance(loss, CustomLoss):
        return dataclasses.replace(loss, function=jax.tree_util.Partial(lambda x, y: loss(-x, -y)))
    return dataclasses.replace(loss, level=1 - loss.level) if hasattr(loss, "level") else loss  # type: ignore[type-var]


class Optimizer:
    """Solves problems on one set of rows, and builds their order only once, when it is needed.

    A sign is 1 for a feature with which the fit rises, and -1 for one with which it falls. Rows are
    compared only if they are equal in each feature of sign 0, and are in the same group.
    """

    def __init__(self, rows: Rows, signs: Signs, settings: Settings):
        self.rows, self.signs, self.settings = rows, signs, settings
        self._orders: dict[int, Order] = {}

    def order(self, side: int = 1) -> Order:
        """The order for `side * y`."""
        if side not in self._orders:
            group, X, is_free = self.rows.group, self.rows.X, self.signs == 0
            if is_free.any():
                keys = np.column_stack([group, X[:, is_free]])
                group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            self._orders[side] = builders.within_groups(group, X * (side * self.signs))
        return self._orders[side]

    def arguments(self, loss: Loss, weights: Floats, side: int = 1) -> Arguments:
        bounds, smoothness = (self.settings if side > 0 else self.settings.mirrored())[:2]
        y, order = side * self.rows.y, self.order(side)
        return checked_arguments(y, order, loss, weights, bounds, smoothness=smoothness)

    def _solve(self, loss: Loss, weights: Floats, side: int) -> Certified:
        _, _, tol, max_cells, verbose = self.settings
        # The folds of a cross-validation differ by a few rows, so they are padded at any size.
        arguments = self.arguments(loss, weights, side)
        found = solve(arguments, tol=tol, max_cells=max_cells, progress=verbose, max_padded=np.inf)
        proof = float(found.value), float(found.lower_bound), bool(found.converged)
        return Certified(np.asarray(found.x), *proof)

    def objective(self, loss: Loss, weights: Floats, x: Floats) -> float:
        """The objective at the values of a fit."""
        upper, lower = x[builders.edges(self.order()).T]
        penalty = self.settings.smoothness / 2 * np.sum((upper - lower) ** 2)
        # Padding lets similar lengths share a compilation.
        rows = np.resize(np.flatnonzero(weights), 2 ** len(x).bit_length())
        losses = loss.map_entries(lambda each: each[rows])(x[rows], self.rows.y[rows])
        return float(
            weights[weights > 0] @ np.asarray(losses)[: np.count_nonzero(weights)] + penalty
        )

    def __call__(self, loss: Loss, weights: Floats) -> Certified:
        """The certified fit. Of the optima of a convex loss, it is the nearest to the median.

        A typo lies far from the median, so that optimum follows none that it need not. It is the
        median, clipped between the least optimum and the greatest.
        """
        rows, (bounds, smoothness) = self.rows, self.settings[:2]
        if isinstance(loss, Squared) and not smoothness and self.signs.tolist() in ([1], [-1]):
            rows = rows._replace(weights=weights)
            if found := _least_squares(rows, self.signs[0] > 0, bounds):
                return found
        least = self._solve(loss, weights, 1)
        if not loss.convex or loss.fits_mean or isinstance(loss, Expectile) or smoothness:
            return least
        greatest = -self._solve(_mirrored(loss), weights, -1).x
        middle = medians(rows.group, rows.y, weights)[rows.group]
        return least._replace(x=np.maximum(least.x, np.minimum(greatest, middle)))
