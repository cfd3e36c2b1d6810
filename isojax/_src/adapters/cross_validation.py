"""Chooses a loss's scale by a cross-validation that outliers cannot sway."""

import dataclasses
import itertools

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.curves import interpolation
from isojax._src.interface.size_classes import in_size_class
from isojax._src.orders.order import Order
from isojax._src.regression.arguments import Arguments
from isojax._src.regression.isotonic_regression import solve

_FOLDS = 5
# The candidates, as multiples of the automatic scale. At the last, the fit is practically that of
# least squares.
_MULTIPLES = 2.0 ** np.arange(-1, 8)
# A held-out error counts up to this many standard deviations of the noise. A longer reach lets a
# fit between two lines score nearly as well as one that follows either.
_REACH = 1.5
# Comparing predictions needs far less than the final fit's accuracy.
_TOL = 1e-4


@jax.jit
def _fits(arguments: Arguments, scales: Array) -> Array:
    """The fits at each scale, with each row of the weights."""

    def fit(scale: Array, weights: Array) -> Array:
        loss = dataclasses.replace(arguments.loss, scale=scale)  # type: ignore[type-var]
        return solve(arguments._replace(loss=loss, weights=weights), tol=_TOL).x

    return jax.vmap(jax.vmap(fit, (None, 0)), (0, None))(scales, arguments.weights)


def _folds(X: Floats, y: Floats) -> NDArray[np.intp]:
    """Neighbouring rows take turns, and copies of a row stay together."""
    points = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    # Within a point, the sequence must not follow `y`.
    pairs, row = np.unique(np.c_[points, y], axis=0, return_inverse=True)
    sequence = np.lexsort((np.random.default_rng(0).random(len(pairs)), pairs[:, 0]))
    return np.argsort(sequence)[row.ravel()] % _FOLDS


def best_scale(X: Floats, arguments: Arguments, noise: float) -> float:
    """The largest scale whose score is within a standard error of the best.

    The loss in `arguments` has the automatic scale, which is kept if there are too few rows.
    """
    (automatic,), y, weights, fold = (
        jax.tree.leaves(arguments.loss),
        arguments.y,
        arguments.weights,
        _folds(X, arguments.y),
    )
    if fold.max() < _FOLDS - 1:
        return automatic
    scales, is_kept = automatic * _MULTIPLES, fold != np.arange(_FOLDS)[:, None]

    def fit_all(data: tuple[Floats, ...], order: Order, weights: Floats) -> tuple[Array, None]:
        return _fits(arguments.with_data(data, order, weights), scales), None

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
        for scale, part in itertools.product(range(len(scales)), range(_FOLDS)):
            held, fit = fold == part, fits[scale, part]
            predicted[scale, held] = interpolation.on_line(
                X[~held, 0], fit[~held], X[held, 0], False, np
            )
    scores, share = np.minimum(((predicted - y) / noise) ** 2, _REACH**2), weights / weights.sum()
    excess = scores - scores[np.argmin(scores @ share)]
    means = excess @ share
    errors = np.sqrt((excess - means[:, None]) ** 2 @ share**2)
    return float(scales[means <= errors].max())
