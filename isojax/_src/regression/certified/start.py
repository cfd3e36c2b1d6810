"""The first stage of a certified fit: safe units, a finite range, and a first point and bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.solution import rounding
from isojax._src.levels.bisection import bisect
from isojax._src.numerics.transforms import stage
from isojax._src.orders.traversal import envelope
from isojax._src.regression import newton
from isojax._src.regression.certified import search_range
from isojax._src.regression.certified.progress import Progress
from isojax._src.regression.certified.quantiles import quantiles
from isojax._src.regression.problem import Problem, weighted
from isojax._src.regression.units import Units, normalized


class Scaled(NamedTuple):
    """The problem that is searched.

    Attributes:
      problem: The problem in safe units, between finite bounds.
      units: The factors by which the units were changed.
      holds_optimum: False if an optimum may lie beyond the range, so that a bound within it
        proves nothing.
    """

    problem: Problem
    units: Units
    holds_optimum: Array


def _least_losses(problem: Problem) -> ArrayLike:
    """A first lower bound, from each entry's least loss."""
    if problem.loss.least == 0:
        return 0.0
    least = problem.loss.least_within(problem.y, problem.low, problem.high)
    terms = weighted(problem.weights, least)
    bound = terms.sum() - 2 * rounding(jnp.minimum(terms, 0).sum())
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


def _from_targets(problem: Problem, tol: Array) -> Progress:
    """Finishes at once if the targets are in order, which would take a search the most rounds."""
    y = jnp.where(problem.weights > 0, problem.y, problem.low)
    if problem.owner is not None:
        y = jnp.full(problem.graph.size, problem.low).at[problem.owner].max(y)
    x, bound = problem.clip(envelope(problem.graph, y, above=True)), _least_losses(problem)
    # A point that is merely good would not be polished, so only a perfect one counts.
    value = problem.objective(x)
    is_perfect = value - 4 * rounding(value) <= bound
    return Progress.at(x, jnp.where(is_perfect, value, jnp.inf), bound, tol)


def _from_newton(problem: Problem, x: Array, tol: Array) -> Progress:
    """Newton's minimum of a smooth convex problem with a quadratic penalty. It seldom leaves a gap.

    The penalty is convex, so it lies above its tangent at that minimum. With the tangent in its
    place the problem is separable, and bisection finds its minimum, which is a lower bound.
    """
    x, separable = newton.local_minimum(problem, x), problem.without_penalty()
    pull = problem.penalty.gradient(problem.graph, x)
    free, _ = bisect(problem.graph, lambda *at: separable.gradient(*at) + pull, *problem.limits())
    span, free_span = (jnp.subtract(*problem.graph.at_edges(values)) for values in (x, free))
    assert problem.penalty.curvature is not None
    force = problem.penalty.curvature * span
    tangents = force * (free_span - span / 2)
    # Bisection ends within a float of the minimizer, whose distance from `x` multiplies the
    # rounding of each node's pull.
    step = 2 * jnp.finfo(x.dtype).eps * jnp.abs(free)
    missed = problem.loss.miss(problem.at(free), problem.y, problem.at(step))
    moved = jnp.add(*problem.graph.at_edges(jnp.abs(free - x)))
    sizes = jnp.abs(force) * (jnp.abs(span) + moved)
    error = weighted(problem.weights, missed).sum() + rounding(sizes.sum()) / 4
    bound = jnp.fmax(separable.objective(free) + tangents.sum() - error, problem.loss.least)
    return Progress.at(x, jnp.fmin(problem.objective(x), jnp.inf), bound, tol)


@stage()
def start(problem: Problem, tol: Array) -> tuple[Scaled, Progress]:
    """The problem to search, and what is known of it before the first round."""
    problem, holds_optimum = problem.for_search()
    (problem, units), loss = normalized(problem), problem.loss
    if problem.penalty.curvature is None:
        if not loss.is_finite:
            problem, is_whole = search_range.without_overflow(problem)
            holds_optimum &= is_whole
        return Scaled(problem, units, holds_optimum), _from_targets(problem, tol)

    # A constant costs no penalty, and the median is a good one whatever the outliers.
    x = problem.clip(jnp.full(problem.graph.size, quantiles(problem, 2)[0]))
    if loss.least == 0 and not loss.convex:
        problem = search_range.around_optima(problem, x)
    problem, is_whole = search_range.without_overflow(problem)
    scaled, x = Scaled(problem, units, holds_optimum & is_whole), problem.clip(x)
    if loss.convex and loss.is_smooth:
        return scaled, _from_newton(problem, x, tol)
    value = jnp.fmin(problem.objective(x), jnp.inf)
    return scaled, Progress.at(x, value, _least_losses(problem), tol)
