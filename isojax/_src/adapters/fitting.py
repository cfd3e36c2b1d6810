"""Fits the estimator's rows: chooses the loss, and solves each group of rows at each level."""

import dataclasses
import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from isojax._src.adapters import (
    cross_validation,
    host_least_squares,
    host_noise,
    host_outliers,
    host_prediction,
)
from isojax._src.adapters.fitted import Fitted, Layout, Piece, members_of
from isojax._src.adapters.host_outliers import Judge
from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution
from isojax._src.losses.base import BUILDERS, Loss
from isojax._src.losses.convex import Squared
from isojax._src.losses.custom import as_loss
from isojax._src.losses.deviances import Poisson
from isojax._src.losses.residual import Scaled
from isojax._src.orders import builders
from isojax._src.orders.order import Order
from isojax._src.regression.arguments import Arguments, checked_arguments
from isojax._src.regression.isotonic_regression import shortfall, solve
from isojax._src.tables.host_codings import Floats


class Rows(NamedTuple):
    """Rows of positive weight. If one feature has a direction, they are sorted by it."""

    X: Floats
    y: Floats
    weights: Floats


class Outcome(NamedTuple):
    """A fit. `scale` is that of a named loss: one number, or one for each row."""

    fitted: Fitted
    scale: Any
    judges: list[Judge]
    outliers: NDArray[np.bool_]


def _options_of(model: Any) -> Collection[str]:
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


def _losses(model: Any, takes: Collection[str]) -> list[Loss]:
    """The loss at each level. A scale that the data must choose is left at 1."""
    if callable(model.loss):
        if (loss := as_loss(model.loss)).per_entry:
            raise ValueError(
                "The estimator's loss cannot have a parameter for each row, as rows are split and "
                "sorted. Use noise='local', or isojax.fit_curve."
            )
        return [loss]
    build = BUILDERS[model.loss]
    if "level" in takes:
        if np.ndim(model.quantile) > 1 or not np.size(model.quantile):
            raise ValueError(
                f"quantile must be a level or a sequence of some, not {model.quantile!r}."
            )
        levels = model.quantile if np.ndim(model.quantile) else [model.quantile]
        return [build(checks.parameter("quantile", level, 1.0)) for level in levels]
    if "scale" not in takes:
        return [build()]
    if model.scale is None or isinstance(model.scale, str):
        checks.choice("scale, unless it is a number,", model.scale, ("auto", "cv"))
        return [build(1.0)]
    return [build(checks.parameter("scale", model.scale))]


class _Group(NamedTuple):
    """The rows of one group, with only the columns that have a direction; and their loss."""

    rows: Rows
    loss: Loss

    def arguments(self, model: Any, rises: Any) -> Arguments:
        (X, y, weights), bounds = self.rows, (model.y_min, model.y_max)
        order = builders.from_points(X, rises)
        return checked_arguments(y, order, self.loss, weights, bounds, smoothness=model.smoothness)


def _solve(model: Any, group: _Group, rises: Any) -> tuple[Solution, Order | None]:
    """The certified fit; and its order, if that had to be built."""
    (X, y, weights), bounds = group.rows, (model.y_min, model.y_max)
    is_plain = X.shape[1] == 1 and isinstance(group.loss, Squared) and not model.smoothness
    if is_plain and (solution := host_least_squares.solve(X[:, 0], y, weights, rises[0], bounds)):
        return solution, None
    arguments = group.arguments(model, rises)
    options = {"tol": model.tol, "max_cells": model.max_cells, "progress": model.verbose}
    # The folds of a cross-validation differ by a few rows, so they are padded at any size.
    return solve(arguments, **options, max_padded=np.inf), arguments.order


def _piece(model: Any, group: _Group, rises: Any) -> tuple[Piece, Floats]:
    """The knots of the group's fit, and its value at each row."""
    (solution, order), (X, _, weights) = _solve(model, group, rises), group.rows
    if not solution.converged:
        warn(shortfall(solution), ConvergenceWarning)
    fit = np.asarray(solution.x)
    if order is None or X.shape[1] == 1:
        bounds = model.y_min, model.y_max
        plain, centred = host_prediction.knots_on_line(X[:, 0], fit, weights, bounds)
    else:
        corners = host_prediction.corner_rows(order, fit)
        plain = centred = X[corners], fit[corners]
    proof = float(solution.value), float(solution.lower_bound), bool(solution.converged)
    return Piece(plain, centred, *proof), fit


def _times(loss: Loss, factor: Any) -> Loss:
    """The loss with its scale multiplied, if it has one."""
    return (
        dataclasses.replace(loss, scale=loss.scale * factor) if isinstance(loss, Scaled) else loss
    )


def _is_local(model: Any, loss: Loss) -> bool:
    """Whether the scales and weights are to follow the noise near each row."""
    checks.choice("noise", model.noise, ("constant", "local"))
    if model.noise == "local" and isinstance(loss, Poisson):
        warn("noise='local' has no effect, as this loss has a variance of its own.")
        return False
    return model.noise == "local"


def _weighing(
    model: Any, losses: list[Loss], weights: Floats, noise: Any, is_chosen: bool
) -> tuple[list[Loss], Floats]:
    """The loss at each level, and the weights, for one `noise` or one for each row.

    A scale that `is_chosen` becomes a multiple of the noise.
    """
    loss, margin = losses[0], 1
    if np.ndim(noise):
        relative = noise / np.exp(np.log(noise).mean())
        losses, weights = (
            [_times(each, relative) for each in losses],
            weights / relative**loss.degree,
        )
        # A local estimate rests on few rows. Where it is too small, a non-convex loss would reject
        # good rows, so such a loss gets twice its scale.
        margin = 1 if loss.convex else 2
    if is_chosen:
        assert loss.automatic_scale is not None
        losses = [BUILDERS[model.loss](margin * loss.automatic_scale * noise)]
    return losses, weights


def _groups(X: Floats, layout: Layout) -> tuple[Floats, list[Any]]:
    """The key of each group, and an index of its rows."""
    if not layout.is_group.any():
        return np.zeros((1, 0)), [slice(None)]
    keys, group = np.unique(X[:, layout.is_group], axis=0, return_inverse=True)
    return keys, members_of(group.ravel(), len(keys))


def _warn_of_outcomes(loss: Loss, y: Floats) -> None:
    is_robust = not loss.convex and loss.least == 0
    if is_robust and len(y) > 2 and host_outliers.is_binary(y) and np.ptp(y):
        warn(
            "y is all 0 or 1, so a non-convex loss rejects the rarer outcome. Use loss='bernoulli'."
        )


def fit(model: Any, rows: Rows, layout: Layout) -> Outcome:
    """Fits the rows with the estimator's options."""
    (X, y, _), takes, rises = rows, _options_of(model), layout.rises
    is_chosen = "scale" in takes and isinstance(model.scale, str)
    losses, ordered, (keys, members) = _losses(model, takes), layout.ordered(X), _groups(X, layout)
    gaps = [host_noise.gaps_of(ordered[some], y[some]) for some in members]
    noise: Any = host_noise.overall(gaps, y)
    fields = [host_noise.local(each, noise) for each in gaps]
    if _is_local(model, losses[0]):
        noise = np.zeros(len(y))
        for some, field in zip(members, fields, strict=True):
            noise[some] = field.at(ordered[some])
    losses, weights = _weighing(model, losses, rows.weights, noise, is_chosen)
    _warn_of_outcomes(losses[0], y)

    def group_of(some: Any, loss: Loss) -> _Group:
        own = Rows(ordered[some], y[some], weights[some])
        return _Group(own, loss.map_entries(lambda each: each[some]))

    if is_chosen and model.scale == "cv":
        held_out = np.zeros((len(cross_validation.MULTIPLES), len(y)))
        for some in members:
            own = group_of(some, losses[0])
            held_out[:, some] = cross_validation.held_out(own.rows.X, own.arguments(model, rises))
        multiple = cross_validation.best_multiple((held_out - y) / noise, rows.weights)
        losses = [_times(losses[0], multiple)]

    pieces, values = [], np.zeros((len(y), len(losses)))
    for some in members:
        found = [_piece(model, group_of(some, loss), rises) for loss in losses]
        pieces.append([piece for piece, _ in found])
        values[some] = np.column_stack([at_rows for _, at_rows in found])
    has_levels = "level" in takes and np.ndim(model.quantile)
    levels = np.array(model.quantile, float) if has_levels else None
    fitted = Fitted(layout.directions, X.min(axis=0), X.max(axis=0), keys, levels, pieces)

    # A residual within a scale that the user has set is no outlier.
    scale: Any = getattr(losses[0], "scale", 0.0)
    least_reach = 0.0 if is_chosen or np.ndim(scale) else scale
    judges = []
    for some, each, field in zip(members, gaps, fields, strict=True):
        own_X, own_y, own_fit = (part[some][each.sequence] for part in (ordered, y, values))
        judges.append(
            host_outliers.judge_for(losses[0], (own_X, own_y), own_fit, field, least_reach)
        )
    outliers = host_outliers.marks(judges, members, ordered, y, rows.weights, values)
    return Outcome(fitted, scale if "scale" in takes else None, judges, outliers)
