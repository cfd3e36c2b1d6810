"""The memory and the work that the general search may use.

JAX needs arrays of a fixed size, so these limits are set from the size of the problem alone.
"""

from typing import NamedTuple

from isojax._src.core.orders.order import Graph
from isojax._src.engine.kernels.ragged_table import TILE

# Counts of cells must fit 32 bits, even in a round that quadruples them.
MAX_BUDGET = 2**29
# The least budget that a caller may set: the first windows, and their first split, must fit.
LEAST_CELLS_PER_POINT = 16
# The most levels in one window with a penalty, for which `edge_dp` needs a static width.
MAX_PENALIZED_WIDTH = 2**15


class Budget(NamedTuple):
    """Static limits. A cell counts once for each entry whose window holds it.

    Attributes:
      cells: The most cells in one round.
      table: The most levels in the table.
      run: The most levels in the table's run for one component.
      window: The most levels in one window.
      work: The most cells in all the rounds together.
      counts_flat_cells: Whether a round stores something for every cell of a window. If it does
        not, the cells in which an entry's loss is flat cost nothing, and are not counted.
    """

    cells: int
    table: int
    run: int
    window: int
    work: int
    counts_flat_cells: bool


def _allotment(entries: int, each: int, *, least_in_all: int, most_each: int) -> int:
    """A limit of `each` for each entry, which a small problem may exceed up to `most_each`."""
    return min(max(each * entries, least_in_all), most_each * entries, MAX_BUDGET)


def most_work(entries: int, each: int, max_cells: int | None) -> int:
    return max(each * entries, 2**24, 8 * (max_cells or 0))


def _within(entries: int, max_cells: int) -> tuple[int, int]:
    """The cells and the table for the caller's limit.

    Memory is allocated whether or not it is used, so a few points get only what they can use.
    """
    cells = min(max_cells, 2**17 * entries)
    return cells, max(min(cells // 2, max(2**10 * entries, 2**20)), 4 * TILE)


def for_streaming(graph: Graph, entries: int, max_cells: int | None) -> Budget:
    """The budget of rounds that use their slopes as they are made, so that cells take no memory."""
    if max_cells is None:
        # If the range is wide and dirty, Cauchy's loss needs thousands of cells a point for one
        # round, and a bounded loss needs a few dozen levels around every target.
        cells = _allotment(entries, 2**14, least_in_all=2**23, most_each=2**15)
        table = _allotment(entries, 32, least_in_all=2**20, most_each=max(128, 2**16 // entries))
    else:
        cells, table = _within(entries, max_cells)
    # On a forest, the dynamic program holds a whole run at each light depth, within a gigabyte.
    run = min(table, 2**27 if graph.kind == "chain" else 2**25 // graph.height)
    # A hard problem should give up within the time of a few hundred fits on a fine grid.
    work = most_work(entries, 30_000, max_cells)
    return Budget(cells, table, run, table, work, counts_flat_cells=False)


def for_storing(entries: int, max_cells: int | None) -> Budget:
    """The budget of rounds that store three slopes for each cell."""
    if max_cells is None:
        # Memory takes time to touch, so a large problem gets less of it for each point.
        cells = min(
            _allotment(entries, 1024, least_in_all=2**23, most_each=2**16),
            _allotment(entries, 48, least_in_all=2**25, most_each=2**16),
        )
        table = min(cells // 2, _allotment(entries, 128, least_in_all=2**20, most_each=2**13))
    else:
        cells, table = _within(entries, max_cells)
    return Budget(cells, table, table, table, most_work(entries, 30_000, max_cells), True)
