"""Isotonic regression with any loss: checks the arguments and picks the solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.interface.solution import Solution, checked_solution, default_tolerance
from isojax._src.levels import min_cut as _cut
from isojax._src.losses import base as _losses
from isojax._src.losses.builders import Loss
from isojax._src.numerics import floats as _floats
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.xla_hints import sequential, without_derivative
from isojax._src.orders.order import Order, spread
from isojax._src.regression import convex as _convex
from isojax._src.regression import fixed_grid as _grid
from isojax._src.regression import free_values as _free_values
from isojax._src.regression import newton as _blocks
from isojax._src.regression import problem as _problem
from isojax._src.regression.certified import rounds as _adaptive
from isojax._src.regression.certified import solve as _continuous
from isojax._src.regression.certified import split_cells as _windows
from isojax._src.regression.certified.rounds import Effort
from isojax._src.regression.problem import Fit, Problem

_SQUARED = _losses.Squared()


def _is_convex_separable(loss: _losses.Loss, smoothness: Any) -> bool:
    return isinstance(loss, _losses.Builtin) and loss.convex and smoothness is None


def _fit(problem: Problem, tol: Array, num_levels: int | None, effort: Effort) -> Fit:
    loss = problem.loss
    is_direct = _is_convex_separable(loss, problem.smoothness)
    if num_levels is None and is_direct and isinstance(loss, _losses.Squared):
        return _convex.solve_squared(problem)

    @sequential
    def solve(problem: Problem) -> tuple[Fit, Array | None]:
        if num_levels is not None:
            fit = _grid.solve(problem, num_levels)
        else:
            fit = _convex.solve(problem) if is_direct else _continuous.solve(problem, tol, effort)
        if isinstance(loss, _losses.Builtin) and loss.convex:
            return fit, None
        x, is_adrift = _free_values.settle(problem, fit.x)
        return fit._replace(x=x), is_adrift

    if num_levels is not None:
        return without_derivative(solve, "A fit on a grid of num_levels has no derivative.")(
            problem
        )[0]
    if not _continuous.is_smooth(loss):
        message = (
            "A fit has a derivative only with the squared, huber, cauchy, welsch, tukey or "
            "truncated loss."
        )
        return without_derivative(solve, message)(problem)[0]
    fit, is_adrift = solve(problem)
    x = _blocks.differentiable(problem, fit.x)
    if is_adrift is not None and problem.graph.kind != "chain":
        x = _free_values.following_least(x, is_adrift)
    return fit._replace(x=x)


@functools.partial(jax.jit, static_argnames=("num_levels", "effort"))
def _solve(
    arguments: tuple[Any, ...], tol: Array, num_levels: int | None, effort: Effort
) -> tuple[Solution, Array]:
    problem, valid = _problem.build(*arguments)
    valid &= tol >= 0
    fit = _fit(problem, tol, num_levels, effort)
    x = fit.x + _inputs.spoiled(valid, arguments[0].astype(fit.x.dtype)).sum()
    value = _problem.objective(problem, x)
    fixed, bound = jax.lax.stop_gradient((value, fit.bound))
    bound = jnp.minimum(bound, fixed) - _problem.rounding(fixed)
    bound = jnp.maximum(bound, 0) if isinstance(problem.loss, _losses.Builtin) else bound
    converged = fit.exact | (fixed - bound <= tol * jnp.abs(fixed))
    # The bound moves with the optimum.
    bound += value - fixed
    valid &= _floats.all_finite(x)
    solution = checked_solution(spread(arguments[1], x), value, bound, converged, fit.steps, valid)
    return solution, valid & fit.exhausted & ~solution.converged


def _budgets(max_cells: int | None, entries: int, smooth: bool) -> tuple[int, ...]:
    least = _adaptive.LEAST_CELLS_PER_POINT * entries
    if least > _adaptive.MAX_CELLS:
        limit = _adaptive.MAX_CELLS // _adaptive.LEAST_CELLS_PER_POINT
        raise ValueError(f"y has {entries:,} entries, and the limit for this loss is {limit:,}.")
    if max_cells is None:
        return _adaptive.default_budgets(entries, smooth)
    if _inputs.integer("max_cells", max_cells, least) > _adaptive.MAX_CELLS:
        raise ValueError(f"max_cells must be at most {_adaptive.MAX_CELLS:,}, not {max_cells:,}.")
    return (int(max_cells),)


def _with_least_effort(
    solve: Callable[[Effort], tuple[Solution, Array]], budgets: tuple[int, ...], most: int
) -> Solution:
    """Compiles the fallbacks only if the data need them, then raises the budget up to `most`."""
    solution, exhausted = solve(Effort(budgets[:1], bands=False))
    # Concrete arguments give a traced result inside the caller's `jit`.
    if _inputs.is_traced(exhausted) or exhausted:
        solution, exhausted = solve(Effort(budgets))
    while not _inputs.is_traced(exhausted) and exhausted and budgets[-1] < most:
        budgets = (min(16 * budgets[-1], most),)
        solution, exhausted = solve(Effort(budgets))
    return solution


def _check_promise(loss: _losses.Loss, bounds: _inputs.Bounds) -> None:
    if isinstance(loss, _losses.Custom) and loss.max_curvature is not None and not loss.centered:
        for side, bound in enumerate(bounds):
            _inputs.require(
                f"bounds[{side}]",
                bound,
                np.isfinite,
                "finite for a custom loss that is not centered",
            )


@interruptible
def isotonic_regression(
    y: ArrayLike,
    order: Order | None = None,
    *,
    loss: Loss = _SQUARED,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    smoothness: ArrayLike = 0.0,
    num_levels: int | None = None,
    tol: ArrayLike | None = None,
    max_cells: int | None = None,
) -> Solution:
    """The global optimum of isotonic regression, with a lower bound that proves it.

    Minimizes `sum(weights * loss(x, y)) + smoothness / 2 * sum_edges (x[i] - x[j])²` over ordered
    `x`. Where the absolute, quantile or Huber loss has several optima, or a grid does, it returns
    the least. It works under `jit` and `vmap`, with `num_levels` and `max_cells` static.

    Without a grid, the fit has derivatives in `y`, `weights`, `bounds`, `smoothness` and the scale
    for every built-in loss but `absolute` and `quantile`. Asking for another raises `TypeError`.

    Args:
      y: The observations, in the order's shape.
      order: By default, the increasing chain.
      loss: One from `isojax.losses`, or any elementwise `loss(prediction, target)`. Without a grid,
        your own has `lower_bound = -inf` unless you wrap it in `losses.custom`.
      weights: Non-negative, and not all zero.
      bounds: Scalars `(low, high)`. Either may be None, and the search then ends at the least or
        greatest `y` of positive weight.
      smoothness: The weight of the penalty on the edges that were given, or else on the pairs of
        immediate neighbours.
      num_levels: Restricts `x` to `linspace(low, high, num_levels)` and solves that problem
        exactly, in O(n * num_levels) on chains and forests.
      tol: Without a grid, stop when `gap <= tol * abs(value)`, or at rounding. By default 1e-6 in
        float64 and 1e-4 in float32.
      max_cells: Without a grid, the budget of levels held at once over all entries, at about 40
        bytes each. Outside a trace the default grows as needed, up to 2²⁶. If it runs out,
        the result has a true gap and `converged=False`.

    Returns:
      The solution. Bad values under a trace give all-NaN `x` and `converged=False`.

    >>> from isojax import losses
    >>> fit = isotonic_regression([1.0, 2.0, -90.0, 3.0, 4.0], loss=losses.truncated(1.0))
    >>> print(fit.x, fit.value, fit.converged)
    [1. 2. 2. 3. 4.] 0.5 True
    """
    values = _inputs.finite_array("y", y)
    dtype = _inputs.working_dtype(values)
    order = _inputs.order_for("y", values.shape, order)
    checked = _problem.as_loss(loss, dtype)
    weights = _inputs.weights_for(values, weights)
    limits = _inputs.bounds_pair(bounds, dtype)
    penalty = _inputs.non_negative("smoothness", smoothness, dtype)
    penalty = penalty if _inputs.is_traced(penalty) or float(penalty) > 0 else None
    tol = _inputs.non_negative("tol", default_tolerance(dtype) if tol is None else tol, dtype)
    smooth = penalty is not None
    graph = order._given if smooth and order._given is not None else order._graph

    budgets: tuple[int, ...] = ()
    if num_levels is not None:
        num_levels = _inputs.integer("num_levels", num_levels, 1)
        _grid.check_size(graph, values.size, num_levels, smooth)
    elif not _is_convex_separable(checked, penalty):
        budgets = _budgets(max_cells, values.size, smooth)
        _check_promise(checked, limits)
        if not graph.is_forest:
            _cut.check_size(graph, _windows.FIRST_CELLS + 1, smooth)
    elif graph.kind == "dag":
        _cut.check_size(graph, 2)

    if not values.size:
        return _problem.empty_solution(values)
    solve = functools.partial(
        _solve, (values, order, checked, weights, limits, penalty), tol, num_levels
    )
    if not budgets or _inputs.is_traced(values):
        solution, _ = solve(Effort(budgets))
    else:
        most = min(2**15 * values.size, _adaptive.MAX_DEFAULT_CELLS) if max_cells is None else 0
        solution = _with_least_effort(solve, budgets, most)
    is_own = isinstance(checked, _losses.Custom)
    if is_own and not _inputs.is_traced(solution.x) and np.isnan(solution.x).any():
        raise ValueError("loss is NaN or -inf between the bounds. Pass bounds within its domain.")
    return solution
