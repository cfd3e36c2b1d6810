"""The compiled part of `isotonic_regression`, from checked arguments to a solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.interface import checks
from isojax._src.interface.solution import Solution, checked_solution, is_within, rounding
from isojax._src.losses.base import Loss
from isojax._src.numerics import floats
from isojax._src.numerics.compilation import Program
from isojax._src.numerics.loops import only_if
from isojax._src.numerics.transforms import sequential, without_derivative
from isojax._src.orders.order import spread
from isojax._src.regression import convex, fixed_grid, free_values
from isojax._src.regression.certified import solve as certified
from isojax._src.regression.certified import triage
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.implicit_derivative import differentiable
from isojax._src.regression.problem import Arguments, Fit, Problem


class Options(NamedTuple):
    """What is static. There is a budget exactly if the certified solver is needed."""

    num_levels: int | None
    budget: Budget | None
    progress: bool
    # The certified solver's stages, each for a fit that those before it leave open: the opening,
    # the full search and the local method.
    opens: bool = False
    refines: bool = True
    rescues: bool = True


def _converged(loss: Loss, fit: Fit, value: Array, tol: Array) -> tuple[Array, Array]:
    """Whether a fit of this value converged, and the bound that is reported."""
    bound = jnp.maximum(jnp.minimum(fit.bound, value) - rounding(value), loss.least)
    return fit.exact | is_within(value, bound, tol), bound


def _search(
    arguments: Arguments, tol: Array, fit: Fit | None, options: Options, problem: Problem
) -> Fit:
    """The fit, unless it is given."""
    if options.num_levels is not None:
        fit = fixed_grid.solve(problem, options.num_levels)
    elif options.budget is None:
        fit = convex.solve(problem)
    else:
        budget, opens = options.budget if options.refines else None, None
        if options.opens:
            opens = budget is None or triage.is_promising(arguments, tol)
        fit = fit or certified.solve(problem, tol, opens, budget, options.progress)
        if options.rescues and problem.loss.is_reweightable:
            value = problem.objective(fit.x)
            gave_up = ~_converged(problem.loss, fit, value, tol)[0]
            rescue = functools.partial(certified.rescue, problem.with_search_bounds(), value)
            fit = fit._replace(x=only_if(gave_up, rescue, fit.x))
    if not free_values.may_arise(
        problem, arguments.weights is not None, options.num_levels is not None
    ):
        return fit
    return fit._replace(x=free_values.settle(problem, fit.x, options.num_levels is not None))


def _fit(problem: Problem, search: Callable[[Problem], Fit], options: Options) -> Fit:
    """The fit, with its derivative or with a refusal to give one."""
    if options.num_levels is None and options.budget is None and problem.loss.fits_mean:
        return convex.solve_for_means(problem)
    if options.num_levels is not None:
        return without_derivative(search, "A fit on a grid of num_levels has no derivative.")(
            problem
        )
    if not problem.loss.is_smooth:
        message = "A fit has no derivative with the absolute or quantile loss, or with your own."
        return without_derivative(search, message)(problem)
    fit = search(problem)
    return fit._replace(x=free_values.with_derivatives(problem, differentiable(problem, fit.x)))


def _solve(
    arguments: Arguments, tol: Array, earlier: Fit | None, options: Options
) -> tuple[Solution, Fit]:
    problem, valid = arguments.build()
    valid &= tol >= 0
    search = sequential(lambda problem: _search(arguments, tol, earlier, options, problem))
    fit = _fit(problem, search, options)
    x = fit.x + checks.spoiled(valid, arguments.masked_y()).sum()
    value = problem.objective(x)
    converged, bound = _converged(problem.loss, *lax.stop_gradient((fit, value, tol)))
    # The bound moves with the optimum.
    bound += value - lax.stop_gradient(value)
    valid &= floats.all_finite(x)
    solution = checked_solution(
        spread(arguments.order, x), value, bound, converged, fit.steps, valid
    )
    return solution, lax.stop_gradient(fit)


PROGRAM = Program(_solve, "options")
