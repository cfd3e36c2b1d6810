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
from isojax._src.numerics.refusal import refusing
from isojax._src.numerics.transforms import (
    is_on_one_device,
    is_tracing,
    sequential,
)
from isojax._src.orders.order import spread
from isojax._src.regression import convex, fixed_grid, free_values, promises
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


class Outcome(NamedTuple):
    """The solution, and which promises about a user's loss its values have refuted."""

    solution: Solution
    refuted: promises.Refuted | None = None


def solve(arguments: Arguments, tol: Array, options: Options) -> Outcome:
    """Outside a trace, the search runs stage by stage, to compile only the stages that it needs."""
    is_concrete = not is_tracing() and is_on_one_device(arguments)
    by_stages = is_concrete and needs_search(arguments, options.num_levels)
    return (_solve if by_stages else _solve_as_one_program)(arguments, tol, options)


def _solve(arguments: Arguments, tol: Array, options: Options) -> Outcome:
    problem, is_valid = _build(arguments)
    on_grid, searches = options.num_levels is not None, needs_search(arguments, options.num_levels)
    if not on_grid and problem.loss.fits_mean and not problem.penalty.is_present:
        fit = convex.solve_for_means(problem)
        return Outcome(_report(arguments, problem, fit, tol, is_valid, "its own"))

    @sequential
    def optimum(problem: Problem) -> tuple[Fit, promises.Refuted | None]:
        if options.num_levels is not None:
            fit = fixed_grid.solve(problem, options.num_levels)
        elif searches:
            fit = certified.solve(problem, tol, options.max_cells, options.shows_progress)
        else:
            fit = convex.solve(problem)
        if free_values.may_arise(problem, options.has_weights, on_grid):
            fit = fit._replace(x=free_values.settle(problem, fit.x, on_grid))
        return (fit, None) if on_grid else promises.checked(problem, fit)

    fit, refuted = optimum(problem)
    derivative = "of the grid" if on_grid else "implicit"
    return Outcome(_report(arguments, problem, fit, tol, is_valid, derivative), refuted)


_solve_as_one_program = jax.jit(_solve, static_argnames="options")


@jax.jit
def _build(arguments: Arguments) -> tuple[Problem, Array]:
    return arguments.build()


@functools.partial(jax.jit, static_argnames="derivative")
def _report(
    arguments: Arguments,
    problem: Problem,
    fit: Fit,
    tol: Array,
    is_valid: Array,
    derivative: str,
) -> Solution:
    """The solution in the order's shape. It is NaN if the traced arguments were not valid.

    `derivative` says where that of `x` comes from. The projection has "its own".
    """
    x, is_valid = fit.x, is_valid & (tol >= 0)
    if derivative == "implicit":
        x = free_values.with_derivatives(problem, differentiable(problem, x))
    elif derivative == "of the grid":
        x = fixed_grid.moving_with_grid(problem, x)
        if problem.own is not None:
            x = refusing(x, list(problem.own), "A fit on a grid has no derivative in such bounds.")
    x += checks.spoiled(is_valid, arguments.masked_y()).sum()
    value = problem.objective(x)
    least = problem.loss.least if problem.penalty.is_convex else -jnp.inf
    bound = jnp.maximum(jnp.minimum(fit.bound, value) - rounding(value), least)
    bound, converged = lax.stop_gradient(bound), fit.is_exact | is_within(value, bound, tol)
    # The bound has the derivative of the value, as both follow the optimum.
    bound += value - lax.stop_gradient(value)
    is_valid &= floats.all_finite(x)
    if derivative == "of the grid" or problem.loss.is_piecewise_linear:
        kind = "with the absolute or quantile loss" if derivative == "implicit" else "on a grid"
        x = refusing(x, [value], f"Only the value of a fit {kind} has a derivative, and not x.")
    return checked_solution(
        spread(arguments.order, x), value, bound, converged, fit.steps, is_valid
    )
