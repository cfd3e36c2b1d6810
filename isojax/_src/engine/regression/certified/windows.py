"""The windows of levels that hold an optimum.

Nodes whose windows overlap along edges form a component. A component has one sorted run of the
table, so its nodes agree on the levels between their ends, as the proof needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import fused, get, indices, put_tile, running, scan, while_loop
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import components
from isojax._src.engine.kernels.ragged_table import TILE
from isojax._src.engine.regression.certified.budget import Budget
from isojax._src.engine.regression.problem import Problem

# The first levels are quantiles of `y`, so that far outliers cost one cell on each side.
FIRST_CELLS = 8


class Windows(NamedTuple):
    """The levels of a round, and the window of each node among them.

    Attributes:
      table: The values of the levels. Each component has a sorted run of them.
      first: The lowest level that each node may take, as an index into the table.
      last: The highest level that each node may take.
      base: The start of the run of each node's component.
      begin: For each entry, the level below which its loss is constant within its window.
      end: For each entry, the level above which its loss is constant.
    """

    table: Array
    first: Array
    last: Array
    base: Array
    begin: Array
    end: Array


def quantiles(problem: Problem, parts: int) -> Array:
    """The values within the bounds that cut the targets of positive weight into equal parts."""
    # Integers sort faster than floats.
    ranked = jnp.sort(floats.to_ordinal(jnp.where(problem.weights > 0, problem.y, jnp.inf)))
    ranks = indices(parts)[1:] * (problem.weights > 0).sum(dtype=jnp.int32) // parts
    return jnp.clip(floats.from_ordinal(ranked[ranks]), problem.low, problem.high)


def first_levels(problem: Problem, budget: Budget) -> Array:
    """The levels of the first round, but for the two bounds."""
    # A round on a forest is cheap, and one of only `FIRST_CELLS` cells seldom narrows anything. So
    # a forest starts with twice as many, if the budget allows. Windows that narrow sooner keep the
    # later rounds small.
    capacity = min(budget.table, budget.cells // 2)
    is_ample = problem.graph.is_forest and capacity >= 2 * FIRST_CELLS * len(problem.y)
    return quantiles(problem, FIRST_CELLS * (2 if is_ample else 1))


def _is_idle(problem: Problem) -> Array:
    """The nodes, such as padding, that can rest on the upper bound at no cost to any other."""
    graph, mass = problem.graph, problem.by_node(problem.weights)
    if graph.is_total:
        is_joined = jnp.pad(problem.penalty.acts(graph), (1, 0))
        return ~running(jnp.logical_or, (mass > 0) | is_joined, reverse=True)
    label = components(graph, problem.coupled())
    return jax.ops.segment_sum(mass, label, graph.size)[label] == 0


def initial(problem: Problem, inner: Array, budget: Budget, is_dense: bool) -> Windows:
    """The first windows. Each has all the levels, unless no weight bears on its node.

    `is_dense` says whether even an entry of no weight has slopes, from the penalty.
    """
    inner, cells = jnp.clip(inner, problem.low, problem.high), len(inner) + 1
    levels = jnp.concatenate([problem.low[None], inner, problem.high[None]])
    table = put_tile(jnp.zeros(budget.table + TILE, levels.dtype), 0, levels)
    zeros = jnp.zeros(problem.graph.size, jnp.int32)
    first, last = zeros, zeros + cells
    if problem.penalty.is_present and not problem.has_walls:
        first = jnp.where(_is_idle(problem), cells, first)
    begin, end = problem.at(first), problem.at(last)
    if not is_dense:
        end = jnp.where(problem.weights > 0, end, begin)
    return Windows(table, first, last, zeros, begin, end)


@fused
def _near_targets(
    table: Array, begin: Array, end: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Each entry's range of levels, trimmed to those around the values from `low` to `high`."""

    def count_below(ends: tuple[Array, Array], value: Array, strictly: bool) -> Array:
        """The first of these levels that is not below the value, or that is above it."""

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            start, stop = ends
            middle = (start + stop) >> 1
            is_below = get(table, middle) < value if strictly else get(table, middle) <= value
            return jnp.where(is_below, middle + 1, start), jnp.where(is_below, stop, middle)

        return while_loop(lambda ends: jnp.less(*ends), halve, ends)[0]

    def trim(_: None, entry: tuple[Array, ...]) -> tuple[None, tuple[Array, Array]]:
        begin, end, low, high = entry
        inside = count_below((begin, end + 1), low, True)
        beyond = count_below((inside, end + 1), high, False)
        # One flat cell stays on each side, as the levels next to the varying cells are lowered too.
        first, last = jnp.maximum(inside - 2, begin), jnp.minimum(beyond + 1, end)
        return None, (first, jnp.where((inside > end) | (beyond == begin), first, last))

    return scan(trim, None, (begin, end, low, high))[1]


def varying_range(problem: Problem) -> tuple[Array, Array] | None:
    """The values outside which each entry's loss is flat; or None if no cell can be skipped."""
    radius = problem.loss.rejection_radius(problem.y.dtype)
    if radius is None and problem.box is None:
        return None
    radius = jnp.inf if radius is None else radius
    varying = problem.y - radius, problem.y + radius
    if problem.box is None:
        return varying
    low, high = map(problem.at, problem.box)
    return jnp.clip(varying[0], low, high), jnp.clip(varying[1], low, high)


def without_flat_cells(windows: Windows, varying: tuple[Array, Array] | None) -> Windows:
    """Leaves each entry only the cells in which its loss varies, given the `varying_range`."""
    if varying is None:
        return windows
    begin, end = _near_targets(windows.table, windows.begin, windows.end, *varying)
    return windows._replace(begin=begin, end=end)


def overlapping(graph: Graph, first: Array, last: Array) -> Array:
    """Labels the components of nodes whose windows overlap along edges.

    A window of one level overlaps any that has that level inside it.
    """
    (upper_first, lower_first), (upper_last, lower_last) = map(graph.at_edges, (first, last))
    overlaps = (upper_first < lower_last) & (lower_first < upper_last)
    return components(graph, overlaps)
