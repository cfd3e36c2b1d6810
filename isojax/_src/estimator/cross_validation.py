"""Chooses a loss's scale by a cross-validation that outliers cannot sway."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from isojax._src.core.interface.size_classes import in_size_class
from isojax._src.core.orders.order import Order
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import Lines
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.regression.arguments import Arguments
from isojax._src.engine.regression.isotonic_regression import solve
from isojax._src.estimator.optimum import Optimizer

_FOLDS = 5
# The candidates, as multiples of the automatic scale. At the last, the fit is practically that of
# least squares.
MULTIPLES = 2.0 ** np.arange(-1, 8)
# A held-out error counts up to this many standard deviations of the noise. A longer reach lets a
# fit between two lines score nearly as well as one that follows either.
_REACH = 1.5
# Comparing predictions needs far less than the final fit's accuracy.
_TOL = 1e-4


@jax.jit
def _fits(arguments: Arguments) -> Array:
    """The fits at each multiple of the scale, with each row of the weights."""

    def fit(multiple: Array, weights: Array) -> Array:
        loss = jax.tree.map(lambda scale: multiple * scale, arguments.loss)
        return solve(arguments._replace(loss=loss, weights=weights), tol=_TOL).x

    return jax.vmap(jax.vmap(fit, (None, 0)), (0, None))(jnp.asarray(MULTIPLES), arguments.weights)


def _folds(X: Floats, y: Floats) -> NDArray[np.intp]:
    """Neighbouring rows take turns, and copies of a row stay together."""
    points = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    # Within a point, the sequence must not follow `y`.
    pairs, row = np.unique(np.c_[points, y], axis=0, return_inverse=True)
    sequence = np.lexsort((np.random.default_rng(0).random(len(pairs)), pairs[:, 0]))
    return np.argsort(sequence)[row.ravel()] % _FOLDS


def _held_out(solve: Optimizer, arguments: Arguments) -> Floats:
    """For each multiple of the loss's scale, each row's prediction from the other folds.

    It is NaN where there are too few rows for the folds.
    """
    (group, X, y, _), weights = solve.rows, arguments.weights
    fold = _folds(np.column_stack([group, X]), y)
    is_large = np.bincount(np.unique(group * _FOLDS + fold) // _FOLDS) == _FOLDS
    if not is_large.any():
        return np.full((len(MULTIPLES), len(y)), np.nan)
    # A group that is too small stays in every fit.
    fold = np.where(is_large[group], fold, -1)
    is_kept = fold != np.arange(_FOLDS)[:, None]

    def fit_all(data: tuple[Floats, ...], order: Order, weights: Floats) -> tuple[Array, None]:
        return _fits(arguments.with_data(data, order, weights)), None

    data = arguments.data, arguments.order, weights * is_kept
    fits = np.asarray(in_size_class(fit_all, *data, needs_cuts=True, max_size=np.inf)[0])

    # With several features, a held-out row takes the value that the fit gave it.
    predicted = fits[:, fold, np.arange(len(y))]
    if solve.signs.tolist() == [1]:
        for scale, part in itertools.product(range(len(MULTIPLES)), range(_FOLDS)):
            held, fit = fold == part, fits[scale, part]
            lines = Lines(group[~held], X[~held, 0], fit[~held])
            predicted[scale, held] = lines.at(group[held], X[held, 0])
    return np.where(fold < 0, np.nan, predicted)


def best_multiple(solve: Optimizer, loss: Loss, weights: Floats, noise: Floats) -> float:
    """The largest multiple whose score is within a standard error of the best, or else 1."""
    errors = (_held_out(solve, solve.arguments(loss, weights)) - solve.rows.y) / noise
    weights = solve.rows.weights
    is_held = ~np.isnan(errors[0])
    if not is_held.any():
        return 1.0
    scores = np.minimum(errors[:, is_held] ** 2, _REACH**2)
    fraction = weights[is_held] / weights[is_held].sum()
    excess = scores - scores[np.argmin(scores @ fraction)]
    means = excess @ fraction
    doubts = np.sqrt((excess - means[:, None]) ** 2 @ fraction**2)
    return float(MULTIPLES[means <= doubts].max())
