"""From the checked arguments of `isotonic_regression` to its solution.

`solve` builds the problem, hands it to one of four solvers, and reports the fit. The solvers are
`fixed_grid`, the projection, bisection for other `convex` losses, and the `certified` search.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.interface import checks
from isojax._src.interface.solution import Solution, checked_solution, is_within, rounding
from isojax._src.numerics import floats
from isojax._src.numerics.transforms import (
    is_on_one_device,
    is_tracing,
    sequential,
    without_derivative,
)
from isojax._src.orders.order import spread
from isojax._src.regression import convex, fixed_grid, free_values
from isojax._src.regression.arguments import Arguments
from isojax._src.regression.certified import solve as certified
from isojax._src.regression.implicit_derivative import differentiable
from isojax._src.regression.problem import Fit, Problem


class Options(NamedTuple):
    """What is static under `jit`. `has_weights` says whether the caller gave any."""

    has_weights: bool
    num_levels: int | None = None
    max_cells: int | None = None
    shows_progress: bool = False


def needs_search(arguments: Arguments, num_levels: int | None) -> bool:
    """Whether the problem takes the certified search, as no exact solver serves it."""
    is_curved = arguments.penalty.curvature is not None
    return num_levels is None and (is_curved or not arguments.loss.convex)


def solve(arguments: Arguments, tol: Array, options: Options) -> Solution:
    """Outside a trace, the search runs stage by stage, to compile only the stages that it needs."""
    is_concrete = not is_tracing() and is_on_one_device(arguments)
    by_stages = is_concrete and needs_search(arguments, options.num_levels)
    return (_solve if by_stages else _solve_as_one_program)(arguments, tol, options)


def _solve(arguments: Arguments, tol: Array, options: Options) -> Solution:
    problem, is_valid = _build(arguments)
    on_grid, searches = options.num_levels is not None, needs_search(arguments, options.num_levels)
    if not on_grid and problem.loss.fits_mean and not problem.penalty.is_present:
        # The projection has a derivative of its own.
        return _report(arguments, problem, convex.solve_for_means(problem), tol, is_valid, False)

    @sequential
    def optimum(problem: Problem) -> Fit:
        if options.num_levels is not None:
            fit = fixed_grid.solve(problem, options.num_levels)
        elif searches:
            fit = certified.solve(problem, tol, options.max_cells, options.shows_progress)
        else:
            fit = convex.solve(problem)
        if free_values.may_arise(problem, options.has_weights, on_grid):
            fit = fit._replace(x=free_values.settle(problem, fit.x, on_grid))
        return fit

    has_derivative = problem.loss.is_smooth and not on_grid
    if not has_derivative:
        kind = (
            "on a grid of num_levels" if on_grid else "with the absolute, quantile or your own loss"
        )
        optimum = without_derivative(optimum, f"A fit {kind} has no derivative.")
    return _report(arguments, problem, optimum(problem), tol, is_valid, has_derivative)


_solve_as_one_program = jax.jit(_solve, static_argnames="options")


@jax.jit
def _build(arguments: Arguments) -> tuple[Problem, Array]:
    return arguments.build()


@functools.partial(jax.jit, static_argnames="adds_derivative")
def _report(
    arguments: Arguments,
    problem: Problem,
    fit: Fit,
    tol: Array,
    is_valid: Array,
    adds_derivative: bool,
) -> Solution:
    """The solution in the order's shape. It is NaN if the traced arguments were not valid."""
    x, is_valid = fit.x, is_valid & (tol >= 0)
    if adds_derivative:
        x = free_values.with_derivatives(problem, differentiable(problem, x))
    x += checks.spoiled(is_valid, arguments.masked_y()).sum()
    value = problem.objective(x)
    least = problem.loss.least if problem.penalty.is_convex else -jnp.inf
    bound = jnp.maximum(jnp.minimum(fit.bound, value) - rounding(value), least)
    bound, converged = lax.stop_gradient(bound), fit.is_exact | is_within(value, bound, tol)
    # The bound has the derivative of the value, as both follow the optimum.
    bound += value - lax.stop_gradient(value)
    is_valid &= floats.all_finite(x)
    return checked_solution(
        spread(arguments.order, x), value, bound, converged, fit.steps, is_valid
    )
