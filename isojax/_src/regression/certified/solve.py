"""The continuous problem for non-convex losses, users' losses and smoothness penalties."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.solution import is_within, rounding
from isojax._src.levels.bisection import bisect
from isojax._src.losses.convex import Absolute
from isojax._src.numerics.loops import only_if
from isojax._src.regression import convex, local, newton
from isojax._src.regression.certified import chain_search, general_search, perfect, search_range
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.certified.polish import polished
from isojax._src.regression.certified.progress import Progress
from isojax._src.regression.certified.windows import first_levels
from isojax._src.regression.problem import Fit, Problem, weighted
from isojax._src.regression.units import normalized


def _convex_start(problem: Problem, x: Array) -> Progress:
    """Newton's minimum of a convex problem, bounded by replacing the penalty with its tangent."""
    x, separable = newton.local_minimum(problem, x), problem._replace(smoothness=None)
    pull = problem.tension(x)
    free, _ = bisect(problem.graph, lambda *at: separable.gradient(*at) + pull, *problem.limits())
    span, free_span = (jnp.subtract(*problem.graph.at_edges(values)) for values in (x, free))
    tangents = problem.smoothness * span * (free_span - span / 2)
    # Bisection ends within a float of the minimizer, whose distance from `x` multiplies the
    # rounding of each node's pull.
    step = 2 * jnp.finfo(x.dtype).eps * jnp.abs(free)
    missed = problem.loss.miss(problem.at(free), problem.y, problem.at(step))
    moved = jnp.add(*problem.graph.at_edges(jnp.abs(free - x)))
    sizes = problem.smoothness * span * (span + moved)
    error = weighted(problem.weights, missed).sum() + rounding(sizes.sum()) / 4
    return general_search.start(problem, x, separable.objective(free) + tangents.sum() - error)


def _at_targets(problem: Problem) -> ArrayLike:
    """A first bound. A centered loss is least at its target, so a perfect fit has no gap."""
    if not problem.loss.centered or problem.loss.least == 0:
        return -jnp.inf
    terms = weighted(problem.weights, problem.loss.value(problem.y, problem.y))
    bound = terms.sum() - 2 * rounding(jnp.minimum(terms, 0).sum())
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


def _is_only_rounding(problem: Problem, progress: Progress, x: Array) -> Array:
    """Whether the spacing of the floats near `x` explains all of its gap."""
    eps, value = jnp.finfo(x.dtype).eps, problem.objective(x)
    step = eps * jnp.abs(x) + eps**2
    # Floats too coarse to resolve the scale hide whole minima, which is no mere rounding.
    step = jnp.where(16 * step < problem.loss.convex_radius, step, 0)
    allowed = problem.cost_of_rounding(x, step) + 2 * rounding(value)
    if problem.smoothness is not None:
        reach = jnp.add(*problem.graph.at_edges(step))
        span = jnp.subtract(*problem.graph.at_edges(x))
        allowed += (problem.smoothness * reach * jnp.minimum(reach, span)).sum()
    return progress.exact & jnp.isfinite(allowed) & is_within(value, progress.bound, 0, allowed)


def _refined(
    problem: Problem, tol: Array, budget: Budget, shows_progress: bool
) -> tuple[Progress, Problem, Array]:
    """The full search; the problem in the range that it searched; and whether that was all."""
    loss, levels, is_whole = problem.loss, first_levels(problem, budget), jnp.array(True)
    x = problem.clip(jnp.full(problem.graph.size, levels[len(levels) // 2]))
    if problem.smoothness is not None and loss.least == 0 and not loss.convex:
        problem = search_range.around_optima(problem, x)
    if problem.smoothness is not None or not loss.is_finite:
        problem, is_whole = search_range.without_overflow(problem)
    x = problem.clip(x)

    refine = functools.partial(
        general_search.refine,
        problem,
        levels,
        tol=tol,
        budget=budget,
        shows_progress=shows_progress,
    )
    # A smooth convex problem seldom needs any cell, as Newton's method solves it.
    if loss.convex and loss.is_smooth:
        progress = _convex_start(problem, x)
        return only_if(~progress.is_finished(tol), refine, progress), problem, is_whole
    first = perfect.or_targets(problem, general_search.start(problem, x, _at_targets(problem)))
    return refine(first), problem, is_whole


def solve(
    problem: Problem,
    tol: Array,
    opens: ArrayLike | None,
    budget: Budget | None,
    shows_progress: bool,
) -> Fit:
    """The optimum to a relative gap of `tol`; NaN if the loss is undefined somewhere.

    Args:
      problem: The problem.
      tol: The gap.
      opens: Whether to try the opening first. None leaves out its code.
      budget: That of the full search. None leaves out its code, and a fit that needs it is cramped.
      shows_progress: Whether to show the progress.
    """
    problem, loss, is_whole = problem.with_search_bounds(), problem.loss, jnp.array(True)
    scaled, units = normalized(problem)
    if opens is None:
        assert budget is not None
        progress, scaled, is_whole = _refined(scaled, tol, budget, shows_progress)
    else:
        progress = chain_search.search(scaled, tol, opens, shows_progress)
        if budget is not None:
            afresh = functools.partial(_refined, scaled, tol, budget, shows_progress)
            progress = only_if(progress.is_cramped, lambda _: afresh()[0], progress)
    # What an opening leaves open is thrown away.
    is_kept = ~progress.is_cramped if budget is None else progress.rounds > 0
    x = polished(scaled, progress.x, progress.box, is_kept)

    bound = jnp.where(loss.is_proven & is_whole, units.restore(progress.bound), -jnp.inf)
    exact = progress.exact if budget is None else is_whole & _is_only_rounding(scaled, progress, x)
    x = problem.clip(x / units.length)
    return Fit(x, bound, exact, jnp.maximum(progress.rounds, 1), progress.is_cramped, progress.work)


def _from_median(problem: Problem) -> Array:
    median, _ = convex.among_floats(problem._replace(loss=Absolute(), smoothness=None))
    if problem.smoothness is not None:
        return newton.local_minimum(problem, median)
    return local.reweighted(problem, problem.at(median), local.DEFAULT_STEPS)[0]


def rescue(problem: Problem, value: Array, x: Array) -> Array:
    """The better of `x`, of this value, and the local method's answer from the median fit."""
    found = _from_median(problem)
    return jnp.where(problem.objective(found) < value, found, x)
