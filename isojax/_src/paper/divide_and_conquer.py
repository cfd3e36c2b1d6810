"""Least-squares isotonic regression by a sequence of minimum cuts: the paper's section 4.4.

For any threshold t, the nodes whose projection lies above t are the upper set of the order that
minimizes the weighted sum of t - y. Finding that set is one minimum cut. The algorithm takes the
weighted mean of y as t. If the cut splits the nodes, each side is a smaller problem of the same
kind. If it does not, the projection is that mean throughout.

All the groups of nodes are split at once, by one cut in each round. `project_entries`, at the end,
is the way in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Bool, Float, Int

from isojax._src.core.kernels import blocks, two_levels
from isojax._src.core.kernels.pav import pav
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.numerics.transforms import sequential
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import components

Vector = Float[Array, " n"]
Labels = Int[Array, " n"]
# At the mean itself, the rounding of a heavy node's cost could hide a light node's. So a group is
# first cut just above its mean, and then just below, before it counts as one block.
_CUTS_PER_GROUP = 2


class _Groups(NamedTuple):
    """Groups of nodes, each of which is projected apart. Every field has a value for each node.

    Attributes:
      group: The node's group, named by the number of nodes in lower groups.
      low: The threshold at which an earlier cut bounded the group from below.
      high: The threshold at which an earlier cut bounded it from above.
      x: The group's mean.
      cuts_left: How many more cuts must fail to split the group before it counts as one block.
    """

    group: Labels
    low: Vector
    high: Vector
    x: Vector
    cuts_left: Int[Array, " n"]


def _group_total(values: Array, group: Labels) -> Array:
    """For each node, the sum of the values in its group."""
    return jax.ops.segment_sum(values, group, len(group))[group]


def _split(graph: Graph, y: Vector, weights: Vector, old: _Groups) -> _Groups:
    """One round, which cuts every group at its mean.

    In exact arithmetic, `mean` and `threshold` are both the group's weighted mean t, and `cost` is
    the weights times t - y. The first two paragraphs compute those so that rounding does no harm.
    """
    group = old.group
    # The mean is a first estimate, plus the mean of the residuals from that estimate. The residuals
    # are shrunk by a power of two, which is 1 unless their sums could overflow.
    shrink = floats.headroom_for_sums(jnp.abs(y).max())
    # This is each node's fraction of its group's weight.
    fraction, _ = blocks.weight_fractions(weights, group, graph.size)
    estimate = _group_total(fraction * y, group)
    residual = y * shrink - estimate * shrink
    correction = _group_total(fraction * residual, group)
    # Clipping to the earlier thresholds keeps the order exact, however the means are rounded.
    mean = jnp.clip(estimate + correction / shrink, old.low, old.high)

    rounding = _group_total(fraction * (4 * jnp.finfo(y.dtype).eps * jnp.abs(residual)), group)
    offset = correction + jnp.where(old.cuts_left == _CUTS_PER_GROUP, rounding, -rounding)
    threshold = jnp.clip(estimate + offset / shrink, old.low, old.high)
    cost = jnp.where(old.cuts_left > 0, weights * (offset - residual), 0)

    # The cut gives the smallest upper set of least total cost, and ignores edges between groups.
    is_above: Bool[Array, " n"] = two_levels.upper_set(graph, cost, group)

    has_lower_side = _group_total(jnp.where(is_above, 0, weights), group) > 0
    has_upper_side = _group_total(jnp.where(is_above, weights, 0), group) > 0
    is_split = has_lower_side & has_upper_side
    rises, stays = is_split & is_above, is_split & ~is_above
    number_below = _group_total((~rises).astype(jnp.int32), group)
    return _Groups(
        group=jnp.where(rises, group + number_below, group),
        low=jnp.where(rises, threshold, old.low),
        high=jnp.where(stays, threshold, old.high),
        x=mean,
        cuts_left=jnp.where(is_split, _CUTS_PER_GROUP, jnp.maximum(old.cuts_left - 1, 0)),
    )


def _blocks_of(graph: Graph, y: Vector, weights: Vector, groups: _Groups) -> Labels:
    """Labels the sets of nodes that move together when `y` changes, which a derivative needs.

    Equal values alone do not make such a block. Its nodes must be connected, and the projection
    must have moved some of them.
    """
    size, group = graph.size, groups.group
    upper, lower = graph.edges()
    is_moved = jnp.where(weights > 0, groups.x != y, False)
    is_pooled = jax.ops.segment_max(is_moved, group, size)[group]
    labels = components(graph, (group[upper] == group[lower]) & is_pooled[upper])
    # A block of no weight follows a block in its group that has some.
    has_weight = _group_total(weights, labels) > 0
    leader = jax.ops.segment_min(jnp.where(has_weight, labels, size - 1), group, size)
    return jnp.where(has_weight, labels, leader[group])


def divide_and_conquer(
    graph: Graph, y: Vector, weights: Vector, group: Labels
) -> tuple[Vector, Labels]:
    """Splits the given groups until none splits. Gives the projection and its blocks' labels."""
    infinity = jnp.full_like(y, jnp.inf)
    cuts_left = jnp.full(graph.size, _CUTS_PER_GROUP, jnp.int8)
    groups = while_loop(
        lambda groups: (groups.cuts_left > 0).any(),
        lambda groups: _split(graph, y, weights, groups),
        _Groups(group, -infinity, infinity, y, cuts_left),
    )
    return groups.x, _blocks_of(graph, y, weights, groups)


@sequential
def _project_nodes(graph: Graph, y: Vector, weights: Vector | None) -> tuple[Vector, Labels]:
    """Nodes that form one chain need no cuts, as pooling adjacent violators takes linear time.

    The entries of ρ are no such chain even if E is one, unless k is 2.
    """
    given = jnp.ones_like(y) if weights is None else weights
    if graph.kind != "chain":
        return divide_and_conquer(graph, y, given, jnp.zeros(graph.size, jnp.int32))
    x, labels = pav(y, weights, None)
    if y.dtype == jnp.float32:
        x = blocks.correct_chain(x, labels, None, y, given)
    return x, labels


@jax.custom_jvp
def _project(
    graph: Graph,
    owner: Int[Array, " entries"] | None,
    y: Float[Array, " entries"],
    weights: Float[Array, " entries"] | None,
) -> tuple[Vector, Labels]:
    if owner is not None:
        # Tied entries act as one, with their weighted mean and their total weight.
        weights = jnp.ones_like(y) if weights is None else weights
        y, weights = blocks.means(y, weights, owner, graph.size)
    return _project_nodes(graph, y, weights)


def _project_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """While the blocks stay as they are, the projection is the mean of each block."""
    _, owner, y, weights = primals
    x, labels = _project(*primals)
    change = blocks.change_of_means(x, labels, owner, (y, weights), tangents[2:])
    return (x, labels), (change, zero_from_primal(labels))


_project.defjvp(_project_jvp, symbolic_zeros=True)


def project_entries(
    graph: Graph,
    owner: Int[Array, " entries"] | None,
    y: Float[Array, " entries"],
    weights: Float[Array, " entries"] | None,
) -> tuple[Vector, Labels]:
    """The ordered values of the nodes that are nearest to `y`, and the label of each node's block.

    Args:
      graph: The order among the nodes.
      owner: The node of each entry of `y`, or None if entry i belongs to node i.
      y: The values to project.
      weights: The weight of each entry's squared error, or None for equal weights.
    """
    if weights is not None:
        # A power of two brings the weights near 1, so that their sums cannot overflow.
        weights = weights * floats.inverse_unit(weights.max())
    return _project(graph, owner, y, weights)
