"""The continuous problem for non-convex losses, users' losses and smoothness penalties."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.solution import is_within, rounding
from isojax._src.levels.bisection import bisect
from isojax._src.losses.convex import Absolute
from isojax._src.numerics import floats
from isojax._src.numerics.loops import for_loop, only_if
from isojax._src.orders.traversal import components
from isojax._src.regression import convex, local, newton
from isojax._src.regression.certified import opening, rounds, search_range
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.certified.rounds import Progress
from isojax._src.regression.certified.windows import first_levels
from isojax._src.regression.problem import Fit, Problem, weighted
from isojax._src.regression.units import normalized


def _has_slopes(problem: Problem, x: Array) -> bool:
    try:
        jax.eval_shape(lambda: jax.jvp(problem.gradient, (x,), (x,)))
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


def _convex_start(problem: Problem, x: Array) -> Progress:
    """Newton's minimum of a convex problem, bounded by replacing the penalty with its tangent."""
    x, separable = newton.local_minimum(problem, x), problem._replace(smoothness=None)
    pull = problem.tension(x)
    free, _ = bisect(problem.graph, lambda *at: separable.gradient(*at) + pull, *problem.limits())
    upper, lower = problem.graph.edges()
    span = x[upper] - x[lower]
    tangents = problem.smoothness * span * ((free[upper] - free[lower]) - span / 2)
    # Bisection ends within a float of the minimizer, whose distance from `x` multiplies the
    # rounding of each node's pull.
    step = 2 * jnp.finfo(x.dtype).eps * jnp.abs(free)
    missed = problem.loss.miss(problem.at(free), problem.y, problem.at(step))
    moved = jnp.abs(free - x)
    sizes = problem.smoothness * span * (span + moved[upper] + moved[lower])
    error = weighted(problem.weights, missed).sum() + rounding(sizes.sum()) / 4
    return rounds.start(problem, x, separable.objective(free) + tangents.sum() - error)


def _at_targets(problem: Problem) -> ArrayLike:
    """A first bound. A centered loss is least at its target, so a perfect fit has no gap."""
    if not problem.loss.centered or problem.loss.least == 0:
        return -jnp.inf
    terms = weighted(problem.weights, problem.loss.value(problem.y, problem.y))
    bound = terms.sum() - 2 * rounding(jnp.minimum(terms, 0).sum())
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


def _least_shift(problem: Problem, x: Array) -> Array:
    """Lowers each component of a smooth Huber optimum as far as that costs nothing.

    A shift leaves the penalty as it is, and so it does the losses while all are straight.
    """
    assert problem.loss.steepest is not None
    label, residual = components(problem.graph), problem.at(x) - problem.y
    is_above = (residual > 0) & (problem.weights > 0)
    room = jnp.where(is_above, residual - problem.loss.steepest, jnp.inf)
    room = jnp.minimum(room, problem.at(x - problem.limits()[0]))
    room = jnp.maximum(jax.ops.segment_min(room, problem.at(label), len(x)), 0)[label]
    lowered = problem.clip(x - room)
    # Halfway there need not be a float.
    slopes = problem.loss.derivative(problem.at(x), problem.y, problem.at(lowered - x) / 2)
    slopes = weighted(problem.weights, slopes)
    slopes += 2 * jnp.finfo(x.dtype).eps * jnp.abs(slopes)
    return jnp.where(problem.by_label(slopes, label)[label] > 0, lowered, x)


def _polish(problem: Problem, x: Array, box: rounds.Box) -> Array:
    """Moves from the levels to a stationary point, wherever that is no worse."""
    if problem.smoothness is not None:
        return newton.local_minimum(problem, x)
    limit = floats.ceiling(x.dtype)

    def slope(x: Array, shift: Array) -> Array:
        gradient = problem.gradient(x, shift)
        return jnp.where(jnp.isnan(gradient), 0, jnp.clip(gradient, -limit, limit))

    moved, _ = bisect(problem.graph, slope, *box)
    # Nodes whose old and new values keep apart along every edge can choose independently.
    upper, _ = problem.graph.at_edges(jnp.minimum(moved, x))
    _, lower = problem.graph.at_edges(jnp.maximum(moved, x))
    label = components(problem.graph, upper <= lower)
    old, new = problem.entry_losses(x), problem.entry_losses(moved)
    return jnp.where(problem.by_label(new - old - rounding(old) / 4, label)[label] <= 0, moved, x)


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
    problem: Problem, tol: Array, budget: Budget, shows: bool
) -> tuple[Progress, Problem, Array]:
    """The full search; the problem in the range that it searched; and whether that was all."""
    loss, levels, is_whole = problem.loss, first_levels(problem, budget), jnp.array(True)
    x = problem.clip(jnp.full(problem.graph.size, levels[len(levels) // 2]))
    if problem.smoothness is not None and loss.least == 0 and not loss.convex:
        problem = search_range.around_optima(problem, x)
    if problem.smoothness is not None or not loss.is_finite:
        problem, is_whole = search_range.without_overflow(problem)
    x = problem.clip(x)

    refine = functools.partial(rounds.refine, problem, levels, tol=tol, budget=budget, shows=shows)
    # A smooth convex problem seldom needs any cell, as Newton's method solves it.
    if loss.convex and loss.is_smooth:
        progress = _convex_start(problem, x)
        return only_if(~rounds.is_finished(progress, tol), refine, progress), problem, is_whole
    return refine(rounds.start(problem, x, _at_targets(problem))), problem, is_whole


def solve(
    problem: Problem, tol: Array, opens: ArrayLike | None, budget: Budget | None, shows: bool
) -> Fit:
    """The optimum to a relative gap of `tol`; NaN if the loss is undefined somewhere.

    Args:
      problem: The problem.
      tol: The gap.
      opens: Whether to try the opening first. None leaves out its code.
      budget: That of the full search. None leaves out its code, and a fit that needs it is cramped.
      shows: Whether to show the progress.
    """
    problem, loss, is_whole = problem.with_search_bounds(), problem.loss, jnp.array(True)
    scaled, units = normalized(problem)
    if opens is None:
        assert budget is not None
        progress, scaled, is_whole = _refined(scaled, tol, budget, shows)
    else:
        progress = opening.search(scaled, tol, opens, shows)
        if budget is not None:
            afresh = functools.partial(_refined, scaled, tol, budget, shows)
            progress = only_if(progress.is_cramped, lambda _: afresh()[0], progress)
    x = progress.x
    if loss.is_smooth or (not loss.is_piecewise_linear and _has_slopes(scaled, x)):
        is_due = (
            ~progress.is_cramped if budget is None else (progress.rounds > 0) & ~jnp.isnan(x[0])
        )
        x = only_if(is_due, lambda x: _polish(scaled, x, progress.box), x)
    if loss.steepest is not None:
        # A long shift misses its end by its own rounding, and the derivative must see that end.
        x = for_loop(0, 2, lambda _, x: _least_shift(scaled, x), x)

    bound = jnp.where(loss.is_proven & is_whole, units.restore(progress.bound), -jnp.inf)
    exact = progress.exact if budget is None else is_whole & _is_only_rounding(scaled, progress, x)
    x = problem.clip(x / units.length)
    return Fit(x, bound, exact, jnp.maximum(progress.rounds, 1), progress.is_cramped)


def rescue(problem: Problem, x: Array) -> Array:
    """The better of `x` and the local method's answer from the median fit, in finite bounds."""
    median, _ = convex.among_kinks(problem._replace(loss=Absolute(), smoothness=None))
    if problem.smoothness is None:
        found, _ = local.reweighted(problem, problem.at(median), local.DEFAULT_STEPS)
    else:
        found = newton.local_minimum(problem, median)
    return jnp.where(problem.objective(found) < problem.objective(x), found, x)
