"""Narrows each node's window of levels, by solving the tilted and the lowered problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import min_cut as _cut
from isojax._src.levels import slope_dp as _sweep
from isojax._src.levels import smooth_dp as _forest
from isojax._src.levels.ragged_table import Penalty, Rows
from isojax._src.regression import problem as _problem
from isojax._src.regression.certified import marginals as _marginals
from isojax._src.regression.certified.slope_tables import Slopes, integrate
from isojax._src.regression.problem import Problem

# The most levels in one window.
MAX_WIDTH = 2**14


class Narrowed(NamedTuple):
    """Windows that still hold an optimum, and the levels in them of least lowered loss."""

    rows: Rows
    best: Array
    slopes: Slopes
    scratch: Array


def _by_sweep(problem: Problem, rows: Rows, slopes: Slopes, scratch: Array) -> Narrowed:
    (first, last, best), spent, scratch = _sweep.choose_levels(
        problem.graph, rows, slopes[:3], scratch
    )
    # Only rounding can leave the best levels outside the new windows.
    rows = Rows(jnp.minimum(first, best), jnp.maximum(last, best), rows.offset)
    return Narrowed(rows, best, Slopes._make((*spent, slopes.dip)), scratch)


def _by_cuts(
    problem: Problem, table: Array, rows: Rows, slopes: Slopes, scratch: Array
) -> Narrowed:
    """Each cut is within the last one's answer. If the first is too large, `best` is negative."""
    penalty = None if problem.smoothness is None else Penalty(table, problem.smoothness)
    first = _cut.choose_by_slopes(problem.graph, rows, slopes.up, penalty)
    rows = rows._replace(first=jnp.where(first < 0, rows.last, first))
    rows = rows._replace(last=_cut.choose_by_slopes(problem.graph, rows, slopes.down, penalty))
    best = _cut.choose_by_slopes(problem.graph, rows, slopes.lowered, penalty)
    return Narrowed(rows, jnp.where(first < 0, first, best), slopes, scratch)


def _on_smooth_forest(
    problem: Problem, penalty: Penalty, rows: Rows, slopes: Slopes, scratch: Array
) -> Narrowed:
    def choose(rows: Rows, costs: Array) -> tuple[Array, Array]:
        return _forest.choose_levels(problem.graph, rows, costs, MAX_WIDTH, penalty)

    first, scratch = choose(rows, integrate(scratch, slopes.up, rows))
    rows = rows._replace(first=first)
    last, scratch = choose(rows, integrate(scratch, slopes.down, rows))
    rows = rows._replace(last=last)
    best, forward = choose(rows, integrate(slopes.up, slopes.lowered, rows))
    if problem.graph.kind != "chain":
        return Narrowed(rows, best, slopes._replace(up=forward), scratch)
    # Tilts grow with the penalty. Marginal costs keep the windows narrow where it dominates.
    backward = integrate(slopes.down, slopes.lowered, rows)
    backward = _marginals.backward_costs(rows, backward, MAX_WIDTH, penalty)
    own = integrate(scratch, slopes.lowered, rows)
    value = _problem.objective(problem, penalty.table[best])
    slack = slopes.dip[rows.offset + best].sum() + _problem.rounding(value)
    rows = _marginals.narrow((forward, backward, own), rows, best, slack)
    return Narrowed(rows, best, slopes._replace(up=forward, down=backward), own)


def narrow(problem: Problem, table: Array, rows: Rows, slopes: Slopes, scratch: Array) -> Narrowed:
    if not problem.graph.is_forest:
        return _by_cuts(problem, table, rows, slopes, scratch)
    if problem.smoothness is None:
        return _by_sweep(problem, rows, slopes, scratch)
    return _on_smooth_forest(problem, Penalty(table, problem.smoothness), rows, slopes, scratch)


def scratch_for(problem: Problem, length: int) -> Array:
    """The working array that `narrow` needs beside slopes of this length."""
    if not problem.graph.is_forest:
        return jnp.zeros(0, jnp.int8)
    return jnp.zeros(length, jnp.int8 if problem.smoothness is None else problem.y.dtype)
