"""Rounds that store their slopes, and then solve the three problems one after another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.numerics.loops import cleared, for_loop, indices
from isojax._src.regression.certified.round_solvers.base import Narrowed
from isojax._src.regression.certified.tabulate import (
    Resolution,
    Slopes,
    Tabulation,
    tabulate,
    varying_rows,
)
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem

TILTED_UP, TILTED_DOWN, LOWERED = range(3)


class Stored(NamedTuple):
    """The three tables of slopes, one after another; and room for the costs that one sums to."""

    slopes: Array
    costs: Array | None = None

    def start_of(self, table: Array) -> Array:
        return table * (len(self.slopes) // 3)


def store(
    problem: Problem, windows: Windows, resolution: Resolution, memory: Tabulation
) -> tuple[Rows, Tabulation]:
    """Adds up the entries' slopes by node, and gives the nodes' rows in the first table."""
    rows, old = packed(windows.first, windows.last), memory.destination
    offset = problem.at(rows.offset)

    def clear(table: Array, slopes: Array) -> Array:
        return cleared(slopes, old.start_of(table) + rows.stop, old.start_of(table))

    def take(stored: Stored, new: Slopes) -> Stored:
        place = (offset[new.entry] + new.level)[None] + stored.start_of(indices(3))[:, None]
        slopes = stored.slopes.at[place].add(jnp.stack(new.tables), mode="drop")
        return stored._replace(slopes=slopes)

    memory = memory._replace(destination=old._replace(slopes=for_loop(0, 3, clear, old.slopes)))
    varying = varying_rows(windows, None)
    return rows, tabulate(problem, windows, varying, None, resolution, take, memory)


class Minimizer(NamedTuple):
    """The answer to one problem.

    Attributes:
      levels: Each node's level, or -1s if the problem was too large.
      error: How far rounding may have left those levels from the minimum.
      costs: The room for costs, as the solver has left it.
      work: What a minimum cut has cost, as a number of cells.
    """

    levels: Array
    error: ArrayLike = 0.0
    costs: Array | None = None
    work: Array | float = 0.0


def solve(
    minimize: Callable[[Array, Rows, Any, Array], Minimizer],
    rows: Rows,
    costs: Array | None,
    resolution: Resolution,
    max_work: Array,
    first_table: ArrayLike = TILTED_UP,
) -> tuple[Narrowed, Array | None]:
    """Calls `minimize(table, rows, costs, max_work)` on each problem, in the windows left."""

    def solve_one(table: Array, state: tuple[Narrowed, Any]) -> tuple[Narrowed, Any]:
        old, costs = state
        narrowed = rows._replace(first=old.first, last=old.last)
        found = minimize(table, narrowed, costs, max_work - old.work)
        is_solved = old.is_solved & (found.levels[0] >= 0)
        best = jnp.where(is_solved, found.levels, old.last)
        narrows = (table != LOWERED) & (found.error <= resolution.affordable)
        return Narrowed(
            first=jnp.where(narrows & (table == TILTED_UP), best, old.first),
            last=jnp.where(narrows & (table == TILTED_DOWN), best, old.last),
            best=best,
            is_solved=is_solved,
            error=old.error + jnp.where(narrows, found.error, 0),
            work=old.work + found.work,
        ), found.costs

    no_error = jnp.zeros_like(resolution.affordable)
    whole = Narrowed(rows.first, rows.last, rows.first, jnp.array(True), no_error, 0 * max_work)
    return for_loop(first_table, 3, solve_one, (whole, costs))
