"""Builds the next table: the levels within the narrowed windows, and more in the cells that matter.

Each component's run of levels is copied to consecutive slots. `added[slot]` counts the new levels
below that slot, less those that are dropped, so its level moves to `slot + added[slot]`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.numerics.loops import (
    as_int,
    cleared,
    for_loop,
    get,
    indices,
    put,
    put_tile,
    scan,
    while_loop,
)
from isojax._src.numerics.xla_hints import fused
from isojax._src.regression.certified.narrowing import MAX_SMOOTH_WIDTH
from isojax._src.regression.certified.tabulate import AT_BOTTOM, MATTERS, TOO_COARSE
from isojax._src.regression.certified.windows import Budget, Windows, is_streamed, varying_range
from isojax._src.regression.problem import Problem


class _Rule(NamedTuple):
    """Which of the cells that matter are split.

    Attributes:
      whole: All of an entry's, if it has at most this many. More are likely to span a tie.
      near: Otherwise, those this near to its ends and to its best level.
      urgency: And any that are this urgent.
      added: The number of levels that a split adds.
      percent: The share of the budget that the rule may use.
    """

    whole: Any
    near: Any
    urgency: Any
    added: Any
    percent: Any


# The first rule that fits is used. Some of the budget is left to the frugal ones, on which tied
# optima depend.
_RULES = (
    _Rule(whole=256, near=8, urgency=AT_BOTTOM, added=3, percent=60),
    _Rule(whole=32, near=4, urgency=TOO_COARSE, added=3, percent=60),
    _Rule(whole=32, near=4, urgency=TOO_COARSE, added=1, percent=80),
    _Rule(whole=16, near=2, urgency=TOO_COARSE + 1, added=1, percent=90),
    _Rule(whole=0, near=1, urgency=TOO_COARSE + 1, added=1, percent=100),
)
# The first rule is a luxury, for rounds that take at most this many cells a point, or in all.
_CHEAP_CELLS_PER_POINT, _CHEAP_CELLS = 512, 2**19


class Spacing(NamedTuple):
    """Where the data are, and the width below which a cell is not split."""

    centre: Array
    spread: Array
    floor: Array


class Memory(NamedTuple):
    """Working arrays as long as the table."""

    added: Array
    spare: Array
    # The changes in how many entries and nodes need each slot's level, where not all are kept.
    needs: Array | None


class Refined(NamedTuple):
    """The next windows, which must not be used unless they fit; and their number of cells."""

    windows: Windows
    fits: Array
    splits: Array
    # `splits` is the levels added less those dropped, so it can be zero though the table changed.
    is_altered: Array
    cells: Array
    memory: Memory
    is_cramped: Any = None


class _Count(NamedTuple):
    """The counts so far; and how many ask for the next cell's split, or use its level."""

    added: Array
    total: Array
    askers: Array
    users: Array
    altered: Array


def spacing_of(problem: Problem, quantiles: Array) -> Spacing:
    """From the first levels. In the problem's units, a scale is about 1."""
    quarter = (len(quantiles) + 1) // 4
    lower, centre, upper = jnp.clip(quantiles[quarter - 1 :: quarter], problem.low, problem.high)
    eps, unit = jnp.finfo(centre.dtype).eps, jnp.minimum(problem.high - problem.low, 1)
    return Spacing(centre, jnp.maximum(upper - lower, unit / 16), eps * eps * unit)


def empty_memory(problem: Problem, windows: Windows) -> Memory:
    # Off a chain, components copy the same levels, and most would hold those of others' targets.
    prunes = problem.graph.kind != "chain" and varying_range(problem) is not None
    zeros = jnp.zeros(len(windows.table), jnp.int32)
    return Memory(zeros, jnp.zeros_like(windows.table), zeros if prunes else None)


def _midpoint(a: Array, b: Array, spacing: Spacing) -> Array:
    """The middle of a cell; on a logarithmic scale if it reaches far beyond the data."""
    near = jnp.maximum(jnp.maximum(a - spacing.centre, spacing.centre - b), spacing.spread)
    far = jnp.maximum(b - spacing.centre, spacing.centre - a)
    distance = jnp.sqrt(near) * jnp.sqrt(far)
    logarithmic = spacing.centre + jnp.where(b > spacing.centre, distance, -distance)
    is_far = (far > 8 * near) & (a < logarithmic) & (logarithmic < b)
    return jnp.where(is_far, logarithmic, a + (b - a) / 2)


def _each_level(runs: Rows, visit: Callable[[Rows, Array, Any], Any], state: Any) -> Any:
    """Calls `visit(run, level, state)` on the runs' levels, by rising slot."""

    def run(node: Array, state: Any) -> Any:
        row = runs.of(node)
        return for_loop(row.first, row.last + 1, functools.partial(visit, row), state)

    return for_loop(0, len(runs.first), run, state)


def _rule(index: Array) -> _Rule:
    return _Rule(*jnp.array(_RULES, jnp.int32)[index])


def _cover(changes: Array, start: Array, stop: Array) -> Array:
    """Adds 1 to the running sum of these changes, from `start` to just before `stop`."""
    changes = put(changes, start, get(changes, start) + 1)
    return put(changes, stop, get(changes, stop) - 1)


@functools.partial(fused, in_place=0)
def _ask(changes: Array, stretch: tuple[Array, ...], index: Array, natural: Array) -> Array:
    """Covers the slots at which each entry asks for splits, by the rule of this index."""
    rule = _rule(index)
    whole = rule.whole + jnp.where(rule.urgency <= TOO_COARSE, natural, 0)

    def visit(changes: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
        begin, _, end = entry
        near = jnp.where(end - begin <= whole, end - begin, rule.near)
        for anchor in entry:
            changes = _cover(
                changes, jnp.clip(anchor - near, begin, end), jnp.clip(anchor + near, begin, end)
            )
        return changes, None

    return scan(visit, changes, stretch)[0]


@functools.partial(fused, in_place=0)
def _count(
    changes: Array,
    needs: Array | None,
    levels: tuple[Array, Array],
    runs: Rows,
    index: Array,
    floor: Array,
) -> _Count:
    """Overwrites those changes with `added`. `levels` holds the table and the urgencies."""
    (table, urgency), rule = levels, _rule(index)

    def visit(run: Rows, level: Array, count: _Count) -> _Count:
        # The cell above a run's last level is not its own, though it may be another run's.
        a, b = get(table, level), get(table, jnp.minimum(level + 1, run.last))
        slot, need = run.offset + level, as_int(get(urgency, level))
        divides = (a < a + (b - a) / 2) & (a + (b - a) / 2 < b) & (b - a > floor)
        splits = divides & (need >= jnp.where(count.askers > 0, MATTERS, rule.urgency))
        users = count.users + (1 if needs is None else get(needs, slot))
        added, more = (
            put(count.added, slot, count.total),
            jnp.where(users > 0, rule.added * as_int(splits), -1),
        )
        askers, altered = count.askers + get(added, slot + 1), count.altered + as_int(more != 0)
        return _Count(added, count.total + more, askers, users, altered)

    zero = jnp.int32(0)
    return _each_level(runs, visit, _Count(changes, zero, get(changes, 0), zero, zero))


@functools.partial(fused, in_place=0)
def _cover_all(changes: Array, ranges: tuple[Array, Array]) -> Array:
    return scan(lambda changes, ends: (_cover(changes, *ends), None), changes, ranges)[0]


def _needs(spent: Array, slots: Array, windows: Windows) -> Array:
    """A level is needed where a window ends, or where an entry's loss varies."""
    start = jnp.concatenate([windows.first, windows.last, windows.begin])
    stop = jnp.concatenate(
        [windows.first + 1, windows.last + 1, windows.end + as_int(windows.begin < windows.end)]
    )
    return _cover_all(cleared(spent, slots + 1), (start, stop))


@functools.partial(fused, in_place=0)
def _rewrite(
    arrays: tuple[Array, Array], added: Array, runs: Rows, spacing: Spacing, size: Array
) -> Any:
    """The table with the runs copied and their cells split, by way of a spare.

    With a new `size` of zero it is left as it is.
    """
    table, spare = arrays

    def visit(run: Rows, level: Array, spare: Array) -> Array:
        a, b, slot = get(table, level), get(table, level + 1), run.offset + level
        middle = _midpoint(a, b, spacing)
        is_quartered = get(added, slot + 1) - get(added, slot) == 3
        second = jnp.where(is_quartered, _midpoint(a, middle, spacing), middle)
        # Unwanted points are overwritten by the next level.
        return put_tile(
            spare,
            slot + get(added, slot),
            jnp.stack([a, second, middle, _midpoint(middle, b, spacing)]),
        )

    spare = for_loop(0, as_int(size > 0), lambda _, spare: _each_level(runs, visit, spare), spare)
    return for_loop(0, size, lambda p, table: put(table, p, get(spare, p)), table), spare


def _runs(first: Array, last: Array, label: Array) -> Rows:
    """The levels of each component, at its first node, and their slots."""
    size = len(label)
    is_leader = label == indices(size)
    first = jnp.where(is_leader, jax.ops.segment_min(first, label, size), 0)
    return packed(first, jnp.where(is_leader, jax.ops.segment_max(last, label, size), -1))


def _natural_width(problem: Problem) -> Array:
    """How many more cells a window may keep with no tie, where marginal costs narrow it.

    Their slack is the dips of all the nodes, which a stiff penalty makes large.
    """
    if problem.smoothness is None or not problem.graph.is_forest:
        return jnp.int32(0)
    width = 4 * jnp.sqrt(problem.graph.size * problem.stiffness())
    return as_int(jnp.minimum(width, MAX_SMOOTH_WIDTH))


def refine(
    problem: Problem,
    windows: Windows,
    best: Array,
    label: Array,
    urgency: Array,
    spacing: Spacing,
    memory: Memory,
    budget: Budget,
) -> Refined:
    """Keeps the levels within the windows, and splits cells as far as the budget allows.

    Args:
      problem: The problem.
      windows: The narrowed windows, in the present table.
      best: Each node's level of least lowered loss.
      label: Each node's component.
      urgency: How much each cell needs splitting.
      spacing: Where to split it.
      memory: Arrays to overwrite.
      budget: The limits.
    """
    if problem.graph.kind != "chain":
        # Components whose wide windows overlap share one run, if copies would crowd the table.
        apart = _runs(windows.first, windows.last, label)
        copies = (apart.last - apart.first + 1).astype(jnp.float32).sum()
        room = jnp.maximum(budget.table // 4, 2 * windows.last.max())
        label = jnp.where(copies > room.astype(jnp.float32), 0, label)
    runs, is_smooth = _runs(windows.first, windows.last, label), problem.smoothness is not None
    shift, slots = runs.offset[label], jnp.minimum(runs.stop, budget.memory)
    window = problem.at(windows.first), problem.at(windows.last)
    begin, end = (
        jnp.clip(level, *window) + problem.at(shift) for level in (windows.begin, windows.end)
    )
    stretch = begin, problem.at(best + shift), end
    in_slots = Windows(
        None, windows.first + shift, windows.last + shift, runs.first[label] + shift, begin, end
    )
    needs = None if memory.needs is None else _needs(memory.needs, slots, in_slots)
    natural = _natural_width(problem)
    cheap = _CHEAP_CELLS_PER_POINT * problem.num_present().astype(jnp.float32)
    cheap = jnp.clip(cheap, _CHEAP_CELLS, budget.cells)

    def attempt(state: tuple[Refined, Array]) -> tuple[Refined, Array]:
        tried, index = state
        changes = _ask(cleared(tried.memory.added, slots + 1), stretch, index, natural)
        count = _count(changes, needs, (windows.table, urgency), runs, index, spacing.floor)
        added = count.added
        moved = jax.tree.map(lambda slot: slot + jnp.take(added, slot, mode="clip"), in_slots)
        counts = (
            moved.end - moved.begin
            if is_streamed(problem.graph, is_smooth)
            else problem.at(moved.last - moved.first)
        )
        cells, splits = (counts + 1).astype(jnp.float32).sum(), get(added, slots - 1)
        used = jnp.array(
            [
                cells / jnp.where(index == 0, cheap, budget.cells).astype(jnp.float32),
                (runs.stop + jnp.maximum(splits, 0)).astype(jnp.float32) / budget.table,
                (moved.last - moved.base).max().astype(jnp.float32) / budget.width,
                counts.max().astype(jnp.float32)
                / (MAX_SMOOTH_WIDTH if is_smooth else budget.table),
            ]
        ).max()
        fits = 100 * used < _rule(index).percent.astype(jnp.float32)
        spent = tried.memory._replace(added=added)
        return Refined(moved, fits, splits, count.altered > 0, cells, spent), index + 1

    # A cut with smoothness grows with the square of the windows, so it never has that luxury.
    no = jnp.array(False)
    untried = Refined(in_slots, no, jnp.int32(0), no, jnp.float32(0), memory._replace(needs=None))
    refined, _ = while_loop(
        lambda state: ~state[0].fits & (state[-1] < len(_RULES)),
        attempt,
        (untried, jnp.int32(is_smooth and not problem.graph.is_forest)),
    )
    has_room = (runs.stop + jnp.maximum(refined.splits, 0) < budget.memory) & (
        refined.cells <= float(budget.stored or np.inf)
    )
    refined = refined._replace(fits=refined.fits & has_room, is_cramped=refined.fits & ~has_room)
    size = jnp.where(refined.fits, slots + refined.splits, 0)
    table, spare = _rewrite(
        (windows.table, memory.spare), refined.memory.added, runs, spacing, size
    )
    return refined._replace(
        windows=refined.windows._replace(table=table),
        memory=Memory(refined.memory.added, spare, needs),
    )
