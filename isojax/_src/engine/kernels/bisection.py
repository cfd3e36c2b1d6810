"""Bisection on slopes: each round tells every node which half of its bracket holds its value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.kernels import two_levels
from isojax._src.core.kernels.edge_costs import Kink
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, for_loop, while_loop
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import blocks

# Cuts at pooled values usually end far sooner than halving does, but nothing guarantees it. After
# this many, plain halving takes over, which bounds the worst case.
_GUIDED_CUTS = 32


class _Brackets(NamedTuple):
    """For each node, the range of floats that still holds its value, by `floats.to_ordinal`.

    The ranges at the two ends of an edge are always equal or disjoint.
    """

    low: Array
    high: Array

    @property
    def middle(self) -> Array:
        return floats.ordinal_midpoint(self.low, self.high)

    @property
    def halvings(self) -> Array:
        """The number of halvings that the widest range needs, even if its width overflows."""
        return as_int(jnp.iinfo(self.low.dtype).bits - lax.clz(self.high - self.low).min())

    def divided(self, position: Array, is_above: Array) -> "_Brackets":
        """The part of each range above `position`, or else the part up to it."""
        return _Brackets(
            jnp.where(is_above, position + 1, self.low), jnp.where(is_above, self.high, position)
        )


class _Pulls(NamedTuple):
    """Whether each node's bounds force it above a threshold or allow it there; and its slope."""

    must_be_above: Array
    may_be_above: Array
    cost: Array

    @property
    def walled(self) -> Array:
        """The slope, or a huge one for a node whose bounds force it to one side."""
        wall = floats.ceiling(self.cost.dtype)
        return jnp.where(self.must_be_above, -wall, jnp.where(self.may_be_above, self.cost, wall))


def _pooled_value(
    graph: Graph,
    kink: Kink | None,
    pulls: Callable[[_Brackets, Array], _Pulls],
    brackets: _Brackets,
    rounds: Array,
) -> Array:
    """A threshold for each block of equal brackets: the value at which its slopes sum to zero.

    That value is found by `rounds` halvings, so with no rounds it is the middle of the bracket. A
    cut there either splits the block or confirms its value, and so does the work of many halvings.
    That pays where cuts are made on the host, as a cut then costs far more than a halving.
    """
    label = blocks(graph, brackets.low)
    from_outside = 0 if kink is None else kink.pull(graph, brackets.low)

    def halve(_: Array, trial: _Brackets) -> _Brackets:
        # A node whose bounds force it to one side takes the whole block with it.
        cost = pulls(trial, trial.middle).walled + from_outside
        is_above = jax.ops.segment_sum(cost, label, graph.size)[label] < 0
        return trial.divided(trial.middle, is_above & (trial.low < trial.high))

    found = for_loop(0, rounds, halve, brackets).middle
    return jnp.maximum(jnp.minimum(found, brackets.high - 1), brackets.low)


def rising_to_targets(slopes: Array, x: Array, y: Array, weights: Array) -> Array:
    """Weighted slopes that stay negative below each target, even where they have underflowed.

    Bisection would take a slope of zero for a flat stretch, and end just below a target of zero.
    """
    slightest = -jnp.finfo(slopes.dtype).tiny
    return jnp.where((x < y) & (weights > 0), jnp.minimum(slopes, slightest), slopes)


def bisect(
    graph: Graph,
    slope: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    *,
    kink: Kink | None = None,
) -> tuple[Array, Array]:
    """The least ordered minimizer of a sum of convex functions, and the number of rounds.

    The nodes whose values exceed a threshold are the least upper set of least total slope there.
    Halving the range of all floats, not of their values, ends in 64 rounds at any scale. Where
    the host makes the cuts, the first thresholds are the groups' pooled values, and fewer do.

    Args:
      graph: The order.
      slope: The derivative of each node's function at `value + shift`, given the two apart. The
        shift is half the way to the next float, so that the answer is the nearest one.
      low: A lower bound: one for all nodes, or one for each that respects the order.
      high: An upper bound, likewise.
      kink: A cost on the edges. It is the same at every threshold, so bisection is still exact.
    """

    def pulls(brackets: _Brackets, position: Array) -> _Pulls:
        threshold = floats.from_ordinal(position)
        must_be_above = threshold < low
        may_be_above = (threshold < high) & (brackets.low < brackets.high)
        spacing = floats.from_ordinal(position + 1) - threshold
        # Halfway from the last negative float to zero, a residual would be flushed to zero.
        shift = jnp.where(spacing > jnp.finfo(spacing.dtype).tiny, spacing / 2, 0)
        cost = jnp.where(may_be_above & ~must_be_above, slope(threshold, shift), 0)
        return _Pulls(must_be_above, may_be_above, cost)

    def cut(brackets: _Brackets, position: Array) -> _Brackets:
        own = pulls(brackets, position)
        # Under the order alone, a node that is forced to one side changes nothing for the others.
        cost = own.cost if kink is None else own.walled
        is_chosen = two_levels.upper_set(graph, cost, brackets.low, kink)
        return brackets.divided(position, own.must_be_above | (own.may_be_above & is_chosen))

    whole = _Brackets(floats.to_ordinal(low.min()), floats.to_ordinal(high.max()))
    rounds, whole = whole.halvings, _Brackets(*(jnp.full(graph.size, end) for end in whole))
    if not two_levels.needs_cuts(graph, kink):
        halved = for_loop(0, rounds, lambda _, state: cut(state, state.middle), whole)
        return floats.from_ordinal(halved.low), rounds

    def guided(state: tuple[_Brackets, Array]) -> tuple[_Brackets, Array]:
        brackets, count = state
        trials = jnp.where(count < _GUIDED_CUTS, brackets.halvings, 0)
        return cut(brackets, _pooled_value(graph, kink, pulls, brackets, trials)), count + 1

    done, count = while_loop(lambda state: jnp.less(*state[0]).any(), guided, (whole, jnp.int32(0)))
    return floats.from_ordinal(done.low), count
