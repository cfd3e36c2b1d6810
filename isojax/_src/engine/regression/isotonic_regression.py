"""Isotonic regression with any loss: checks the arguments, and warns of a fit with no proof."""

import dataclasses
import functools
import math
from typing import Protocol, SupportsFloat

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.interface.size_classes import MAX_PADDED, in_size_class
from isojax._src.core.interface.solution import Solution, default_tolerance, empty_solution
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.platforms import placed
from isojax._src.core.orders.order import Order
from isojax._src.engine.losses.base import Loss, LossFunction
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.penalties.base import Penalty
from isojax._src.engine.regression import algorithms, assumptions, fixed_grid
from isojax._src.engine.regression.arguments import Arguments, checked_arguments

_SQUARED = Squared()


@functools.partial(jax.jit, static_argnames="count")
def _doubts(arguments: Arguments, count: int) -> assumptions.Doubts:
    return assumptions.doubts_of(arguments.build()[0], count)


def _check_concrete_fit(arguments: Arguments, solution: Solution, num_levels: int | None) -> None:
    """Reports what only the search could show of a user's own loss or penalty."""
    loss, lacks_bound = arguments.loss, any(np.isinf(end).any() for end in arguments.bounds)
    x = solution.x
    if num_levels and not arguments.penalty.is_convex and np.isnan(np.asarray(x)).any():
        raise ValueError(
            fixed_grid.fault_of_penalty(arguments.build()[0], num_levels)
            or "The penalty leaves no feasible point on the grid. Relax it, widen the bounds or "
            "change num_levels."
            + ("" if loss.is_defined else " Or else the loss is NaN or -inf.")
        )
    if not loss.is_defined and np.isnan(np.asarray(x)).any():
        searched = "within the range of y" if lacks_bound else "between the bounds"
        raise ValueError(f"loss is NaN or -inf {searched}. Pass bounds within its domain.")
    is_doubtful = not (loss.centered and arguments.penalty.is_convex) and solution.gap == np.inf
    if not (lacks_bound and is_doubtful and (num_levels or not loss.convex)):
        return
    doubts = _doubts(arguments, num_levels or 1)
    if doubts.penalty:
        raise ValueError(
            "With no bounds given, the grid spans only the range of y. But the penalty is lower "
            "for some values beyond that range, so the optimum may lie there. Pass bounds."
        )
    for falls, end in ((doubts.below, "least"), (doubts.above, "greatest")):
        if falls:
            warn(
                f"With no bound given, the search ends at the {end} y, but the loss still falls "
                "beyond it, so the optimum may lie there. Pass bounds that hold it.",
                RuntimeWarning,
            )


_Outcome = tuple[Solution, assumptions.Refuted | None]


def _fit_padded(
    algorithm: algorithms.Algorithm, max_padded: float, arguments: Arguments, tol: Array
) -> _Outcome:
    """Runs the algorithm on data that are padded to a size class, if they can be."""

    def fit(data: tuple[Array, ...], order: Order, weights: Array | None) -> tuple[Array, _Outcome]:
        outcome = algorithms.run(arguments.with_data(data, order, weights), tol, algorithm)
        return outcome[0].x, outcome

    # Padding would need bounds of its own.
    max_padded = 0 if arguments.bounds[0].ndim else min(max_padded, algorithm.max_padded(arguments))
    data = (arguments.data, arguments.order, arguments.weights)
    needs_cuts = algorithm.takes_cuts(arguments)
    x, (solution, refuted) = in_size_class(fit, *data, needs_cuts=needs_cuts, max_size=max_padded)
    return dataclasses.replace(solution, x=x), refuted


@interruptible
def solve(
    arguments: Arguments,
    *,
    num_levels: int | None = None,
    tol: ArrayLike | None = None,
    max_cells: int | None = None,
    progress: bool = False,
    max_padded: float = MAX_PADDED,
) -> Solution:
    """`isotonic_regression` on checked data, with no warning if it does not converge."""
    y, dtype = arguments.y, checks.working_dtype(arguments.y)
    tolerance = checks.non_negative("tol", default_tolerance(dtype) if tol is None else tol, dtype)
    num_levels = None if num_levels is None else checks.integer("num_levels", num_levels, 1)
    max_cells = None if max_cells is None else checks.integer("max_cells", max_cells, 1)
    algorithm = algorithms.choose(arguments, num_levels, max_cells, bool(progress))
    algorithm.check_size(arguments)
    if not num_levels and isinstance(loss := arguments.loss, CustomLoss) and not loss.is_proven:
        warn(
            f"The loss uses {loss.missing_rule(dtype)}, for which interval arithmetic has no rule, "
            "so the fit has no lower bound. Write the loss without it, or give losses.custom a "
            "max_curvature."
        )
    if not y.size:
        return empty_solution(y.shape, dtype)

    fit = functools.partial(_fit_padded, algorithm, max_padded)
    has_vector_code = algorithm.has_vector_code(arguments.graph, y.size, arguments.penalty)
    solution, refuted = placed(fit, has_vector_code)(arguments, tolerance)
    if checks.is_traced(solution.x):
        return solution
    if refuted is not None and any(refuted):
        honest = arguments._replace(loss=assumptions.without_promises(arguments.loss, refuted))
        return solve(
            honest, tol=tolerance, max_cells=max_cells, progress=progress, max_padded=max_padded
        )
    _check_concrete_fit(arguments, solution, num_levels)
    return solution


class _BoundedFit(Protocol):
    """A fit's value and lower bound, as a `Solution` and the estimator's fits have them."""

    @property
    def value(self) -> SupportsFloat: ...

    @property
    def lower_bound(self) -> SupportsFloat: ...


def shortfall(solution: _BoundedFit) -> str:
    """Why a concrete fit did not converge, and what may help."""
    value, gap = float(solution.value), float(solution.value) - float(solution.lower_bound)
    remedy = "Raise max_cells or tol, or use a larger scale"
    if not math.isfinite(value):
        remedy = "The loss overflows, so scale y down"
    elif gap == math.inf:
        remedy = (
            "An optimum may lie beyond the data, or the loss cannot be bounded. Pass bounds, or "
            "make a promise in losses.custom"
        )
    return f"The fit is not certified optimal: its gap is {gap:.3g}, of {value:.6g}. {remedy}."


def warn_unless_converged(solution: Solution, loss: Loss) -> None:
    """Nothing is promised of a loss that has no proof, and nothing is known under a trace."""
    if loss.is_proven and not checks.is_traced(solution.converged) and not solution.converged:
        warn(shortfall(solution), RuntimeWarning)


def isotonic_regression(
    y: ArrayLike,
    order: Order | None = None,
    *,
    loss: LossFunction = _SQUARED,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    smoothness: ArrayLike = 0.0,
    penalty: Penalty | None = None,
    ordered: bool = True,
    loss_args: tuple[ArrayLike, ...] = (),
    num_levels: int | None = None,
    tol: ArrayLike | None = None,
    max_cells: int | None = None,
    progress: bool = False,
) -> Solution:
    """The global optimum of isotonic regression, with a lower bound that proves it.

    Minimizes `sum(weights * loss(x, y)) + sum_edges penalty(x[i], x[j])` over ordered `x`. Where a
    grid or the Huber loss has several optima, it returns the least; so it does for the absolute
    and quantile losses with no penalty. It works under `jit` and `vmap`, with `ordered`,
    `num_levels` and `max_cells` static.

    An entry of no weight, or one that a bounded loss rejects, copies the greatest determined value
    below it, or else the least above it. With the `absolute` or `hinge` penalty it takes the least
    value that minimizes the penalty. With the `absolute` or `quantile` loss, or a convex loss on a
    grid, it keeps the least optimum.

    `value` has derivatives in `y`, `weights`, `bounds`, `loss_args`, and the leaves of the loss and
    of the penalty. So does `x`, except on a grid and with `absolute` or `quantile`. There `grad`
    raises `TypeError`, and forward mode gives NaN.

    Args:
      y: The observations, in the order's shape. One of zero weight may be NaN.
      order: By default, the increasing chain.
      loss: One from `isojax.losses`, or any elementwise `loss(prediction, target, *loss_args)` that
        is written in JAX. Your own is certified by interval arithmetic on its operations.
      weights: Non-negative, and not all zero.
      bounds: `(low, high)`, each None, a scalar, or in the order's shape and infinite for none.
        With none, the search ends near the least or greatest `y` of positive weight. Your own loss
        has no proof then, unless it can be shown not to fall beyond. A custom penalty that is lower
        beyond needs bounds.
      smoothness: Short for `penalty=penalties.quadratic(smoothness)`, with a scalar weight.
      penalty: One from `isojax.penalties`. It acts on the rows of `orders.edges(order)`.
      ordered: If False, the edges carry the penalty but no constraint. Tied entries stay tied.
      loss_args: Arrays in the order's shape, which your own loss takes entry by entry.
      num_levels: Restricts `x` to `linspace(low, high, num_levels)` and solves that problem
        exactly, in O(n * num_levels) on chains and forests. With bounds for each entry, each
        connected part of the order has a grid over its own bounds. A level outside an entry's
        bounds stands for the nearer bound, and the order holds among the levels too.
      tol: Without a grid, stop when `gap <= tol * abs(value)`, or at rounding. By default 1e-6 in
        float64 and 1e-4 in float32.
      max_cells: Without a grid, the most cells that one round may hold over all entries, at up to
        40 bytes each. By default it is up to 16,384 an entry on a chain or forest, and up to 1,024
        on other orders or with a penalty; small problems get more. If the budget runs out, the
        result has a true gap and `converged=False`, and outside a trace there is a warning.
      progress: Whether to show the rounds and the gap on the standard error. Static.

    Returns:
      The solution. Bad values under a trace give all-NaN `x` and `converged=False`.

    >>> from isojax import losses
    >>> fit = isotonic_regression([1.0, 2.0, -90.0, 3.0, 4.0], loss=losses.truncated(1.0))
    >>> print(fit.x, fit.value, fit.converged)
    [1. 2. 2. 3. 4.] 0.5 True
    """
    arguments = checked_arguments(
        y,
        order,
        loss,
        weights,
        bounds,
        smoothness=smoothness,
        penalty=penalty,
        ordered=ordered,
        loss_args=loss_args,
    )
    solution = solve(
        arguments, num_levels=num_levels, tol=tol, max_cells=max_cells, progress=progress
    )
    if num_levels is None:
        warn_unless_converged(solution, arguments.loss)
    return solution
