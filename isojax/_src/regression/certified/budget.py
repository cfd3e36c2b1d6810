"""The memory and the work that a search may use."""

import math
from typing import NamedTuple

import numpy as np

from isojax._src.orders.order import Graph, structure_of
from isojax._src.regression.problem import Arguments

# The table has this many levels to spare at its end, as levels are copied a tile at a time.
TILE = 16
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
      run: The same for `width`, in a forest's net_slopes.
      stored: The same for `cells`, where their slopes are stored.
      patience: The same for `work`.
    """

    cells: int
    table: int
    width: int
    work: int
    memory: int
    run: int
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
        # Memory is allocated whether or not it is used, so a few points get only what they can use.
        cells = min(max_cells, 2**17 * entries)
        table = max(cells // 2, 4 * TILE)
        if is_streamed(graph, smooth):
            table = min(table, max(2**10 * entries, 2**17))
    elif is_streamed(graph, smooth):
        # Cauchy needs thousands of cells a point for one round, if the range is wide and dirty. A
        # bounded loss needs a few dozen levels around every target.
        cells, table = between(2**23, 2**14, 2**15), between(2**20, 32, max(128, 2**16 // entries))
    else:
        cells = min(between(2**23, 1024, 2**16), between(2**25, 48, 2**16))
        table = cells // 2
    # A forest has net_slopes for a whole run on each tier, and a gigabyte for them all.
    width = min(table, 2**27 if graph.kind == "chain" else 2**25 // graph.height)
    # This many cells take as long as 300 grids of 1,000 levels. With smoothness those are slower.
    work = max((150_000 if smooth else 30_000) * entries, 2**24, 8 * (max_cells or 0))
    if is_streamed(graph, smooth):
        return Budget(cells, table, width, work, table, width, 0)
    return Budget(cells, table, table, work, table, table, cells)


def _is_spread_out(arguments: Arguments) -> bool:
    """Whether concrete targets lie so many scales apart that most will need levels of their own."""
    y = np.asarray(arguments.y).ravel()
    sample = np.sort(y[:: len(y) // 512])
    lower, upper = (float(sample[quarter * len(sample) // 4]) for quarter in (1, 3))
    return upper - lower > len(y) / 4 * float(arguments.loss.convex_radius)  # type: ignore[arg-type]


def frugal(budget: Budget, arguments: Arguments, is_quick: bool) -> Budget:
    """The same rules, within the memory and the work that most data need.

    Touching all the memory would slow those, and unoptimized code must not run for long.
    """
    entries, smooth = arguments.y.size, arguments.smoothness is not None
    if is_quick:
        budget = budget._replace(patience=_UNOPTIMIZED_CELLS)
    if budget.stored:
        stored = min(max(128 * entries, 2**21 if smooth else 2**18), budget.stored)
        return budget._replace(memory=min(stored // 2, budget.memory), stored=stored)
    # A chain that is nearly in order takes five levels an entry.
    levels = max(6 * entries, 2**18)
    # Data that are spread out mostly need more, and so a second compilation. Beyond a million
    # entries the memory matters more than that.
    if levels >= budget.memory or (entries <= 2**20 and _is_spread_out(arguments)):
        return budget
    if structure_of(arguments.order).kind == "chain":
        return budget._replace(memory=levels)
    # A forest's components have their own copies of the levels, and soon fill most of the table.
    return budget._replace(run=min(levels, budget.run))
