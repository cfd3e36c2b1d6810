"""Narrows the bounds before a search that has a penalty, or a user's bound on the curvature.

Either gives each cell a tilt that grows with the square of its width, and so would overflow in a
very wide range.
"""

import jax.numpy as jnp
from jax import Array

from isojax._src.interface.solution import rounding
from isojax._src.levels.bisection import bisect
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import components
from isojax._src.regression.problem import Problem, weighted


def _farthest(problem: Problem, value: Array, side: int) -> Array:
    """A point beyond which the values of an optimum cannot all lie, on this side of the data.

    If they all did, the targets that are left behind would alone cost more than `value`.
    """

    def is_too_far(x: Array, _: Array) -> Array:
        moved = side * jnp.maximum(side * x, side * problem.y)
        excess = weighted(problem.weights, problem.loss.value(moved, problem.y)).sum() > value
        return jnp.where(excess, side, -side).astype(x.dtype)[None]

    # The least point of a function with those slopes is where they change sign.
    turn = bisect(Graph("chain", 1), is_too_far, problem.low, problem.high)[0][0]
    return jnp.nextafter(turn, side * jnp.array(jnp.inf, turn.dtype))


def around_optima(problem: Problem, x: Array) -> Problem:
    """Bounds that hold an optimum, for a loss that is not negative and a quadratic penalty.

    Where the penalty connects all the nodes that matter, it limits how far apart their values lie
    in an optimum, as it cannot exceed the objective at the feasible point `x`.
    """
    graph, curvature = problem.graph, problem.penalty.curvature
    assert curvature is not None
    value = problem.objective(x)
    value += rounding(value)
    span = jnp.sqrt(2 * value * jnp.where(curvature > 0, 1 / curvature, 0).sum())
    label = components(graph, curvature > 0)
    # A node with no weight and no penalty can follow the others, unless it has bounds of its own.
    matters = (problem.by_node(problem.weights) + problem.edge_curvature() > 0) | problem.has_walls
    is_connected = ((label == label[matters.argmax()]) | ~matters).all()
    span = jnp.where(is_connected, span, jnp.inf)
    low = jnp.fmax(_farthest(problem, value, -1) - span, problem.low)
    return problem._replace(
        low=low, high=jnp.fmin(_farthest(problem, value, 1) + span, problem.high)
    )


def without_overflow(problem: Problem) -> tuple[Problem, Array]:
    """The problem within bounds in which no tilt overflows, and whether they are the old bounds."""
    curvature = problem.edge_curvature().sum() + problem.weights.sum() * problem.loss.curvature
    reach = jnp.finfo(curvature.dtype).max ** 0.5 / 16 / jnp.sqrt(curvature)
    fits, centre = problem.high - problem.low <= reach, jnp.clip(0, problem.low, problem.high)
    low, high = (
        jnp.where(fits, end, jnp.clip(end, centre - reach, centre + reach))
        for end in (problem.low, problem.high)
    )
    return problem._replace(low=low, high=high), fits
