"""Narrows windows on a chain by the least cost of passing through each level."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import smooth_dp as _forest
from isojax._src.levels.ragged_table import Penalty, Rows
from isojax._src.numerics.loops import for_loop, get, running, scan
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph


@fused
def _within(parts: tuple[Array, Array, Array], rows: Rows, best: Array, slack: Array) -> Any:
    forward, backward, own = parts

    def node(_: None, i: Array) -> tuple[None, tuple[Array, Array]]:
        row, level = rows.of(i), get(best, i)

        def marginal(p: Array) -> Array:
            cell = row.offset + p
            return get(forward, cell) + (get(backward, cell) - get(own, cell))

        def widen(p: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            keep = ~(marginal(p) > marginal(level) + slack)
            return jnp.where(keep, jnp.minimum(ends[0], p), ends[0]), jnp.where(keep, p, ends[1])

        return None, for_loop(row.first, row.last + 1, widen, (level, level))

    return scan(node, None, jnp.arange(len(best), dtype=jnp.int32))[1]


def backward_costs(rows: Rows, lowered: Array, width: int, penalty: Penalty) -> Array:
    """For each node and level, the least cost of that node and those above it."""
    nodes = jnp.arange(len(rows.first), dtype=jnp.int32)
    reverse = Graph("forest", len(nodes), parent=jnp.maximum(nodes - 1, 0), visit=nodes[::-1])
    return _forest.choose_levels(reverse, rows, lowered, width, penalty)[1]


def narrow(parts: tuple[Array, Array, Array], rows: Rows, best: Array, slack: Array) -> Rows:
    """Drops the end cells through which every path costs over `slack` more than the best one.

    Args:
      parts: The least costs up to and from each level, and the level's own cost.
      rows: The windows. Their indices must be comparable all along the chain.
      best: The levels of the best path.
      slack: At least the gap between the bounds.
    """
    first, last = _within(parts, rows, best, slack)
    # An optimum inside a cell makes one of its ends cheap, not both.
    first = running(jnp.maximum, jnp.maximum(first - 1, rows.first))
    last = running(jnp.minimum, jnp.minimum(last + 1, rows.last), reverse=True)
    return Rows(first, last, rows.offset)
