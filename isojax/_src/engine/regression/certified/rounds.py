"""Solves the three problems of a round: by a dynamic program on a forest, and else by cuts.

The problems are the losses tilted up and tilted down, whose minimizers bracket an optimum, and the
losses lowered, whose minimum is a bound.

With no penalty, the dynamic program takes the slopes as they are made and skips the flat cells,
which is what makes a range of many scales affordable. A penalty or a cut needs them stored.
"""

import abc
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.kernels import edge_dp, host_cuts
from isojax._src.core.kernels.edge_costs import EdgeCosts, total_cost
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.callbacks import on_host, uninitialized
from isojax._src.core.numerics.loops import cleared, for_loop, indices, materialized
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import in_walk
from isojax._src.engine.kernels import slope_dp
from isojax._src.engine.kernels.ragged_table import packed
from isojax._src.engine.regression.certified import budget as budgets
from isojax._src.engine.regression.certified.budget import MAX_PENALIZED_WIDTH, Budget
from isojax._src.engine.regression.certified.tabulate import (
    Resolution,
    Slopes,
    Tabulation,
    tabulate,
    varying_rows,
)
from isojax._src.engine.regression.certified.windows import Windows
from isojax._src.engine.regression.problem import Problem

TILTED_UP, TILTED_DOWN, LOWERED = range(3)
# `slope_dp` logs each cell at which a node's choice changes, and a round fails if the log
# overflows. So the log has at least this many lines, however small the table of levels is.
_LEAST_LOG_LINES = 2**18


class Round(NamedTuple):
    """The three problems of a round.

    Attributes:
      problem: The losses and the order.
      windows: The levels.
      resolution: How far the losses are lowered.
      edge_costs: Gives the penalty's costs in one of the problems, within ranges of levels.
      first_problem: The problems before this one are skipped.
      max_work: A cut gives up after as much work as this many cells take.
    """

    problem: Problem
    windows: Windows
    resolution: Resolution
    edge_costs: Callable[[ArrayLike, "Ranges | Narrowed"], EdgeCosts | None]
    first_problem: ArrayLike
    max_work: Array


class Narrowed(NamedTuple):
    """The answer to a round's three problems, as a level of the table for each node.

    Attributes:
      first: The lowest level of a window that still holds an optimum.
      last: The highest level of that window.
      best: The level in the minimizer of the lowered problem.
      is_solved: False if the problems were too large to solve. The levels then mean nothing.
      error: The most that rounding in the tilted problems may have cost the optimum in the windows.
      work: What the minimum cuts have cost, as a number of cells.
    """

    first: Array
    last: Array
    best: Array
    is_solved: Array
    error: Array | float = 0.0
    work: Array | float = 0.0


@dataclasses.dataclass(frozen=True)
class RoundSolver(abc.ABC):
    """A way to solve the tilted problems and the lowered one, within a budget."""

    budget: Budget

    @staticmethod
    def budget_for(graph: Graph, entries: int, max_cells: int | None) -> Budget:
        return budgets.for_storing(entries, max_cells)

    @abc.abstractmethod
    def empty_destination(self, problem: Problem) -> "slope_dp.SlopeSweep | Stored":
        """The arrays into which `narrow` puts the slopes of the cells, in every round."""

    @abc.abstractmethod
    def narrow(self, task: Round, memory: Tabulation) -> tuple[Narrowed, Tabulation]:
        """Solves the three problems. The memory comes back with the priority of each cell."""


class Streamed(RoundSolver):
    """On a forest with no penalty, one sweep of `slope_dp` solves all three problems."""

    budget_for = staticmethod(budgets.for_streaming)

    @property
    def _depth_size(self) -> int:
        """The length of the stretch of the buffer of net slopes that each light depth owns.

        A node's light depth counts the edges on its path to the root that do not lead to a largest
        child. Messages wait at several depths at once, so each depth needs its own stretch, long
        enough for all the levels of one component. `slope_dp` moves messages between depths block
        by block, so the length is rounded up to whole blocks.
        """
        return (self.budget.run // slope_dp.BLOCK + 1) * slope_dp.BLOCK

    def empty_destination(self, problem: Problem) -> slope_dp.SlopeSweep:
        graph, lines = problem.graph, max(2 * self.budget.table, _LEAST_LOG_LINES)
        return slope_dp.empty(graph, graph.height * self._depth_size, lines, problem.y.dtype)

    def narrow(self, task: Round, memory: Tabulation) -> tuple[Narrowed, Tabulation]:
        problem, windows, graph = task.problem, task.windows, task.problem.graph
        sequence, step = in_walk(graph, problem.owner)
        if graph.kind == "chain":
            offset = jnp.zeros_like(windows.base)
        else:
            offset = graph.light_depth * self._depth_size - windows.base
        ranges = Ranges(windows.first, windows.last, materialized(offset))
        layout = slope_dp.SlopeLayout(graph, ranges, varying_rows(windows, sequence), step)

        def take(sweep: slope_dp.SlopeSweep, slopes: Slopes) -> slope_dp.SlopeSweep:
            return slope_dp.advance(sweep, layout, slopes.tables, slopes.begin)

        sweep = slope_dp.restart(memory.destination, graph, windows.last)
        memory = memory._replace(destination=sweep)
        memory = tabulate(problem, windows, layout.rows, sequence, task.resolution, take, memory)
        levels, is_solved = slope_dp.minimizers(memory.destination, layout)
        # Where optima tie, the three minimizers may come in any sequence.
        first, last = (functools.reduce(end, levels) for end in (jnp.minimum, jnp.maximum))
        return Narrowed(first, last, levels[LOWERED], is_solved), memory


class Stored(NamedTuple):
    """The three tables of slopes, one after another; and a buffer for one table's running sums."""

    slopes: Array
    costs: Array | None = None

    def start_of(self, which: Array) -> Array:
        return which * (len(self.slopes) // 3)


class _Minimizer(NamedTuple):
    """The answer to one problem.

    Attributes:
      levels: Each node's level, or -1s if the problem was too large.
      error: How far rounding may have left those levels from the minimum. Wide cells and heavy
        nodes can make the tilted costs dwarf the objective, and their sum then loses the digits
        that decide the other nodes' levels.
      costs: The buffer for costs, as the solver has left it.
      work: What a minimum cut has cost, as a number of cells.
    """

    levels: Array
    error: ArrayLike
    costs: Array | None = None
    work: Array | float = 0.0


class _InTurn(RoundSolver):
    """Adds up the entries' slopes by node, and then solves one problem after another."""

    @abc.abstractmethod
    def minimize(self, task: Round, which: Array, rows: Ranges, stored: Stored) -> _Minimizer:
        """Solves the problem of this number."""

    def narrow(self, task: Round, memory: Tabulation) -> tuple[Narrowed, Tabulation]:
        problem, windows, resolution = task[:3]
        rows, stored = packed(windows.first, windows.last), memory.destination
        offset = problem.at(rows.offset)

        def clear(which: Array, slopes: Array) -> Array:
            return cleared(slopes, stored.start_of(which) + rows.stop, stored.start_of(which))

        def take(slopes: Array, new: Slopes) -> Array:
            index = (offset[new.entry] + new.level)[None] + stored.start_of(indices(3))[:, None]
            return slopes.at[index].add(jnp.stack(new.tables), mode="drop")

        memory = memory._replace(destination=for_loop(0, 3, clear, stored.slopes))
        varying = varying_rows(windows, None)
        memory = tabulate(problem, windows, varying, None, resolution, take, memory)

        def solve_one(
            which: Array, state: tuple[Narrowed, Array | None]
        ) -> tuple[Narrowed, Array | None]:
            old, costs = state
            found = self.minimize(
                task._replace(max_work=task.max_work - old.work),
                which,
                rows._replace(first=old.first, last=old.last),
                Stored(memory.destination, costs),
            )
            is_solved = old.is_solved & (found.levels[0] >= 0)
            best = jnp.where(is_solved, found.levels, old.last)
            narrows = (which != LOWERED) & (found.error <= resolution.affordable)
            return Narrowed(
                first=jnp.where(narrows & (which == TILTED_UP), best, old.first),
                last=jnp.where(narrows & (which == TILTED_DOWN), best, old.last),
                best=best,
                is_solved=is_solved,
                error=old.error + jnp.where(narrows, found.error, 0),
                work=old.work + found.work,
            ), found.costs

        no_error, no_work = jnp.zeros_like(resolution.affordable), 0 * task.max_work
        whole = Narrowed(rows.first, rows.last, rows.first, jnp.array(True), no_error, no_work)
        narrowed, costs = for_loop(task.first_problem, 3, solve_one, (whole, stored.costs))
        return narrowed, memory._replace(destination=Stored(memory.destination, costs))


class OnForest(_InTurn):
    """On a forest with a penalty, each problem is solved by `edge_dp`."""

    @staticmethod
    def budget_for(graph: Graph, entries: int, max_cells: int | None) -> Budget:
        budget = budgets.for_storing(entries, max_cells)
        # Memory takes time to fill, and no window holds more levels than this.
        cells = min(budget.cells, MAX_PENALIZED_WIDTH * entries)
        return budget._replace(cells=cells, window=MAX_PENALIZED_WIDTH)

    def empty_destination(self, problem: Problem) -> Stored:
        cells, dtype = self.budget.cells, problem.y.dtype
        return Stored(jnp.zeros(3 * cells, dtype), jnp.zeros(cells + self.budget.window, dtype))

    def minimize(self, task: Round, which: Array, rows: Ranges, stored: Stored) -> _Minimizer:
        graph, penalty = task.problem.graph, task.edge_costs(which, rows)
        assert penalty is not None
        costs = edge_dp.integrate(stored.costs, stored.slopes, rows, stored.start_of(which))
        best, costs = edge_dp.least_levels(graph, rows, costs, self.budget.window, penalty)
        summed = total_cost(graph, penalty, graph.at_edges(best)) + costs[rows.offset + best].sum()
        return _Minimizer(best, jnp.finfo(summed.dtype).eps * summed, costs)


class ByCuts(_InTurn):
    """On any other order, each problem is a minimum cut on the host."""

    def empty_destination(self, problem: Problem) -> Stored:
        # Each round clears the part that it uses, which for most data is a small one.
        return Stored(uninitialized(3 * self.budget.cells, problem.y))

    def minimize(self, task: Round, which: Array, rows: Ranges, stored: Stored) -> _Minimizer:
        graph, penalty = task.problem.graph, task.edge_costs(which, rows)
        rows = rows._replace(offset=rows.offset + stored.start_of(which))
        arguments = stored.slopes, rows, graph.listed(), penalty, task.max_work
        like = jnp.zeros(graph.size + 1, jnp.int32)
        answer = on_host(host_cuts.choose_by_slopes, like, *arguments)
        best, work = answer[:-1], answer[-1].astype(jnp.float32)
        # A cut is made in float64, and takes the nodes' own costs as slopes, with no sum of them.
        error = sys.float_info.epsilon * total_cost(graph, penalty, graph.at_edges(best))
        return _Minimizer(best, error, work=work)
