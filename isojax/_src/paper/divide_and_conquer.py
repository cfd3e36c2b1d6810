"""The projection onto any order, by the divide and conquer of the paper's section 4.4.

The nodes whose projection lies above a group's mean are the upper set of least total residual,
which is one minimum cut. Each side of the cut is then a smaller problem of the same kind. A chain
takes `pav` instead.

The projection is constant on blocks, and each block has the weighted mean of its entries. Holding
the blocks fixed gives the derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from isojax._src.core.kernels import two_levels
from isojax._src.core.kernels.blocks import correct_chain, means, shares
from isojax._src.core.kernels.pav import pav
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.numerics.transforms import sequential
from isojax._src.core.orders.order import Graph, at_entries
from isojax._src.core.orders.traversal import components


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
    shrink = floats.room_for_sums(jnp.abs(y).max())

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
        cost = jnp.where(active, weights * (threshold - residual), 0)
        is_above = two_levels.upper_set(graph, cost, group)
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


@sequential
def _solve(graph: Graph, y: Array, weights: Array | None) -> tuple[Array, Array]:
    if graph.kind != "chain":
        weights = jnp.ones_like(y) if weights is None else weights
        return divide_and_conquer(graph, y, weights, jnp.zeros(graph.size, jnp.int32))
    x, labels = pav(y, weights, None)
    if y.dtype == jnp.float32:
        x = correct_chain(x, labels, None, y, jnp.ones_like(y) if weights is None else weights)
    return x, labels


@jax.custom_jvp
def _project_blocks(
    graph: Graph, owner: Array | None, y: Array, weights: Array | None
) -> tuple[Array, Array]:
    if owner is None:
        return _solve(graph, y, weights)
    weights = jnp.ones_like(y) if weights is None else weights
    return _solve(graph, *means(y, weights, owner, graph.size))


def _project_blocks_jvp(primals: Any, tangents: Any) -> Any:
    """Each block is the weighted mean of its entries."""
    graph, owner, y, weights = primals
    _, _, y_dot, weights_dot = tangents
    x, labels = _project_blocks(*primals)
    block = at_entries(labels, owner)
    pull = jnp.zeros_like(y) if isinstance(y_dot, SymbolicZero) else y_dot
    # These ones and zeros are computed from the labels, so that XLA can put them in memory that the
    # solver has used already. Touching fresh memory is slow.
    mass = (block >= 0).astype(jnp.int32) if weights is None else weights
    total = (labels < 0).astype(mass.dtype).at[block].add(mass)
    total = jnp.where(total > 0, total, 1).astype(y.dtype)
    if weights is None:
        x_dot = jax.ops.segment_sum(pull, block, graph.size) / total
    else:
        # The shares come first, as a change over the weight of a very light block could overflow.
        pull *= floats.ratio(weights, total[block])
        if not isinstance(weights_dot, SymbolicZero):
            pull += weights_dot * (y - at_entries(x, owner)) / total[block]
        x_dot = jax.ops.segment_sum(pull, block, graph.size)
    return (x, labels), (x_dot[labels], zero_from_primal(labels))


_project_blocks.defjvp(_project_blocks_jvp, symbolic_zeros=True)


def project_entries(
    graph: Graph, owner: Array | None, y: Array, weights: Array | None
) -> tuple[Array, Array]:
    """The projection of arranged entries: each node's value, and the label of its block."""
    if weights is not None:
        weights = weights * floats.inverse_unit(weights.max())
    return _project_blocks(graph, owner, y, weights)
