"""Narrows the bounds before a search whose cells have a quadratic term.

That term grows with the square of a cell's width, so a far outlier would otherwise need fine cells
all the way out to it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import choose as _levels
from isojax._src.levels import two_levels as _upper_set
from isojax._src.levels.ragged_table import Penalty
from isojax._src.losses import base as _losses
from isojax._src.numerics import floats as _floats
from isojax._src.numerics.loops import for_loop
from isojax._src.orders.order import node_sum
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Problem

_MAX_COSTS = 2**23


def _rough_value(problem: Problem) -> Array:
    """The objective of a feasible point among a few quantiles of `y`."""
    graph, y = problem.graph, problem.y
    count = min(max(_MAX_COSTS // len(y), 1), 64) if graph.is_forest else 1
    table = _problem.quantiles(problem, count + 1)
    if count == 1:
        return _problem.objective(problem, jnp.broadcast_to(table, graph.size))
    assert problem.smoothness is not None
    costs = problem.weights[:, None] * _problem.loss_at(problem.loss, table, y[:, None])
    costs = node_sum(costs, problem.owner, graph.size)
    levels = _levels.choose(graph, costs, Penalty(table, problem.smoothness))
    return _problem.objective(problem, table[levels])


def around_optima(problem: Problem) -> Problem:
    """Bounds that hold every optimum, for a built-in loss with a smoothness penalty.

    On a connected graph, the penalty limits how far apart the values of an optimum lie. And they
    cannot all lie beyond a point if moving there alone costs more than a feasible value.
    """
    assert problem.smoothness is not None
    graph, value = problem.graph, 1.001 * _rough_value(problem)
    span = jnp.sqrt(2 * value * graph.size / problem.smoothness)
    if graph.kind != "chain":
        label = _upper_set.components(graph, jnp.ones(graph.num_edges, bool))
        span = jnp.where(label.max() == 0, span, jnp.inf)

    def limit(side: Array, end: Array, other: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] & ends[1]) + ((ends[0] ^ ends[1]) >> 1)
            moved = side * jnp.maximum(_floats.from_ordinal(middle), side * problem.y)
            losses = _problem.loss_at(problem.loss, moved, problem.y)
            is_far = _problem.weighted(problem.weights, losses).sum() > value
            return jnp.where(is_far, ends[0], middle), jnp.where(is_far, middle, ends[1])

        ends = _floats.to_ordinal(side * other), _floats.to_ordinal(side * end)
        far = _floats.from_ordinal(for_loop(0, jnp.finfo(end.dtype).bits, halve, ends)[1] + 1)
        return side * jnp.fmin(far + span, side * end)

    ends = jnp.stack([problem.low, problem.high])
    low, high = jax.vmap(limit)(jnp.array([-1, 1], ends.dtype), ends, ends[::-1])
    return problem._replace(low=low, high=high)


def without_overflow(problem: Problem) -> tuple[Problem, Array]:
    """Bounds within which no quadratic term overflows, and whether they are the old ones."""
    curvature, loss = _problem.edge_curvature(problem).sum(), problem.loss
    if isinstance(loss, _losses.Custom) and loss.max_curvature is not None:
        curvature += problem.weights.sum() * jnp.asarray(loss.max_curvature, curvature.dtype)
    reach = jnp.finfo(curvature.dtype).max ** 0.5 / 16 / jnp.sqrt(curvature)
    fits, centre = problem.high - problem.low <= reach, jnp.clip(0, problem.low, problem.high)
    low, high = (
        jnp.where(fits, end, jnp.clip(end, centre - reach, centre + reach))
        for end in (problem.low, problem.high)
    )
    return problem._replace(low=low, high=high), fits
