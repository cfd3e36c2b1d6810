"""Fits the estimator's rows: chooses the loss and the direction, and then a solver."""

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.adapters import cross_validation, host_auto_settings, host_least_squares
from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution
from isojax._src.losses.base import BUILDERS, Loss
from isojax._src.losses.convex import Squared
from isojax._src.losses.custom import as_loss
from isojax._src.orders import builders
from isojax._src.orders.order import Order
from isojax._src.regression.arguments import checked_arguments
from isojax._src.regression.isotonic_regression import solve


class Rows(NamedTuple):
    """Rows of positive weight. If there is one feature, they are sorted by it."""

    X: Floats
    y: Floats
    weights: Floats


def directions_for(model: Any, rows: Rows) -> NDArray[np.bool_]:
    """Whether the fit rises with each feature."""
    if not isinstance(model.increasing, str):
        return builders.directions(model.increasing, rows.X.shape[1], "column").copy()
    checks.choice("increasing, unless it is a bool,", model.increasing, ("auto",))
    correlation = host_auto_settings.rank_correlation(*rows)
    unsure = host_auto_settings.is_unsure(correlation, len(rows.y))
    if unsure.any():
        names = np.asarray(getattr(model, "feature_names_in_", range(len(unsure))))
        warn(
            "Confidence interval of the Spearman correlation coefficient spans zero in columns "
            f"{names[unsure].tolist()}, so increasing='auto' may be wrong. Pass the direction."
        )
    return correlation >= 0


def options_of(model: Any) -> Collection[str]:
    """Whether the loss takes a `scale` or a `level`. It warns of an option that has no effect.

    That is no error, as a grid search passes every option with every loss.
    """
    takes: Collection[str] = ()
    shown = "a loss that is a callable"
    if not callable(model.loss):
        checks.choice("loss", model.loss, BUILDERS)
        takes, shown = inspect.signature(BUILDERS[model.loss]).parameters, f"loss={model.loss!r}"
    if "level" not in takes and not np.array_equal(model.quantile, 0.5):
        warn(f"quantile={model.quantile} has no effect with {shown}. Use loss='quantile'.")
    is_automatic = model.scale is None or (isinstance(model.scale, str) and model.scale == "auto")
    if "scale" not in takes and not is_automatic:
        warn(f"scale={model.scale} has no effect with {shown}. Name a loss that has a scale.")
    return takes


def loss_for(
    model: Any, takes: Collection[str], rows: Rows, increasing: Any, noise: float
) -> tuple[Loss, float | None]:
    """The loss, and its scale if it is named and has one."""
    if callable(model.loss):
        if (loss := as_loss(model.loss)).per_entry:
            raise ValueError(
                "The estimator's loss cannot have a parameter for each row, as rows are split and "
                "sorted. Use isojax.fit_curve or isojax.isotonic_regression."
            )
        return loss, None
    build, scale = BUILDERS[model.loss], model.scale
    if "level" in takes:
        return build(checks.parameter("quantile", model.quantile, 1.0)), None
    if "scale" not in takes:
        return build(), None
    if scale is None or isinstance(scale, str):
        checks.choice("scale, unless it is a number,", scale, ("auto", "cv"))
        scale = build(1.0).automatic_scale * noise
        if model.scale == "cv":
            order, bounds = builders.from_points(rows.X, increasing), (model.y_min, model.y_max)
            arguments = checked_arguments(
                rows.y, order, build(scale), rows.weights, bounds, smoothness=model.smoothness
            )
            scale = cross_validation.best_scale(rows.X, arguments, noise)
    return build(scale), float(scale)


def fit_rows(model: Any, rows: Rows, loss: Loss, increasing: Any) -> tuple[Solution, Order | None]:
    """The certified fit; and its order, if that had to be built."""
    (X, y, weights), bounds = rows, (model.y_min, model.y_max)
    is_robust = not loss.convex and loss.least == 0
    if is_robust and len(y) > 2 and ((y == 0) | (y == 1)).all() and np.ptp(y):
        warn(
            "y is all 0 or 1, so a non-convex loss rejects the rarer outcome. Use loss='bernoulli'."
        )
    is_plain = X.shape[1] == 1 and isinstance(loss, Squared) and not model.smoothness
    if is_plain and (
        solution := host_least_squares.solve(X[:, 0], y, weights, increasing[0], bounds)
    ):
        return solution, None
    order = builders.from_points(X, increasing)
    arguments = checked_arguments(y, order, loss, weights, bounds, smoothness=model.smoothness)
    options = {"tol": model.tol, "max_cells": model.max_cells, "progress": model.verbose}
    # The folds of a cross-validation differ by a few rows, so they are padded at any size.
    return solve(arguments, **options, max_padded=np.inf), order
