"""Rounds on a chain or forest, with no penalty or a kink: one sweep solves all three problems."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import slope_dp, two_way_dp
from isojax._src.levels.layout import Layout
from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.xla_hints import materialized
from isojax._src.orders.traversal import in_walk
from isojax._src.regression.certified.round_solvers.base import Narrowed, RoundSolver
from isojax._src.regression.certified.tabulate import (
    Resolution,
    Slopes,
    Tabulation,
    tabulate,
    varying_rows,
)
from isojax._src.regression.certified.windows import Windows, varying_range
from isojax._src.regression.problem import Problem

# The log from which `slope_dp` finds its minimizers needs a few entries a node on most data.
_LEAST_LOG_LINES = 2**18


def _spanned(levels: tuple[Array, ...], is_solved: Array) -> Narrowed:
    """The windows between the three minimizers. Where optima tie, they may come in any sequence."""
    first, last = (functools.reduce(extreme, levels) for extreme in (jnp.minimum, jnp.maximum))
    return Narrowed(first, last, levels[-1], is_solved)


class Streamed(RoundSolver):
    """Hands the slopes to `slope_dp` as they are made, so that none is stored."""

    @property
    def _depth_size(self) -> int:
        """The places that the dynamic program has for each light depth: whole blocks for a run."""
        return (self.budget.run // slope_dp.BLOCK + 1) * slope_dp.BLOCK

    def empty_destination(self, problem: Problem) -> Any:
        graph, lines = problem.graph, max(2 * self.budget.table, _LEAST_LOG_LINES)
        return slope_dp.empty(graph, graph.height * self._depth_size, lines, problem.y.dtype)

    def _layout(self, problem: Problem, windows: Windows) -> tuple[Layout, Array | None]:
        """Where the slopes go, and the entries in the sequence in which their slopes are made."""
        graph, (sequence, step) = problem.graph, in_walk(problem.graph, problem.owner)
        if graph.kind == "chain":
            offset = jnp.zeros_like(windows.base)
        else:
            offset = graph.light_depth * self._depth_size - windows.base
        places = Rows(windows.first, windows.last, materialized(offset))
        return Layout(graph, places, varying_rows(windows, sequence), step), sequence

    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        layout, sequence = self._layout(problem, windows)
        is_sparse = varying_range(problem) is not None

        def take(sweep: slope_dp.Sweep, slopes: Slopes) -> slope_dp.Sweep:
            return slope_dp.advance(sweep, layout, slopes.tables, slopes.begin, is_sparse)

        memory = memory._replace(
            destination=slope_dp.restart(memory.destination, problem.graph, windows.last)
        )
        memory = tabulate(problem, windows, layout.rows, sequence, resolution, take, memory)
        return _spanned(*slope_dp.minimizers(memory.destination, layout)), memory


class StreamedKinks(Streamed):
    """Hands the slopes to `two_way_dp`, which takes a penalty with a kink."""

    def empty_destination(self, problem: Problem) -> two_way_dp.Sweep:
        places, cells = problem.graph.height * self._depth_size, self.budget.cells
        return two_way_dp.empty(places, cells + problem.graph.size, problem.y.dtype)

    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        (layout, sequence), kink = self._layout(problem, windows), problem.penalty.kink
        assert kink is not None
        links = two_way_dp.links(problem.graph, kink, windows.table, layout.windows)

        def take(sweep: two_way_dp.Sweep, slopes: Slopes) -> two_way_dp.Sweep:
            return two_way_dp.advance(sweep, layout, links, slopes.tables, slopes.begin)

        memory = memory._replace(destination=memory.destination._replace(row=jnp.int32(0)))
        memory = tabulate(problem, windows, layout.rows, sequence, resolution, take, memory)
        levels = two_way_dp.minimizers(memory.destination, layout, links)
        return _spanned(levels, jnp.array(True)), memory
