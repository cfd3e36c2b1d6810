"""The values of a non-convex fit that its objective does not determine."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.interface.solution import rounding
from isojax._src.numerics.loops import as_int
from isojax._src.numerics.xla_hints import where
from isojax._src.orders.traversal import components, envelope
from isojax._src.regression.problem import Problem


def may_arise(problem: Problem, has_weights: bool) -> bool:
    """Whether there can be any. They need a weight of zero, or a loss that levels off."""
    loss = problem.loss
    # Nothing is known of a user's loss, not even that it is finite.
    may_level_off = loss.rejection_radius(problem.y.dtype) is not None or not loss.is_finite
    return not loss.convex and (has_weights or may_level_off)


def _is_determined(problem: Problem, x: Array) -> Array:
    """The nodes with an entry that has weight, and whose loss is not yet at its greatest."""
    held = problem.by_node(
        as_int((problem.weights > 0) & ~problem.loss.rejects(problem.at(x), problem.y))
    )
    if problem.smoothness is None:
        return held > 0
    # The penalty determines all that is connected to a determined node.
    label = components(problem.graph)
    return where(problem.smoothness > 0, jax.ops.segment_max(held, label, len(x))[label], held) > 0


def settle(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Gives each free node the greatest determined value below it, or else the least above it.

    A node that is related to none takes the least determined value of all. The second result marks
    such nodes, as no edge shows which value they follow.
    """
    graph, determined = problem.graph, _is_determined(problem, x)
    raised = envelope(graph, where(determined, x, -jnp.inf), above=True)
    lowered = envelope(graph, where(raised > -jnp.inf, raised, jnp.inf))
    least, is_adrift = lowered.min(), lowered == jnp.inf
    settled = lowered
    if graph.kind != "chain":
        settled = envelope(graph, where(is_adrift, least, lowered), above=True)
    settled = settled if problem.box is None else jnp.clip(settled, *problem.box)
    moves = determined.any() & ~jnp.isnan(x).any()
    if not problem.loss.is_finite or (problem.smoothness is not None and problem.box is not None):
        # A user's loss may only seem to reject a point, and bounds can bend a smooth component.
        value = problem.objective(x)
        moves &= problem.objective(settled) <= value + rounding(value) / 4
    return where(moves, settled, x), moves & is_adrift & (settled == least)


def following_least(x: Array, is_adrift: Array) -> Array:
    """The same values, in which those that are adrift have the derivative of the least other."""
    return where(is_adrift, x[jnp.argmin(where(is_adrift, jnp.inf, x))], x)
