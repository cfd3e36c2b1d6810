"""The values of a non-convex fit that its objective does not determine."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import two_levels as _upper_set
from isojax._src.losses import base as _losses
from isojax._src.orders.order import at_entries, node_sum
from isojax._src.projection.cone import envelope
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Problem


def _is_determined(problem: Problem, x: Array) -> Array:
    """The nodes with an entry that has weight, and whose loss is not yet at its greatest."""
    loss, y = problem.loss, problem.y
    at = at_entries(x, problem.owner)
    if isinstance(loss, _losses.Builtin):
        accepted = jnp.abs(at - y) < loss.rejection_radius(y.dtype)
    else:
        # A user's loss rejects a point if it is the same twice as far away, and less at the target.
        own, *others = (_problem.loss_at(loss, v, y) for v in (at, 2 * at - y, y))
        accepted = (own != others[0]) | (own <= others[1])
    held = ((problem.weights > 0) & accepted).astype(jnp.int32)
    held = node_sum(held, problem.owner, len(x))
    if problem.smoothness is None:
        return held > 0
    # The penalty determines all that is connected to a determined node.
    label = _upper_set.components(problem.graph, jnp.ones(problem.graph.num_edges, bool))
    return (
        jnp.where(problem.smoothness > 0, jax.ops.segment_max(held, label, len(x))[label], held) > 0
    )


def settle(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Gives each free node the greatest determined value below it, or else the least above it.

    A node that is related to none takes the least determined value of all. The second result marks
    such nodes, as no edge shows which value they follow.
    """
    graph, determined = problem.graph, _is_determined(problem, x)
    raised = envelope(graph, jnp.where(determined, x, -jnp.inf), above=True)
    lowered = envelope(graph, jnp.where(raised > -jnp.inf, raised, jnp.inf))
    least, is_adrift = lowered.min(), lowered == jnp.inf
    settled = lowered
    if graph.kind != "chain":
        settled = envelope(graph, jnp.where(is_adrift, least, lowered), above=True)
    moves = determined.any() & ~jnp.isnan(x).any()
    if isinstance(problem.loss, _losses.Custom):
        value = _problem.objective(problem, x)
        moves &= _problem.objective(problem, settled) <= value + _problem.rounding(value) / 4
    return jnp.where(moves, settled, x), moves & is_adrift & (settled == least)


def following_least(x: Array, is_adrift: Array) -> Array:
    """The same values, in which those that are adrift have the derivative of the least other."""
    return jnp.where(is_adrift, x[jnp.argmin(jnp.where(is_adrift, jnp.inf, x))], x)
