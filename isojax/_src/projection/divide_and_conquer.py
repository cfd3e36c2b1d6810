"""The projection onto any order, by the divide and conquer of the paper's section 4.4.

The nodes whose projection lies above a group's mean are the upper set of least total residual,
which is one minimum cut. Each side of the cut is then a smaller problem of the same kind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import two_levels
from isojax._src.numerics.loops import while_loop
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import components


def shares(weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Each entry's share of the weight of its label, and those totals."""
    total = jax.ops.segment_sum(weights, labels, count)
    return weights / jnp.where(total > 0, total, 1)[labels], total


class _Split(NamedTuple):
    """Groups of nodes, each of which is projected apart from the others.

    Attributes:
      group: Each node's group, named by the position at which it starts in the sorted fit.
      low: The threshold at which an earlier cut bounded the group from below.
      high: The same from above.
      x: The group's mean.
      tries: How many more cuts must fail to split the group before it counts as one block.
    """

    group: Array
    low: Array
    high: Array
    x: Array
    tries: Array


def divide_and_conquer(graph: Graph, y: Array, weights: Array, group: Array) -> tuple[Array, Array]:
    """Splits every group at its mean, by a minimum cut, until none splits.

    Each of the first groups is projected apart. Returns the fit and the labels of its blocks.
    """
    size = graph.size
    # Sums of up to 2³⁰ residuals must not overflow.
    shrink = jnp.where(jnp.abs(y).max() > jnp.finfo(y.dtype).max * 2.0**-34, 2.0**-34, 1).astype(
        y.dtype
    )

    def split(state: _Split) -> _Split:
        group, active = state.group, state.tries > 0
        share, _ = shares(weights, group, size)
        rough = jax.ops.segment_sum(share * y, group, size)[group]
        residual = y * shrink - rough * shrink
        error, noise = (
            jax.ops.segment_sum(share * part, group, size)[group]
            for part in (residual, 4 * jnp.finfo(y.dtype).eps * jnp.abs(residual))
        )
        # Clipping to the earlier thresholds keeps the order exact, however the means are rounded.
        x = jnp.clip(rough + error / shrink, state.low, state.high)
        # At the mean itself, the rounding of a heavy node's cost could hide a light one's. So one
        # cut is just above the mean, and one just below.
        threshold = error + jnp.where(state.tries == 2, noise, -noise)
        is_above = two_levels.upper_set(
            graph, jnp.where(active, weights * (threshold - residual), 0), group
        )
        staying, rising = (
            jax.ops.segment_sum(jnp.where(side, weights, 0), group, size)
            for side in (~is_above, is_above)
        )
        splits = ((staying > 0) & (rising > 0))[group]
        is_above &= splits
        below = jax.ops.segment_sum((~is_above).astype(jnp.int32), group, size)[group]
        border = jnp.clip(rough + threshold / shrink, state.low, state.high)
        low = jnp.where(is_above, border, state.low)
        high = jnp.where(splits & ~is_above, border, state.high)
        tries = jnp.where(splits, 2, jnp.maximum(state.tries - 1, 0))
        return _Split(jnp.where(is_above, group + below, group), low, high, x, tries)

    infinity = jnp.full_like(y, jnp.inf)
    whole = _Split(group, -infinity, infinity, y, jnp.full(size, 2, jnp.int8))
    group, _, _, x, _ = while_loop(lambda state: (state.tries > 0).any(), split, whole)

    # For the derivative, equal values alone do not make a block. Its nodes must be connected, and
    # the projection must have moved some of them.
    upper, lower = graph.edges()
    moved = jax.ops.segment_max(jnp.where(weights > 0, x != y, False), group, size)[group]
    labels = components(graph, (group[upper] == group[lower]) & moved[upper])
    # A block of no weight follows one in its group that has some.
    weighted = jax.ops.segment_sum(weights, labels, size)[labels] > 0
    leader = jax.ops.segment_min(jnp.where(weighted, labels, size - 1), group, size)
    return x, jnp.where(weighted, labels, leader[group])
