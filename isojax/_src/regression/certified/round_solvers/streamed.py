"""Rounds on a chain or forest with no penalty: one sweep solves all three problems."""

import functools

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import slope_dp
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


class Streamed(RoundSolver):
    """Hands the slopes to `slope_dp` as they are made, so that none is stored."""

    @property
    def _depth_size(self) -> int:
        """The places that the dynamic program has for each light depth: whole blocks for a run."""
        return (self.budget.run // slope_dp.BLOCK + 1) * slope_dp.BLOCK

    def empty_destination(self, problem: Problem) -> slope_dp.Sweep:
        graph, lines = problem.graph, max(2 * self.budget.table, _LEAST_LOG_LINES)
        return slope_dp.empty(graph, graph.height * self._depth_size, lines, problem.y.dtype)

    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        graph, (sequence, step) = problem.graph, in_walk(problem.graph, problem.owner)
        if graph.kind == "chain":
            offset = jnp.zeros_like(windows.base)
        else:
            offset = graph.light_depth * self._depth_size - windows.base
        places = Rows(windows.first, windows.last, materialized(offset))
        layout = slope_dp.Layout(graph, places, varying_rows(windows, sequence), step)
        is_sparse = varying_range(problem) is not None

        def take(sweep: slope_dp.Sweep, slopes: Slopes) -> slope_dp.Sweep:
            return slope_dp.advance(sweep, layout, slopes.tables, slopes.begin, is_sparse)

        memory = memory._replace(
            destination=slope_dp.restart(memory.destination, graph, windows.last)
        )
        memory = tabulate(problem, windows, layout.rows, sequence, resolution, take, memory)
        levels, is_solved = slope_dp.minimizers(memory.destination, layout)
        # Where optima tie, the three minimizers may come in any sequence.
        first, last = (functools.reduce(extreme, levels) for extreme in (jnp.minimum, jnp.maximum))
        return Narrowed(first, last, levels[-1], is_solved), memory
