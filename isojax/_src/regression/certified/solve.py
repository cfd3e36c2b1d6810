"""The continuous problem for non-convex losses, users' losses and smoothness penalties."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import two_levels as _upper_set
from isojax._src.levels.bisection import bisect
from isojax._src.losses import base as _losses
from isojax._src.numerics.loops import only_if
from isojax._src.orders.order import at_entries
from isojax._src.regression import newton as _blocks
from isojax._src.regression import problem as _problem
from isojax._src.regression.certified import rounds as _adaptive
from isojax._src.regression.certified import search_range as _reach
from isojax._src.regression.certified.rounds import Progress
from isojax._src.regression.problem import Fit, Problem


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
        problem.graph,
        lambda *at: _problem.gradient(separable, *at) + pull,
        problem.low,
        problem.high,
    )
    change = _problem.objective(separable, free) - _problem.objective(separable, x)
    # Bisection ends one float above the minimizer at most, and the slope there bounds the loss.
    error = 2 * jnp.finfo(x.dtype).eps * at_entries(free, problem.owner)
    change += (pull * (free - x)).sum() - (problem.weights * error * error / 2).sum()
    value = _problem.objective(problem, x)
    return _adaptive.start(problem, x, value, value + jnp.minimum(change, 0))


def _polish(problem: Problem, progress: Progress) -> Array:
    """Moves from the grid to a stationary point, wherever that is no worse."""
    if problem.smoothness is not None:
        return _blocks.newton(problem, progress.x)
    limit = _problem.ceiling(progress.x.dtype)

    def slope(x: Array, shift: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(_problem.gradient(problem, x, shift)), -limit, limit)

    x, _ = bisect(problem.graph, slope, progress.below, progress.above)
    # Nodes whose old and new values keep apart along every edge can choose independently.
    upper, lower = problem.graph.edges()
    meet = jnp.minimum(x, progress.x)[upper] <= jnp.maximum(x, progress.x)[lower]
    label = _upper_set.components(problem.graph, meet)
    old, new = (_problem.entry_losses(problem, at) for at in (progress.x, x))
    excess = new - old - _problem.rounding(old) / 4
    excess = jax.ops.segment_sum(excess, at_entries(label, problem.owner), len(x))
    return jnp.where(excess[label] <= 0, x, progress.x)


def _is_only_rounding(problem: Problem, progress: Progress, x: Array) -> Array:
    """Whether the spacing of the floats near `x` explains all of its gap."""
    loss, eps = problem.loss, jnp.finfo(x.dtype).eps
    step = eps * jnp.abs(x) + eps**2
    own = at_entries(step, problem.owner)
    if isinstance(loss, _losses.Custom):
        own = own * own * (0 if loss.max_curvature is None else loss.max_curvature)
    else:
        # Floats too coarse to resolve the scale hide whole minima, which is no mere rounding.
        own = jnp.where(16 * own < loss.convex_radius, own**loss.degree, 0)
    value = _problem.objective(problem, x)
    allowed = _problem.cost_of_rounding(problem, x, step, own) + 2 * _problem.rounding(value)
    if problem.smoothness is not None:
        upper, lower = problem.graph.edges()
        reach = step[upper] + step[lower]
        allowed += (problem.smoothness * reach * jnp.minimum(reach, x[upper] - x[lower])).sum()
    return progress.exact & (value - progress.bound <= allowed) & jnp.isfinite(allowed)


def solve(problem: Problem, tol: Array, effort: _adaptive.Effort) -> Fit:
    """The optimum to a relative gap of `tol`; NaN if the loss is undefined somewhere."""
    loss = problem.loss
    centered = isinstance(loss, _losses.Builtin) or loss.centered
    problem = _problem.within_data(problem) if centered else _problem.with_finite_bounds(problem)
    scaled, units = _problem.normalized(problem)
    is_whole = jnp.array(True)
    # These two seldom need any cell, as Newton's method solves them.
    is_convex = isinstance(loss, _losses.Squared | _losses.Huber)
    if problem.smoothness is not None and isinstance(loss, _losses.Builtin) and not is_convex:
        scaled = _reach.around_optima(scaled)
    if problem.smoothness is not None or isinstance(loss, _losses.Custom):
        scaled, is_whole = _reach.without_overflow(scaled)
    x = jnp.full(scaled.graph.size, scaled.low)

    def unfinished(progress: Progress) -> Array:
        return progress.exhausted & ~_adaptive.is_within(progress, tol)

    def refine(progress: Progress) -> Progress:
        attempt = functools.partial(_adaptive.refine, scaled, tol=tol, bands=effort.bands)
        progress = attempt(progress, capacity=effort.budgets[0])
        for budget in effort.budgets[1:]:
            again = functools.partial(attempt, capacity=budget)
            progress = only_if(unfinished(progress), again, progress)
        return progress

    if is_convex:
        progress = _convex_start(scaled, x)
        progress = only_if(~_adaptive.is_within(progress, tol), refine, progress)
        x = progress.x
    else:
        progress = refine(_adaptive.start(scaled, x, jnp.inf, -jnp.inf))
        x = progress.x
        kinked = isinstance(loss, _losses.Absolute | _losses.Quantile)
        if not kinked and (is_smooth(loss) or _has_slopes(scaled, x)):
            x = jnp.where(jnp.isnan(x), x, _polish(scaled, progress._replace(x=jnp.nan_to_num(x))))
    proven = isinstance(loss, _losses.Builtin) or loss.max_curvature is not None
    bound = jnp.where(proven & is_whole, units.restore(progress.bound), -jnp.inf)
    exact = is_whole & _is_only_rounding(scaled, progress, x)
    x = jnp.clip(x / units.length, problem.low, problem.high)
    return Fit(x, bound, exact, jnp.maximum(progress.rounds, 1), unfinished(progress))
