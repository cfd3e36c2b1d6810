"""Windows of levels that hold an optimum, and how their cells are split.

Nodes whose windows overlap along edges form a component. A component has one sorted run of
`table`, so its nodes agree on the levels between their ends, as the proof needs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels import two_levels as _upper_set
from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.loops import for_loop, get, put, running, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph, at_entries
from isojax._src.regression.certified.slope_tables import TILE
from isojax._src.regression.problem import Problem, quantiles

FIRST_CELLS = 8
# The first rule that fits its share of the budget is used; some is left to the frugal ones, which
# tied optima depend on. Each gives the most cells in a window that is split throughout; how near to
# its ends and its best level a wider one is split, as it is likely to span a tie; and the number
# of levels added to a cell.
_RULES = ((256, 8, 3), (2048, 8, 1), (64, 4, 1), (16, 2, 1), (0, 1, 1))
_SHARES = (0.6, 0.7, 0.8, 0.9, 0.999)
_GENEROUS = 2


class Windows(NamedTuple):
    """Node `i` lies between `table[first[i]]` and `table[last[i]]`."""

    table: Array
    first: Array
    last: Array


class Spacing(NamedTuple):
    """Where the data are, and the width below which a cell is not split."""

    centre: Array
    spread: Array
    floor: Array


class Split(NamedTuple):
    """What decides which cells are split: those whose `dip` exceeds `threshold`."""

    rows: Rows
    best: Array
    dip: Array
    threshold: Array
    spacing: Spacing


def _is_weightless(problem: Problem) -> Array:
    """The nodes that no path joins to any weight. Any common value is optimal for them."""
    graph = problem.graph
    label = _upper_set.components(graph, jnp.ones(graph.num_edges, bool))
    weights = jax.ops.segment_sum(problem.weights, at_entries(label, problem.owner), graph.size)
    return weights[label] == 0


def initial(problem: Problem, cells: int, capacity: int) -> tuple[Windows, Spacing]:
    """Levels at the quantiles of `y`, so that far outliers cost one cell on each side."""
    inner = quantiles(problem, cells)
    levels = jnp.concatenate([problem.low[None], inner, problem.high[None]])
    eps, extent = jnp.finfo(inner.dtype).eps, problem.high - problem.low
    spread = jnp.maximum(inner[-cells // 4] - inner[cells // 4 - 1], jnp.minimum(extent, 1) / 16)
    spacing = Spacing(inner[len(inner) // 2], spread, eps * eps * jnp.minimum(extent, 1))
    first = jnp.zeros(problem.graph.size, jnp.int32)
    table = lax.dynamic_update_slice(jnp.zeros(capacity + TILE, inner.dtype), levels, [0])
    last = first + cells
    if problem.smoothness is not None and problem.graph.kind != "chain":
        last = jnp.where(_is_weightless(problem), first, last)
    return Windows(table, first, last), spacing


def components(graph: Graph, rows: Rows) -> Array:
    upper, lower = graph.edges()
    begin = jnp.maximum(rows.first[upper], rows.first[lower])
    return _upper_set.components(graph, begin < jnp.minimum(rows.last[upper], rows.last[lower]))


def _midpoint(a: Array, b: Array, spacing: Spacing) -> Array:
    """The middle of a cell; on a logarithmic scale if it reaches far beyond the data."""
    near = jnp.maximum(jnp.maximum(a - spacing.centre, spacing.centre - b), spacing.spread)
    far = jnp.maximum(b - spacing.centre, spacing.centre - a)
    distance = jnp.sqrt(near) * jnp.sqrt(far)
    logarithmic = spacing.centre + jnp.where(b > spacing.centre, distance, -distance)
    return jnp.where(
        (far > 8 * near) & (a < logarithmic) & (logarithmic < b), logarithmic, a + (b - a) / 2
    )


@functools.partial(fused, in_place=0)
def _mark(
    marks: Array, table: Array, split: Split, runs: Rows, shift: Array, rule: tuple[Array, ...]
) -> Array:
    """The number of levels to add below each slot. Level p of node i has slot p + shift[i]."""
    slots, whole, near, added = rule
    marks = for_loop(0, slots + 1, lambda slot, marks: put(marks, slot, 0), marks)

    def node(i: Array, marks: Array) -> Array:
        row, best = split.rows.of(i), get(split.best, i)
        away = get(shift, i) + 1 - row.offset

        def cell(place: Array, marks: Array) -> Array:
            matters = get(split.dip, place) > split.threshold
            matters |= get(split.dip, place + 1) > split.threshold
            return put(marks, place + away, get(marks, place + away) | matters)

        def stretch(state: tuple[Array, Array]) -> tuple[Array, Array]:
            marks, start = state
            is_narrow = row.last - row.first <= whole
            ends = jnp.where(start < best, best, row.last)
            stop = jnp.where(is_narrow, row.last, jnp.minimum(start + near, ends))
            marks = for_loop(row.offset + start, row.offset + stop, cell, marks)
            return marks, jnp.where(stop < ends, jnp.maximum(stop, ends - near), stop)

        return while_loop(lambda state: state[1] < row.last, stretch, (marks, row.first))[0]

    def run(i: Array, marks: Array) -> Array:
        row = runs.of(i)

        def add_up(p: Array, marks: Array) -> Array:
            slot, a, b = row.offset + p + 1, get(table, p), get(table, p + 1)
            middle = a + (b - a) / 2
            divides = (a < middle) & (middle < b) & (b - a > split.spacing.floor)
            more = jnp.where(divides, added * get(marks, slot), 0)
            return put(marks, slot, get(marks, slot - 1) + more)

        return for_loop(row.first, row.last + 1, add_up, marks)

    return for_loop(0, len(shift), run, for_loop(0, len(shift), node, marks))


@functools.partial(fused, in_place=0)
def _rewrite(
    arrays: tuple[Array, Array], marks: Array, runs: Rows, spacing: Spacing, size: Array
) -> Any:
    """The table with every component's run copied and its marked cells split, by way of a spare."""
    table, spare = arrays

    def run(i: Array, spare: Array) -> Array:
        row = runs.of(i)

        def level(p: Array, spare: Array) -> Array:
            slot, a, b = row.offset + p, get(table, p), get(table, p + 1)
            middle = _midpoint(a, b, spacing)
            is_quartered = get(marks, slot + 1) - get(marks, slot) == 3
            second = jnp.where(is_quartered, _midpoint(a, middle, spacing), middle)
            # Unwanted points are overwritten by the next level.
            for i, point in enumerate((a, second, middle, _midpoint(middle, b, spacing))):
                spare = put(spare, slot + get(marks, slot) + i, point)
            return spare

        return for_loop(row.first, row.last + 1, level, spare)

    spare = for_loop(0, len(runs.first), run, spare)
    return for_loop(0, size, lambda p, table: put(table, p, get(spare, p)), table), spare


class Limits(NamedTuple):
    """The most levels for all entries together and for any one, and which rules to use.

    While cells are coarse, a wide window is no sign of a tie, and generous rules split all of it.
    """

    capacity: int
    width: int
    is_coarse: Array
    generous_only: Array


class Refined(NamedTuple):
    """The next windows. If they did not fit, or no cell was split, they must not be used."""

    windows: Windows
    fits: Array
    splits: Array
    marks: Array
    spare: Array


class _Attempt(NamedTuple):
    """The marks by one rule, and the first and last levels that they give each window."""

    marks: Array
    ends: Array
    rule: Array
    fits: Array


def refine(
    problem: Problem,
    table: Array,
    split: Split,
    label: Array,
    work: tuple[Array, Array],
    limits: Limits,
) -> Refined:
    """Keeps the levels within `split.rows`, and halves cells as far as the budget allows.

    Args:
      problem: The problem.
      table: The present levels.
      split: The narrowed windows, and what decides which cells to split.
      label: The component of each node.
      work: Arrays to overwrite: integers and floats, each longer than `table`.
      limits: The budget.
    """
    rows, size, (capacity, width) = split.rows, problem.graph.size, limits[:2]
    is_leader = label == jnp.arange(size)
    first = jnp.where(is_leader, jax.ops.segment_min(rows.first, label, size), 0)
    last = jnp.where(is_leader, jax.ops.segment_max(rows.last, label, size), -1)
    stop = running(jnp.add, last - first + 1)
    runs = Rows(first, last, stop - 1 - last)
    shift, slots = runs.offset[label], jnp.minimum(stop[-1], len(table) - TILE)

    def attempt(state: _Attempt) -> _Attempt:
        index = state.rule
        whole, near, added = jnp.array(_RULES, jnp.int32)[index]
        rule = slots, jnp.where(limits.is_coarse & (index < _GENEROUS), width, whole), near, added
        marks = _mark(state.marks, table, split, runs, shift, rule)
        ends = jnp.stack([rows.first, rows.last]) + shift
        ends += jnp.take(marks, ends, mode="clip")
        counts = ends[1] - ends[0] + 1
        share = jnp.array(_SHARES, jnp.float32)[index]
        fits = at_entries(counts, problem.owner).sum(dtype=jnp.float32) <= share * capacity
        fits &= (stop[-1] + get(marks, slots - 1) <= share * (len(table) - TILE)) & (
            counts.max() <= share * width
        )
        return _Attempt(marks, ends, index + 1, fits)

    start = _Attempt(work[0], jnp.zeros((2, size), jnp.int32), jnp.int32(0), jnp.array(False))
    rules = jnp.where(limits.generous_only, _GENEROUS, len(_RULES))
    marks, ends, _, fits = while_loop(lambda s: ~s.fits & (s.rule < rules), attempt, start)
    splits = get(marks, slots - 1)
    runs = runs._replace(last=lax.select(fits, runs.last, runs.first - 1))
    table, spare = _rewrite(
        (table, work[1]), marks, runs, split.spacing, jnp.where(fits, slots + splits, 0)
    )
    return Refined(Windows(table, *ends), fits, splits, marks, spare)
