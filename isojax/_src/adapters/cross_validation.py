"""Chooses a loss's scale by a cross-validation that outliers cannot sway."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from isojax._src.curves import interpolation
from isojax._src.interface.size_classes import in_size_class
from isojax._src.orders.order import Order
from isojax._src.regression.arguments import Arguments
from isojax._src.regression.isotonic_regression import solve
from isojax._src.tables.host_codings import Floats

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


def held_out(X: Floats, arguments: Arguments) -> Floats:
    """For each multiple of the loss's scale, each row's prediction from the other folds.

    It is NaN if there are too few rows for the folds.
    """
    y, weights, fold = arguments.y, arguments.weights, _folds(X, arguments.y)
    if fold.max() < _FOLDS - 1:
        return np.full((len(MULTIPLES), len(y)), np.nan)
    is_kept = fold != np.arange(_FOLDS)[:, None]

    def fit_all(data: tuple[Floats, ...], order: Order, weights: Floats) -> tuple[Array, None]:
        return _fits(arguments.with_data(data, order, weights)), None

    fits, _ = in_size_class(
        fit_all,
        arguments.data,
        arguments.order,
        weights * is_kept,
        needs_cuts=True,
        max_size=np.inf,
    )
    fits = np.asarray(fits)

    # With several features, a held-out row takes the value that the fit gave it.
    predicted = fits[:, fold, np.arange(len(y))]
    if X.shape[1] == 1:
        for scale, part in itertools.product(range(len(MULTIPLES)), range(_FOLDS)):
            held, fit = fold == part, fits[scale, part]
            predicted[scale, held] = interpolation.on_line(
                X[~held, 0], fit[~held], X[held, 0], False, np
            )
    return predicted


def best_multiple(errors: Floats, weights: Floats) -> float:
    """The largest multiple whose score is within a standard error of the best, or else 1.

    The held-out errors are in standard deviations of the noise.
    """
    is_held = ~np.isnan(errors[0])
    if not is_held.any():
        return 1.0
    scores = np.minimum(errors[:, is_held] ** 2, _REACH**2)
    share = weights[is_held] / weights[is_held].sum()
    excess = scores - scores[np.argmin(scores @ share)]
    means = excess @ share
    doubts = np.sqrt((excess - means[:, None]) ** 2 @ share**2)
    return float(MULTIPLES[means <= doubts].max())
