"""The values of a fit that its objective does not determine."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.solution import rounding
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, only_if
from isojax._src.core.numerics.transforms import stage
from isojax._src.core.orders.traversal import components, envelope
from isojax._src.engine.kernels.bisection import bisect
from isojax._src.engine.projection.free_nodes import filled, following
from isojax._src.engine.regression.problem import Problem


def _is_determined(problem: Problem, x: Array) -> Array:
    """The nodes with an entry that has weight, and whose loss is not yet at its greatest."""
    is_followed = (problem.weights > 0) & ~problem.loss.rejects(problem.at(x), problem.y)
    held = problem.by_node(as_int(is_followed))
    if problem.penalty.curvature is None:
        return held > 0
    # A quadratic penalty determines all that it connects to a determined node.
    label = components(problem.graph, problem.penalty.acts(problem.graph))
    return jax.ops.segment_max(held, label, len(x))[label] > 0


def _least_by_penalty(problem: Problem, x: Array, is_determined: Array) -> Array:
    """The least free values that minimize a penalty with a kink, among the determined values."""
    graph, weight = problem.graph, jnp.maximum(*problem.penalty.kink).max()  # type: ignore[misc]
    least, greatest = problem.range_of(x, as_int(is_determined))
    if problem.box is not None:
        least, greatest = jnp.clip(least, *problem.box), jnp.clip(greatest, *problem.box)
    low, high = (jnp.where(is_determined, x, end) for end in (least, greatest))
    low, high = envelope(graph, low, above=True), envelope(graph, high)
    kink = problem.penalty.rescaled(jnp.ones_like(weight), floats.inverse_unit(weight), 1).kink
    return bisect(graph, lambda at, _: jnp.zeros_like(at), low, high, kink=kink)[0]


@stage(static="on_grid")
def settle(problem: Problem, x: Array, on_grid: bool = False) -> Array:
    """Gives the free nodes values that follow the determined ones, unless that is worse."""
    determined = _is_determined(problem, x)
    if problem.penalty.kink is None:
        settled = filled(problem.graph, x, determined, problem.box)
    else:
        is_fixed = determined | ~determined.any()
        settled = only_if(~is_fixed.all(), lambda x: _least_by_penalty(problem, x, is_fixed), x)
    moves = determined.any() & ~jnp.isnan(x).any()
    if problem.box is not None and not on_grid:
        # Bounds can put every target out of reach. The fit then rests on the greatest of them.
        ends = jnp.concatenate(problem.box)
        resting = jnp.clip(jnp.where(jnp.isfinite(ends), ends, -jnp.inf).max(), *problem.box)
        settled = jnp.where(moves, settled, resting)
        moves = jnp.isfinite(settled).all() & ~jnp.isnan(x).any()
    if not problem.loss.is_defined or problem.penalty.is_present:
        # A user's loss may only seem to reject a point. And through a penalty, bounds and the
        # order can determine the values of nodes that have no weight.
        value = problem.objective(x)
        moves &= problem.objective(settled) <= value + rounding(value) / 4
    return jnp.where(moves, settled, x)


def with_derivatives(problem: Problem, x: Array) -> Array:
    """The settled `x`, in which each free value has the derivative of the value that it copied."""
    fixed, at = lax.stop_gradient((problem, x))
    is_held = _is_determined(fixed, at) | fixed.resting(at)[0]
    return following(fixed.graph, fixed.blocks(at), x, is_held)
