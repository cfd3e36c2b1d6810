"""The values of a fit that its objective does not determine."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.interface.solution import rounding
from isojax._src.numerics.loops import as_int
from isojax._src.numerics.transforms import stage
from isojax._src.orders.traversal import components
from isojax._src.projection.free_nodes import filled, following
from isojax._src.regression.problem import Problem


def may_arise(problem: Problem, has_weights: bool, on_grid: bool) -> bool:
    """Whether a fit can have free values. They need a zero weight, or a loss that levels off."""
    loss = problem.loss
    if loss.convex:
        # A fit that has no derivative keeps the least optimum. In one that has, a free node must
        # share a block with the value that it follows.
        return has_weights and loss.is_smooth and not on_grid
    # Nothing is known of a user's loss, not even that it is finite.
    return has_weights or loss.rejection_radius(problem.y.dtype) is not None or not loss.is_finite


def _is_determined(problem: Problem, x: Array) -> Array:
    """The nodes with an entry that has weight, and whose loss is not yet at its greatest."""
    held = problem.by_node(
        as_int((problem.weights > 0) & ~problem.loss.rejects(problem.at(x), problem.y))
    )
    if problem.smoothness is None:
        return held > 0
    # The penalty determines all that is connected to a determined node.
    label = components(problem.graph)
    return (
        jnp.where(problem.smoothness > 0, jax.ops.segment_max(held, label, len(x))[label], held) > 0
    )


@stage("on_grid")
def settle(problem: Problem, x: Array, on_grid: bool = False) -> Array:
    """Gives the free nodes the values of `free_nodes.filled`, unless that makes the fit worse."""
    determined = _is_determined(problem, x)
    settled = filled(problem.graph, x, determined, problem.box)
    moves = determined.any() & ~jnp.isnan(x).any()
    if problem.box is not None and not on_grid:
        # Bounds can put every target out of reach. The fit then rests on the greatest of them.
        ends = jnp.concatenate(problem.box)
        resting = jnp.clip(jnp.where(jnp.isfinite(ends), ends, -jnp.inf).max(), *problem.box)
        settled = jnp.where(moves, settled, resting)
        moves = jnp.isfinite(settled).all() & ~jnp.isnan(x).any()
    if not problem.loss.is_finite or (problem.smoothness is not None and problem.box is not None):
        # A user's loss may only seem to reject a point. And with a penalty, bounds can determine
        # the values of nodes that have no weight.
        value = problem.objective(x)
        moves &= problem.objective(settled) <= value + rounding(value) / 4
    return jnp.where(moves, settled, x)


def with_derivatives(problem: Problem, x: Array) -> Array:
    """The settled `x`, in which each free value has the derivative of the value that it copied."""
    fixed, at = lax.stop_gradient((problem, x))
    return following(fixed.graph, x, _is_determined(fixed, at) | fixed.resting(at)[0])
