"""Narrows each node's window, by solving the tilted problems and the lowered one."""

import functools
import sys
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import min_cut, slope_dp, smooth_dp
from isojax._src.levels.ragged_table import Penalty, Rows, packed
from isojax._src.numerics.loops import as_int, cleared, for_loop, indices
from isojax._src.numerics.xla_hints import materialized
from isojax._src.orders.traversal import envelope, in_walk
from isojax._src.regression.certified import marginals
from isojax._src.regression.certified.budget import TILE, Budget, is_streamed
from isojax._src.regression.certified.tabulate import (
    Cells,
    Levels,
    Resolution,
    Tabulation,
    chunk_size,
    tabulate,
)
from isojax._src.regression.certified.windows import Windows, varying_range
from isojax._src.regression.problem import Problem

# The log takes a few lines a node on most data. A whole budget gives it dozens.
_LEAST_LOG_LINES = 2**18
# With smoothness, the most levels in one window.
MAX_SMOOTH_WIDTH = 2**15


class Narrowed(NamedTuple):
    """Windows that still hold an optimum, and the levels in them of least lowered loss."""

    first: Array
    last: Array
    best: Array
    # Whether the problems were small enough to solve. If not, the windows mean nothing.
    is_solved: Array
    # With smoothness, the most that rounding in the tilted problems may have cost that optimum.
    error: Array | float = 0.0
    # Whether the whole budget would have had more room for problems that were too large.
    is_cramped: Array | bool = False


class _Stored(NamedTuple):
    """The three tables of slopes, one after another; and the costs that one of them sums to."""

    slopes: Array
    costs: Array | None


def empty_memory(problem: Problem, budget: Budget) -> Tabulation:
    """The working arrays, which every round uses again."""
    graph, dtype = problem.graph, problem.y.dtype
    if is_streamed(graph, problem.smoothness is not None):
        lines = max(min(2 * budget.table, 4 * budget.memory), _LEAST_LOG_LINES)
        sink: Any = slope_dp.empty(graph, graph.height * _depth_size(budget), lines, dtype)
    else:
        costs = jnp.zeros(budget.stored + MAX_SMOOTH_WIDTH, dtype) if graph.is_forest else None
        sink = _Stored(jnp.zeros(3 * budget.stored, dtype), costs)
    return Tabulation(sink, jnp.zeros(budget.memory + TILE, jnp.int8), jnp.array(True))


def _depth_size(budget: Budget) -> int:
    return (min(budget.run, budget.memory) // slope_dp.BLOCK + 1) * slope_dp.BLOCK


def _active_rows(windows: Windows, sequence: Array | None) -> Rows:
    """The entries' levels. One that has no cell gets no level either."""
    begin, end = (v if sequence is None else v[sequence] for v in (windows.begin, windows.end))
    return packed(begin, end - as_int(begin == end))


def _by_sweep(
    problem: Problem, windows: Windows, resolution: Resolution, memory: Tabulation, budget: Budget
) -> tuple[Narrowed, Tabulation]:
    graph, (sequence, step) = problem.graph, in_walk(problem.graph, problem.owner)
    offset = (
        0 * windows.base
        if graph.kind == "chain"
        else graph.light_depth * _depth_size(budget) - windows.base
    )
    rows, is_sparse = (
        _active_rows(windows, sequence),
        varying_range(problem) is not None,
    )
    layout = slope_dp.Layout(
        graph, Rows(windows.first, windows.last, materialized(offset)), rows, step
    )

    def take(sweep: slope_dp.Sweep, cells: Cells, _: Levels, place: Array) -> slope_dp.Sweep:
        return slope_dp.advance(sweep, layout, cells.slopes, place, is_sparse)

    memory = tabulate(
        problem,
        windows.table,
        rows,
        sequence,
        resolution,
        take,
        memory,
        chunk_size(problem, budget),
    )
    levels, is_solved = slope_dp.minimizers(memory.sink, layout)
    # Where optima tie, the three minimizers may come in any sequence.
    first, last = (functools.reduce(extreme, levels) for extreme in (jnp.minimum, jnp.maximum))
    is_cramped = ~is_solved & (budget.memory < budget.table)
    return Narrowed(first, last, levels[-1], is_solved, is_cramped=is_cramped), memory


def _store(
    problem: Problem, windows: Windows, resolution: Resolution, memory: Tabulation, budget: Budget
) -> tuple[Rows, Tabulation]:
    """Adds up the entries' slopes by node, and gives the nodes' rows in the first table."""
    rows = packed(windows.first, windows.last)
    offset = problem.at(rows.offset)

    def take(stored: _Stored, cells: Cells, levels: Levels, _: Array) -> _Stored:
        place = (offset[levels.row] + levels.level)[None] + budget.stored * indices(3)[:, None]
        return stored._replace(
            slopes=stored.slopes.at[place].add(jnp.stack(cells.slopes), mode="drop")
        )

    def clear(table: Array, slopes: Array) -> Array:
        return cleared(slopes, table * budget.stored + rows.stop, table * budget.stored)

    memory = memory._replace(
        sink=memory.sink._replace(slopes=for_loop(0, 3, clear, memory.sink.slopes))
    )
    active = _active_rows(windows, None)
    return rows, tabulate(
        problem, windows.table, active, None, resolution, take, memory, chunk_size(problem, budget)
    )


class _Nested(NamedTuple):
    rows: Rows
    best: Array
    costs: Array | None
    is_solved: Array
    error: Array


def _rounding_of(
    problem: Problem, rows: Rows, levels: Array, costs: Array | None, penalty: Penalty
) -> Array:
    """How far rounding may have left these levels from the minimum, in a sum of costs.

    Wide cells and heavy nodes can make the tilted costs dwarf the objective, and their sum then
    loses what decides the other nodes' levels.
    """
    upper, lower = problem.graph.edges()
    size = penalty.of_edges((upper, lower), levels[upper], levels[lower]).sum()
    if costs is None:
        # A cut is made in float64, and takes the nodes' own costs as slopes.
        return sys.float_info.epsilon * size
    return jnp.finfo(size.dtype).eps * (size + costs[rows.offset + levels].sum())


def _in_turn(
    problem: Problem, windows: Windows, resolution: Resolution, rows: Rows, stored: _Stored
) -> _Nested:
    """Solves each of the three problems within the windows that those before it leave."""
    graph, length = problem.graph, len(stored.slopes) // 3

    def solve(table: Array, state: _Nested) -> _Nested:
        rows, costs, penalty = state.rows, state.costs, None
        if problem.smoothness is not None:
            # The tilted problems need the whole penalty.
            penalty = Penalty(
                windows.table,
                problem.smoothness,
                jnp.where(table == 2, resolution.fine, jnp.inf),
                rows.first,
                rows.last,
            )
        if costs is None:
            shifted = rows._replace(offset=rows.offset + table * length)
            best = min_cut.choose_by_slopes(graph, shifted, stored.slopes, penalty)
        else:
            assert penalty is not None
            costs = marginals.integrate(costs, stored.slopes, rows, table * length)
            best, costs = smooth_dp.least_levels(graph, rows, costs, MAX_SMOOTH_WIDTH, penalty)
        is_solved = state.is_solved & (best[0] >= 0)
        best, narrows, error = jnp.where(is_solved, best, rows.last), table < 2, state.error
        if penalty is not None:
            missed = _rounding_of(problem, rows, best, costs, penalty)
            narrows &= missed <= resolution.affordable
            error += jnp.where(narrows, missed, 0)
        first = jnp.where(narrows & (table == 0), best, rows.first)
        last = jnp.where(narrows & (table == 1), best, rows.last)
        return _Nested(Rows(first, last, rows.offset), best, costs, is_solved, error)

    first_table: Any = 0
    if problem.smoothness is not None:
        # The tilted minimizers lie about this many cells apart, so a narrower window skips them.
        stiffness = 4 * problem.stiffness()
        skips = (rows.last - rows.first).max().astype(stiffness.dtype) < stiffness
        first_table = 2 * as_int(skips)
    no_error = jnp.zeros((), problem.y.dtype)
    whole = _Nested(rows, rows.first, stored.costs, jnp.array(True), no_error)
    return for_loop(first_table, 3, solve, whole)


def narrow(
    problem: Problem, windows: Windows, resolution: Resolution, memory: Tabulation, budget: Budget
) -> tuple[Narrowed, Tabulation]:
    """The narrowed windows, and the memory with each cell's priority."""
    memory = memory._replace(priority=cleared(memory.priority, windows.last.max()))
    if is_streamed(problem.graph, problem.smoothness is not None):
        memory = memory._replace(sink=slope_dp.restart(memory.sink, problem.graph, windows.last))
        return _by_sweep(problem, windows, resolution, memory, budget)
    rows, memory = _store(problem, windows, resolution, memory, budget)
    rows, best, costs, is_solved, error = _in_turn(problem, windows, resolution, rows, memory.sink)
    memory = memory._replace(sink=memory.sink._replace(costs=costs))
    return Narrowed(rows.first, rows.last, best, is_solved, error), memory


def by_marginals(
    problem: Problem,
    windows: Windows,
    resolution: Resolution,
    narrowed: Narrowed,
    memory: Tabulation,
    slack: Array,
) -> tuple[Narrowed, Tabulation]:
    """On a forest with smoothness, drops the end cells through which no path is cheap enough.

    Tilts grow with the penalty, and narrow little where it dominates. `slack` is at least what an
    optimum costs beyond the least lowered loss.
    """
    graph = problem.graph
    if problem.smoothness is None or not graph.is_forest:
        return narrowed, memory
    rows = Rows(narrowed.first, narrowed.last, packed(windows.first, windows.last).offset)
    penalty = Penalty(windows.table, problem.smoothness, resolution.fine, rows.first, rows.last)
    costs = smooth_dp.marginals(graph, rows, memory.sink.costs, MAX_SMOOTH_WIDTH, penalty)
    first, last = marginals.cheap_levels(costs, rows, narrowed.best, slack)
    # An optimum inside a cell makes one of its ends cheap, not both.
    first = envelope(graph, jnp.maximum(first - 1, rows.first), above=True)
    last = envelope(graph, jnp.minimum(last + 1, rows.last))
    return narrowed._replace(first=first, last=last), memory._replace(
        sink=memory.sink._replace(costs=costs)
    )


def pairs_of_cells(problem: Problem, windows: Windows) -> Array:
    """The further work of a cut with smoothness, in cells. Half of the pairs have an arc."""
    if problem.smoothness is None or problem.graph.is_forest:
        return jnp.float32(0)
    upper, lower = problem.graph.at_edges((windows.last - windows.first).astype(jnp.float32))
    return upper @ lower / 2
