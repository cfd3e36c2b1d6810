"""Builds the next table: the levels within the narrowed windows, and more in the cells that matter.

Think of each component's run of levels as first copied to consecutive places, which are called
slots. `added[slot]` then counts the new levels below that slot, less the levels that are dropped.
So the level in a slot moves to the place `slot + added[slot]` of the next table.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows, each_level, packed
from isojax._src.numerics.loops import (
    as_int,
    cleared,
    fold,
    for_loop,
    get,
    indices,
    put,
    put_tile,
    while_loop,
)
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import at_entries
from isojax._src.orders.traversal import spans
from isojax._src.regression.certified import split_rules
from isojax._src.regression.certified.budget import MAX_BUDGET, Budget
from isojax._src.regression.certified.windows import Windows, varying_range
from isojax._src.regression.problem import Problem


class Spacing(NamedTuple):
    """The median and the spread of the targets, and the width below which no cell is split."""

    centre: Array
    spread: Array
    floor: Array


class Memory(NamedTuple):
    """Working arrays as long as the table, which every round uses again.

    Attributes:
      added: The counts that are described at the top of this file.
      spare: A second table, in which the next one is built.
      needs: The differences between neighbouring slots in how many entries and nodes need their
        levels. None if all the levels within the windows are kept.
    """

    added: Array
    spare: Array
    needs: Array | None


class Refined(NamedTuple):
    """The outcome of splitting.

    Attributes:
      windows: The next windows, which must not be used unless they fit.
      fits: Whether they are within the budget.
      splits: The number of levels added, less the number dropped.
      is_altered: Whether any level was added or dropped.
      cells: The number of cells in the next round.
      memory: The working arrays.
    """

    windows: Windows
    fits: Array
    splits: Array
    is_altered: Array
    cells: Array
    memory: Memory


class Request(NamedTuple):
    """What a round has found out about the cells.

    Attributes:
      owner: The node of each entry, or None if that is its position.
      label: The component of each node.
      best: Each node's level of least lowered loss.
      priority: How much each cell needs splitting.
      spacing: Where to split a cell.
      terms: How the rules for splitting apply to this problem.
    """

    owner: Array | None
    label: Array
    best: Array
    priority: Array
    spacing: Spacing
    terms: split_rules.Terms


class _Attempt(NamedTuple):
    refined: Refined
    next_rule: Array


def spacing_of(problem: Problem, quantiles: Array) -> Spacing:
    """The spacing, from the first levels. In the problem's units, the loss's scale is about 1."""
    quarter = (len(quantiles) + 1) // 4
    lower, centre, upper = jnp.clip(quantiles[quarter - 1 :: quarter], problem.low, problem.high)
    eps, unit = jnp.finfo(centre.dtype).eps, jnp.minimum(problem.high - problem.low, 1)
    return Spacing(centre, jnp.maximum(upper - lower, unit / 16), eps * eps * unit)


def empty_memory(problem: Problem, windows: Windows) -> Memory:
    # Off an ordered chain, many components copy the same levels, and most of those lie near the
    # targets of other components. So levels that no entry of a component needs are dropped.
    prunes = not problem.graph.is_total and varying_range(problem) is not None
    zeros = jnp.zeros(len(windows.table), jnp.int32)
    return Memory(zeros, windows.table, zeros if prunes else None)


def _midpoint(a: Array, b: Array, spacing: Spacing) -> Array:
    """The middle of a cell; on a logarithmic scale if it reaches far beyond the data."""
    near = jnp.maximum(jnp.maximum(a - spacing.centre, spacing.centre - b), spacing.spread)
    far = jnp.maximum(b - spacing.centre, spacing.centre - a)
    distance = jnp.sqrt(near) * jnp.sqrt(far)
    logarithmic = spacing.centre + jnp.where(b > spacing.centre, distance, -distance)
    is_far = (far > 8 * near) & (a < logarithmic) & (logarithmic < b)
    return jnp.where(is_far, logarithmic, a + (b - a) / 2)


def _rewrite(
    arrays: tuple[Array, Array], added: Array, runs: Rows, spacing: Spacing, size: Array
) -> Any:
    """The next table, which is built in the spare one and then copied back.

    If its `size` is zero, the table is left as it is.
    """
    table, spare = arrays

    def visit(run: Rows, level: Array, spare: Array) -> Array:
        a, b, slot = get(table, level), get(table, level + 1), run.offset + level
        middle = _midpoint(a, b, spacing)
        is_quartered = get(added, slot + 1) - get(added, slot) == 3
        second = jnp.where(is_quartered, _midpoint(a, middle, spacing), middle)
        # All four points are written. The next level overwrites those that this cell does not need.
        return put_tile(
            spare,
            slot + get(added, slot),
            jnp.stack([a, second, middle, _midpoint(middle, b, spacing)]),
        )

    spare = for_loop(0, as_int(size > 0), lambda _, spare: each_level(runs, visit, spare), spare)
    return for_loop(0, size, lambda p, table: put(table, p, get(spare, p)), table), spare


def _runs(windows: Windows, label: Array) -> Rows:
    """The range of levels of each component, stored at its first node, and packed into slots."""
    is_leader = label == indices(len(label))
    first, last = spans(label, windows.first, windows.last)
    return packed(jnp.where(is_leader, first, 0), jnp.where(is_leader, last, -1))


def _in_slots(windows: Windows, runs: Rows, request: Request) -> tuple[Windows, Array]:
    """The windows, and each entry's best level, as slots."""
    at, shift = functools.partial(at_entries, owner=request.owner), runs.offset[request.label]
    begin, end = (
        jnp.clip(level, at(windows.first), at(windows.last)) + at(shift)
        for level in (windows.begin, windows.end)
    )
    first, last, base = windows.first, windows.last, runs.first[request.label]
    copied = Windows(None, first + shift, last + shift, base + shift, begin, end)
    return copied, at(request.best + shift)


def _capped_sum(a: Array, b: Array) -> Array:
    """A sum that stops growing once it is beyond any budget, so that it cannot overflow."""
    return jnp.minimum(a + b, MAX_BUDGET + 1)


def _split(
    arrays: tuple[Array, Memory],
    windows: Windows,
    request: Request,
    budget: Budget,
) -> Refined:
    """Tries the rules in turn, and rewrites the table by the first that fits."""
    (table, memory), runs, terms = arrays, _runs(windows, request.label), request.terms
    (copied, best), slots = _in_slots(windows, runs, request), jnp.minimum(runs.stop, budget.table)
    needs = None if memory.needs is None else split_rules.needs_of(memory.needs, slots, copied)

    def attempt(state: _Attempt) -> _Attempt:
        index, changes = state.next_rule, cleared(state.refined.memory.added, slots + 1)
        changes = split_rules.ask(
            changes, (copied.begin, best, copied.end), index, terms.extra_width
        )
        count = split_rules.count_added(
            changes, needs, (table, request.priority), runs, index, request.spacing.floor
        )
        moved = jax.tree.map(lambda slot: slot + jnp.take(count.added, slot, mode="clip"), copied)
        widths = moved.end - moved.begin
        if budget.counts_flat_cells:
            widths = at_entries(moved.last - moved.first, request.owner)
        cells, splits = fold(_capped_sum, widths + 1), get(count.added, slots - 1)
        demands = (
            (cells, jnp.where(index == 0, terms.cheap_cells, budget.cells)),
            (runs.stop + jnp.maximum(splits, 0), budget.table),
            (fold(jnp.maximum, moved.last - moved.base), budget.run),
            (fold(jnp.maximum, widths), budget.window),
        )
        used, allowed = jnp.array(demands, jnp.float32).T
        percent = split_rules.rule_at(index).percent.astype(jnp.float32)
        fits = (100 * (used / allowed) < percent).all()
        buffer = state.refined.memory._replace(added=count.added)
        return _Attempt(Refined(moved, fits, splits, count.altered > 0, cells, buffer), index + 1)

    def goes_on(state: _Attempt) -> Array:
        return ~state.refined.fits & (state.next_rule < len(split_rules.RULES))

    no, zero = jnp.array(False), jnp.int32(0)
    untried = Refined(copied, no, zero, no, zero, memory._replace(needs=None))
    refined = while_loop(goes_on, attempt, _Attempt(untried, terms.first_rule)).refined
    size, added = jnp.where(refined.fits, slots + refined.splits, 0), refined.memory.added
    table, spare = _rewrite((table, memory.spare), added, runs, request.spacing, size)
    return refined._replace(
        windows=refined.windows._replace(table=table), memory=Memory(added, spare, needs)
    )


def refine(
    problem: Problem, windows: Windows, request: Request, memory: Memory, budget: Budget
) -> Refined:
    """Keeps the levels in the narrowed windows, and splits cells as far as the budget allows."""
    if not problem.graph.is_total:
        # Each component has its own copy of the levels. If wide windows would make those copies
        # crowd the table, all the components share one run instead.
        apart = _runs(windows, request.label)
        copies = (apart.last - apart.first + 1).astype(jnp.float32).sum()
        room = jnp.maximum(budget.table // 4, 2 * windows.last.max()).astype(jnp.float32)
        request = request._replace(label=jnp.where(copies > room, 0, request.label))
    split = fused(functools.partial(_split, budget=budget), in_place=0)
    # A fused function must read all that it is given.
    ranges = windows._replace(table=None, base=None)  # type: ignore[arg-type]
    return split((windows.table, memory), ranges, request)
