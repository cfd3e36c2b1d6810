"""Bisection on slopes: each round tells every node which half of its bracket holds its value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels import two_levels
from isojax._src.numerics import floats
from isojax._src.numerics.loops import for_loop
from isojax._src.orders.order import Graph


class _Brackets(NamedTuple):
    """Ranges of positions. Any two are equal or disjoint."""

    low: Array
    high: Array


def bisect(
    graph: Graph,
    slope: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    candidates: Array | None = None,
) -> tuple[Array, Array]:
    """The least ordered minimizer of a sum of convex functions, and the number of rounds.

    The nodes whose values exceed a threshold are the least upper set of least total slope there.
    Halving the range of all floats, not of their values, ends in 64 rounds at any scale.

    Args:
      graph: The order.
      slope: The derivative of each node's function at `value + shift`, given the two apart. The
        shift is half the way to the next float, so that the answer is the nearest one.
      low: A lower bound: one for all nodes, or one for each that respects the order.
      high: An upper bound, likewise.
      candidates: Sorted values among which the answer is known to lie. By default, all floats.
    """
    value_at: Callable[[Array], Array]
    if candidates is None:
        value_at, ends = (
            floats.from_ordinal,
            floats.to_ordinal(jnp.stack([low.min(), high.max()])),
        )
    else:
        value_at, ends = candidates.__getitem__, jnp.array([0, len(candidates) - 1], jnp.int32)

    def halve(_: Array, state: _Brackets) -> _Brackets:
        middle = floats.ordinal_midpoint(state.low, state.high)
        threshold = value_at(middle)
        must_rise = threshold < low
        may_rise = (threshold < high) & (state.low < state.high)
        shift = (floats.from_ordinal(floats.to_ordinal(threshold) + 1) - threshold) / 2
        cost = jnp.where(may_rise & ~must_rise, slope(threshold, shift), 0)
        rises = must_rise | (may_rise & two_levels.upper_set(graph, cost, state.low))
        return _Brackets(
            jnp.where(rises, middle + 1, state.low),
            jnp.where(rises, state.high, middle),
        )

    # The difference may overflow into the sign bit, which then counts as a digit.
    rounds = (jnp.iinfo(ends.dtype).bits - lax.clz(ends[1] - ends[0])).astype(jnp.int32)
    whole = _Brackets(jnp.full(graph.size, ends[0]), jnp.full(graph.size, ends[1]))
    return value_at(for_loop(0, rounds, halve, whole).low), rounds
