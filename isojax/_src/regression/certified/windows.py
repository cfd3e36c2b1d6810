"""The windows of levels that hold an optimum, and the memory that a search may use.

Nodes whose windows overlap along edges form a component. A component has one sorted run of the
table, so its nodes agree on the levels between their ends, as the proof needs.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import get, put_tile, scan, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import components
from isojax._src.regression.certified.quantiles import quantiles
from isojax._src.regression.problem import Problem

# The table has this many levels to spare at its end, as levels are copied a tile at a time.
TILE = 16
# The first levels are quantiles of `y`, so that far outliers cost one cell on each side.
FIRST_CELLS = 8
# Counts of cells must fit 32 bits, with room for a round that quadruples them.
MAX_BUDGET = 2**29
# The first windows, and their first split, must fit.
LEAST_CELLS_PER_POINT = 16
# Unoptimized code takes about as long for this many cells as it takes to compile optimized code.
_UNOPTIMIZED_CELLS = 2**23


class Budget(NamedTuple):
    """Static limits, in levels.

    Attributes:
      cells: Where the entries' losses vary, over all entries, in one round.
      table: In the table.
      width: In one component's run.
      work: `cells` over all rounds.
      memory: In the arrays that hold the table. If this is less than `table`, a search that needs
        more ends at once.
      stored: The same for `cells`, where their slopes are stored.
      patience: The same for `work`.
    """

    cells: int
    table: int
    width: int
    work: int
    memory: int
    stored: int
    patience: float = math.inf


def is_streamed(graph: Graph, smooth: bool) -> bool:
    """Whether slopes are used as they are made. Otherwise those of whole windows are stored."""
    return graph.is_forest and not smooth


def budget_for(graph: Graph, entries: int, smooth: bool, max_cells: int | None) -> Budget:
    """Memory takes time to touch, so a large problem gets less of it for each point."""

    def between(least: int, each: int, most: int) -> int:
        """A share for each point, or `least` in all if that is more. `most` for each is a cap."""
        return min(max(each * entries, least), most * entries, MAX_BUDGET)

    if max_cells is not None:
        cells, table = max_cells, max(max_cells // 2, 4 * TILE)
    elif is_streamed(graph, smooth):
        # Cauchy needs thousands of cells a point for one round, if the range is wide and dirty. A
        # bounded loss needs a few dozen levels around every target.
        cells, table = between(2**23, 2**14, 2**15), between(2**20, 32, max(128, 2**16 // entries))
    else:
        cells = min(between(2**23, 1024, 2**16), between(2**25, 48, 2**16))
        table = cells // 2
    # A forest has balances for a whole run on each tier, and a gigabyte for them all.
    width = min(table, 2**27 if graph.kind == "chain" else 2**25 // graph.height)
    # This many cells take as long as 300 grids of 1,000 levels. With smoothness those are slower.
    work = max((150_000 if smooth else 30_000) * entries, 2**24, 8 * (max_cells or 0))
    if is_streamed(graph, smooth):
        return Budget(cells, table, width, work, table, 0)
    return Budget(cells, table, table, work, table, cells)


def frugal(budget: Budget, entries: int, smooth: bool, is_quick: bool) -> Budget:
    """The same rules, within the memory and the work that most data need.

    Touching all the memory would slow those, and unoptimized code must not run for long.
    """
    if is_quick:
        budget = budget._replace(patience=_UNOPTIMIZED_CELLS)
    if budget.stored:
        stored = min(max(128 * entries, 2**21 if smooth else 2**18), budget.stored)
        return budget._replace(memory=min(stored // 2, budget.memory), stored=stored)
    # A small problem's memory costs less than a second compilation would.
    return budget._replace(memory=min(4 * entries, budget.memory)) if entries > 2**15 else budget


class Windows(NamedTuple):
    """Node `i` lies between `table[first[i]]` and `table[last[i]]`, in the run from `base[i]`.

    Entry `e` has a loss that is constant outside the levels from `begin[e]` to `end[e]`.
    """

    table: Any
    first: Array
    last: Array
    base: Array
    begin: Array
    end: Array


def first_levels(problem: Problem, budget: Budget) -> Array:
    """The levels of the first round, but for the bounds. The middle one is about the median."""
    # A round on a forest is cheap, so it pays to skip the coarsest, which seldom narrows anything.
    is_ample = problem.graph.is_forest and budget.table >= 2 * FIRST_CELLS * len(problem.y)
    return quantiles(problem, FIRST_CELLS * (2 if is_ample else 1))


def initial(problem: Problem, inner: Array, budget: Budget) -> Windows:
    """Every node may take any value, unless nothing could tell one from another."""
    inner, cells = jnp.clip(inner, problem.low, problem.high), len(inner) + 1
    levels = jnp.concatenate([problem.low[None], inner, problem.high[None]])
    table = put_tile(jnp.zeros(budget.memory + TILE, levels.dtype), 0, levels)
    first = jnp.zeros(problem.graph.size, jnp.int32)
    last = first + cells
    if problem.smoothness is None:
        end = jnp.where(problem.weights > 0, problem.at(last), 0)
    else:
        label = components(problem.graph)
        last = jnp.where(problem.by_label(problem.weights, label)[label] > 0, last, 0)
        end = problem.at(last)
    return Windows(table, first, last, first, problem.at(first), end)


@fused
def _near_targets(table: Array, begin: Array, end: Array, low: Array, high: Array) -> Any:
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
        # One flat cell stays on each side, as the levels next to the well are lowered too.
        first, last = jnp.maximum(inside - 2, begin), jnp.minimum(beyond + 1, end)
        return None, (first, jnp.where((inside > end) | (beyond == begin), first, last))

    return scan(trim, None, (begin, end, low, high))[1]


def varying_range(problem: Problem) -> tuple[Array, Array] | None:
    """The values outside which each entry's loss is flat, if that can be made use of."""
    radius = problem.loss.rejection_radius(problem.y.dtype)
    if problem.smoothness is not None or (radius is None and problem.box is None):
        return None
    radius = jnp.inf if radius is None else radius
    well = problem.y - radius, problem.y + radius
    if problem.box is None:
        return well
    low, high = map(problem.at, problem.box)
    return jnp.clip(well[0], low, high), jnp.clip(well[1], low, high)


def without_flat_cells(problem: Problem, windows: Windows) -> Windows:
    """Leaves each entry only the cells in which its loss varies."""
    if (well := varying_range(problem)) is None:
        return windows
    begin, end = _near_targets(windows.table, windows.begin, windows.end, *well)
    return windows._replace(begin=begin, end=end)


def overlapping(graph: Graph, first: Array, last: Array) -> Array:
    """Each node's component."""
    begin, end = jnp.maximum(*graph.at_edges(first)), jnp.minimum(*graph.at_edges(last))
    return components(graph, begin < end)
