"""Moves a feasible point to a better one: onto a jump, to a stationary point, or further down."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.interface.solution import rounding
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import for_loop
from isojax._src.core.orders.traversal import components, envelope
from isojax._src.engine.kernels.bisection import bisect
from isojax._src.engine.regression.certified.progress import Bracket
from isojax._src.engine.regression.problem import Problem, weighted


def better_by_component(problem: Problem, x: Array, moved: Array) -> Array:
    """Each component takes its moved values or keeps its old ones, whichever is better.

    Two nodes can choose independently if both values of one are above both values of the other.
    A penalty with a kink is then linear on their edge. A tie within rounding goes to the moved
    values, as the derivative needs a stationary point.
    """
    graph, costs = problem.graph, problem.penalty.costs
    least, greatest = (graph.at_edges(extreme(moved, x)) for extreme in (jnp.minimum, jnp.maximum))
    is_joined = (least[0] <= greatest[1]) & (least[1] <= greatest[0]) & problem.coupled()
    label = components(graph, is_joined)
    old, new = problem.entry_losses(x), problem.entry_losses(moved)
    change = problem.by_node(new - old - rounding(old) / 4)
    if problem.penalty.is_present:
        (upper, lower), (new_upper, new_lower) = graph.at_edges(x), graph.at_edges(moved)
        old, new = costs(upper, lower), costs(new_upper, new_lower)
        halfway = jnp.where(is_joined, new, costs(new_upper, lower))
        doubt = rounding(old) / 4
        change += graph.to_nodes(halfway - old - doubt, new - halfway - doubt)
    return jnp.where(jax.ops.segment_sum(change, label, graph.size)[label] <= 0, moved, x)


def onto_jumps(problem: Problem, x: Array, bracket: Bracket) -> Array:
    """Moves each block to a jump of its loss within the bracket, wherever that is better.

    An optimum at a jump may be a single float, which no level would ever hit.
    """
    jumps = problem.loss.jump_within(problem.y, *map(problem.at, bracket))
    if jumps is None:
        return x
    label = problem.blocks(x)
    jumps = jnp.where((problem.weights > 0) & (jumps == jumps), jumps, jnp.inf)
    first = jax.ops.segment_min(jumps, problem.at(label), len(x))[label]
    moved = problem.clip(envelope(problem.graph, jnp.where(first < jnp.inf, first, x), above=True))
    return better_by_component(problem, x, moved)


def stationary(problem: Problem, x: Array, bracket: Bracket) -> Array:
    """The point within the bracket at which the slopes vanish, by bisection. It lands on kinks.

    A penalty that curves is replaced by a separable one that touches it at `x` and lies above it.
    The loss need not be convex in the bracket, so the result may be worse than `x`.
    """
    limit, kink = floats.ceiling(x.dtype), problem.penalty.kink
    pull = problem.penalty.gradient(problem.graph, x) if kink is None else 0
    curvature = 2 * problem.edge_curvature()

    def slope(at: Array, shift: Array) -> Array:
        own = problem.without_penalty().gradient(at, shift)
        return jnp.where(own == own, jnp.clip(own, -limit, limit), 0) + pull + curvature * (at - x)

    return bisect(problem.graph, slope, *bracket, kink=kink)[0]


def _least_shift(problem: Problem, x: Array) -> Array:
    """Lowers each component of an optimum of Huber's loss with a penalty, as far as is free.

    Shifting a whole component leaves the penalty as it is. It leaves the losses as they are too,
    while all the residuals are in the straight parts and their slopes cancel.
    """
    assert problem.loss.linear_beyond is not None
    graph, residual = problem.graph, problem.at(x) - problem.y
    jumps = jnp.subtract(*graph.at_edges(x))
    is_joined = problem.penalty.acts(graph) | ((jumps == 0) & graph.binds)
    label = components(graph, is_joined)
    is_above = (residual > 0) & (problem.weights > 0)
    headroom = jnp.where(is_above, residual - problem.loss.linear_beyond, jnp.inf)
    headroom = jnp.minimum(headroom, problem.at(x - problem.limits()[0]))
    headroom = jnp.maximum(jax.ops.segment_min(headroom, problem.at(label), len(x)), 0)[label]
    if graph.binds:
        clearance = jnp.where(is_joined, jnp.inf, jumps)
        headroom = headroom.at[label[graph.edges()[0]]].min(clearance)[label]
    lowered = problem.clip(x - headroom)
    # The slopes are taken halfway along the shift, at a point that need not be a float.
    slopes = problem.loss.derivative(problem.at(x), problem.y, problem.at(lowered - x) / 2)
    slopes = weighted(problem.weights, slopes)
    slopes += 2 * jnp.finfo(x.dtype).eps * jnp.abs(slopes)
    shifted = jnp.where(problem.by_label(slopes, label)[label] > 0, lowered, x)
    return envelope(graph, shifted, above=True)


def least_optimum(problem: Problem, x: Array) -> Array:
    """The least optimum that a shift can reach, if the loss has straight parts as Huber's does."""
    if problem.loss.linear_beyond is None:
        return x
    # A long shift misses its end by its own rounding. A second one lands on the end, and the
    # derivative is right only there.
    return for_loop(0, 2, lambda _, x: _least_shift(problem, x), x)
