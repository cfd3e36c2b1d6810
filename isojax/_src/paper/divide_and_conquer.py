"""Least-squares isotonic regression by a sequence of minimum cuts: the paper's section 4.4.

For any threshold t, the nodes whose projection lies above t are the upper set of the order that
minimizes the weighted sum of t - y. Finding that set is one minimum cut. The algorithm takes the
weighted mean of y as t. If the cut splits the nodes, each side is a smaller problem of the same
kind. If it does not, the projection is that mean throughout.

All the groups of nodes are split at once, by one cut in each round. So on a chain, where a cut is a
parallel scan, this is also the algorithm for accelerators. `project_entries`, at the end, is the
way in.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Bool, Float, Int

from isojax._src.core.kernels import blocks, scans, two_levels
from isojax._src.core.kernels.pav import pav
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.numerics.platforms import in_vector_code, vectorized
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


def _group_total(graph: Graph, values: Array, group: Labels) -> Array:
    """For each node, the sum of the values in its group."""
    if graph.kind == "chain" and in_vector_code():
        return scans.run_totals(values, group)
    return jax.ops.segment_sum(values, group, len(group))[group]


def _unit_of(y: Vector) -> Float[Array, ""]:
    """A power of two, after which no sum of residuals overflows, and no light node's underflows."""
    largest = jnp.abs(y).max()
    return jnp.maximum(floats.headroom_for_sums(largest), floats.inverse_unit(largest))


class _Cut(NamedTuple):
    """The groups after a cut, and whether each old group has weight below it and above it."""

    groups: _Groups
    has_lower_side: Bool[Array, " n"]
    has_upper_side: Bool[Array, " n"]


def _cut(graph: Graph, weights: Vector, old: _Groups, threshold: Vector, cost: Vector) -> _Cut:
    """Cuts every group at its threshold, and splits those that have weight on both sides."""
    total = functools.partial(_group_total, graph, group=old.group)
    # The cut gives the smallest upper set of least total cost, and ignores edges between groups.
    is_above: Bool[Array, " n"] = two_levels.upper_set(graph, cost, old.group)

    has_lower_side = total(jnp.where(is_above, 0, weights)) > 0
    has_upper_side = total(jnp.where(is_above, weights, 0)) > 0
    is_split = has_lower_side & has_upper_side
    rises, stays = is_split & is_above, is_split & ~is_above
    number_below = total((~is_above).astype(jnp.int32))
    new = old._replace(
        group=jnp.where(rises, old.group + number_below, old.group),
        low=jnp.where(rises, threshold, old.low),
        high=jnp.where(stays, threshold, old.high),
        cuts_left=jnp.where(is_split, _CUTS_PER_GROUP, old.cuts_left),
    )
    return _Cut(new, has_lower_side, has_upper_side)


def _split(graph: Graph, y: Vector, weights: Vector, old: _Groups) -> _Groups:
    """One round, which cuts every group at its mean.

    In exact arithmetic, `mean` and `threshold` are both the group's weighted mean t, and `cost` is
    the weights times t - y. The first two paragraphs compute those so that rounding does no harm.
    """
    total = functools.partial(_group_total, graph, group=old.group)
    # The mean is a first estimate, plus the mean of the residuals from that estimate. The residuals
    # are taken in safe units.
    unit = _unit_of(y)
    # This is each node's fraction of its group's weight.
    group_weight = total(weights)
    fraction = weights / jnp.where(group_weight > 0, group_weight, 1)
    estimate = total(fraction * y)
    residual = y * unit - estimate * unit
    correction = total(fraction * residual)
    # Clipping to the earlier thresholds keeps the order exact, however the means are rounded.
    mean = jnp.clip(estimate + correction / unit, old.low, old.high)

    rounding = total(fraction * (4 * jnp.finfo(y.dtype).eps * jnp.abs(residual)))
    offset = correction + jnp.where(old.cuts_left == _CUTS_PER_GROUP, rounding, -rounding)
    threshold = jnp.clip(estimate + offset / unit, old.low, old.high)
    cost = jnp.where(old.cuts_left > 0, weights * (offset - residual), 0)

    tried = old._replace(x=mean, cuts_left=jnp.maximum(old.cuts_left - 1, 0))
    return _cut(graph, weights, tried, threshold, cost).groups


def _halve(graph: Graph, y: Vector, weights: Vector, old: _Groups) -> _Groups:
    """A cut that leaves each open group only half of the floats between its thresholds."""
    low, high = jnp.maximum(old.low, y.min()), jnp.minimum(old.high, y.max())
    middle = floats.ordinal_midpoint(floats.to_ordinal(low), floats.to_ordinal(high))
    threshold = jnp.clip(floats.from_ordinal(middle), old.low, old.high)
    unit, is_open = _unit_of(y), old.cuts_left > 0
    cost = jnp.where(is_open, weights * (threshold * unit - y * unit), 0)
    new, has_lower_side, has_upper_side = _cut(graph, weights, old, threshold, cost)
    # A group that was not split lies wholly on one side of the threshold.
    return new._replace(
        low=jnp.where(is_open & ~has_lower_side, threshold, new.low),
        high=jnp.where(is_open & ~has_upper_side, threshold, new.high),
    )


def _blocks_of(graph: Graph, y: Vector, weights: Vector, groups: _Groups) -> Labels:
    """Labels the sets of nodes that move together when `y` changes, which a derivative needs.

    Equal values alone do not make such a block. Its nodes must be connected, and the projection
    must have moved some of them.
    """
    if graph.kind == "chain":
        unit = _unit_of(y)
        return scans.blocks_of_chain(groups.x, y * unit - groups.x * unit, weights)
    size, group = graph.size, groups.group
    upper, lower = graph.edges()
    is_moved = jnp.where(weights > 0, groups.x != y, False)
    is_pooled = jax.ops.segment_max(is_moved, group, size)[group]
    labels = components(graph, (group[upper] == group[lower]) & is_pooled[upper])
    # A block of no weight follows a block in its group that has some.
    has_weight = _group_total(graph, weights, labels) > 0
    leader = jax.ops.segment_min(jnp.where(has_weight, labels, size - 1), group, size)
    return jnp.where(has_weight, labels, leader[group])


def _is_open(groups: _Groups) -> Bool[Array, ""]:
    """Whether some group may still split."""
    return (groups.cuts_left > 0).any()


def divide_and_conquer(
    graph: Graph, y: Vector, weights: Vector, group: Labels
) -> tuple[Vector, Labels]:
    """Splits the given groups until none splits. Gives the projection and its blocks' labels."""
    infinity = jnp.full_like(y, jnp.inf)
    cuts_left = jnp.full(graph.size, _CUTS_PER_GROUP, jnp.int8)
    groups = _Groups(group, -infinity, infinity, y, cuts_left)
    split = functools.partial(_split, graph, y, weights)
    if not in_vector_code():
        groups = while_loop(_is_open, split, groups)
        return groups.x, _blocks_of(graph, y, weights, groups)

    # On data that grow exponentially, a cut at the mean takes only a few nodes off a group. So if
    # the means take long, halvings join in, which bounds the rounds by the bits of a float.
    patience = 2 * graph.size.bit_length()
    groups, _ = while_loop(
        lambda state: _is_open(state[0]) & (state[1] < patience),
        lambda state: (split(state[0]), state[1] + 1),
        (groups, jnp.int32(0)),
    )
    groups = while_loop(_is_open, lambda old: split(_halve(graph, y, weights, old)), groups)
    return groups.x, _blocks_of(graph, y, weights, groups)


def _project_nodes(graph: Graph, y: Vector, weights: Vector | None) -> tuple[Vector, Labels]:
    """On a CPU, one chain of nodes needs no cuts, as pooling adjacent violators takes linear time.

    The entries of ρ are no such chain even if E is one, unless k is 2.
    """
    given = jnp.ones_like(y) if weights is None else weights
    if graph.kind != "chain" or in_vector_code():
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
    has_vector_code = graph.has_vector_code or graph.kind == "lattice"
    return vectorized(_project_nodes, when=has_vector_code)(graph, y, weights)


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
