"""The continuous problem for non-convex losses, users' losses and smoothness penalties."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from isojax import _adaptive, _blocks, _losses, _problem
from isojax._adaptive import Progress
from isojax._bisection import bisect
from isojax._loops import only_if
from isojax._order import at_entries
from isojax._problem import Fit, Problem


def is_smooth(loss: _losses.Loss) -> bool:
    """Whether the loss is known to have no convex kink."""
    return isinstance(loss, _losses.Squared | _losses.Scaled)


def _has_slopes(problem: Problem, x: Array) -> bool:
    try:
        jax.eval_shape(lambda: jax.jvp(lambda v: _problem.gradient(problem, v), (x,), (x,)))
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


def _convex_start(problem: Problem, x: Array) -> Progress:
    """Newton's minimum of a convex problem, bounded by replacing the penalty with its tangent."""
    x = _blocks.newton(problem, x)
    separable = problem._replace(smoothness=None)
    pull = _problem.gradient(problem._replace(weights=0 * problem.weights), x)
    free, _ = bisect(
        problem.graph, lambda v: _problem.gradient(separable, v) + pull, problem.low, problem.high
    )
    change = _problem.objective(separable, free) - _problem.objective(separable, x)
    # Bisection ends one float above the minimizer at most, and the slope there bounds the loss.
    error = 2 * jnp.finfo(x.dtype).eps * at_entries(free, problem.owner)
    change += (pull * (free - x)).sum() - (problem.weights * error * error / 2).sum()
    return _adaptive.start(problem, x, _problem.objective(problem, x) + jnp.minimum(change, 0))


def _polish(problem: Problem, progress: Progress) -> Array:
    """Moves from the grid to a stationary point, if that is no worse."""
    if problem.smoothness is not None:
        return _blocks.newton(problem, progress.x)
    limit = _problem.ceiling(progress.x.dtype)

    def slope(x: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(_problem.gradient(problem, x)), -limit, limit)

    x, _ = bisect(problem.graph, slope, progress.below, progress.above)
    slack = _problem.rounding(progress.value) / 4
    return jnp.where(_problem.objective(problem, x) <= progress.value + slack, x, progress.x)


def solve(problem: Problem, tol: Array, budgets: tuple[int, ...]) -> Fit:
    """The optimum to a relative gap of `tol`; NaN if the loss is undefined somewhere."""
    loss = problem.loss
    centered = isinstance(loss, _losses.Builtin) or loss.centered
    problem = _problem.within_data(problem) if centered else _problem.with_finite_bounds(problem)
    scaled, units = _problem.normalized(problem)
    x = jnp.full(scaled.graph.size, scaled.low)

    def unfinished(progress: Progress) -> Array:
        return progress.exhausted & ~_adaptive.is_within(progress, tol)

    def refine(progress: Progress) -> Progress:
        progress = _adaptive.refine(scaled, progress, tol, budgets[0])
        for budget in budgets[1:]:
            again = functools.partial(_adaptive.refine, scaled, tol=tol, capacity=budget)
            progress = only_if(unfinished(progress), again, progress)
        return progress

    if isinstance(loss, _losses.Squared | _losses.Huber):
        progress = _convex_start(scaled, x)
        progress = only_if(~_adaptive.is_within(progress, tol), refine, progress)
        x = progress.x
    else:
        progress = refine(_adaptive.start(scaled, x))
        x = progress.x
        kinked = isinstance(loss, _losses.Absolute | _losses.Quantile)
        if not kinked and (is_smooth(loss) or _has_slopes(scaled, x)):
            x = jnp.where(jnp.isnan(x), x, _polish(scaled, progress._replace(x=jnp.nan_to_num(x))))
    proven = isinstance(loss, _losses.Builtin) or loss.max_curvature is not None
    bound = units.restore(progress.bound) if proven else jnp.full_like(progress.bound, -jnp.inf)
    x = jnp.clip(x / units.length, problem.low, problem.high)
    return Fit(
        x, bound, progress.exact, progress.rounds + (progress.rounds == 0), unfinished(progress)
    )
