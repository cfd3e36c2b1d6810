"""Builds the next table: the levels within the narrowed windows, and more in the cells that matter.

Which cells are split is decided by rules that run from the most generous to the most sparing. The
choice never affects the proof. Read `refine` and `_split` first, at the end.

Think of the components' runs of levels as first packed one after another, so that each level has a
packed index. `added[index]` then counts the new levels below that index, less the levels that are
dropped. So that level moves to `index + added[index]` in the next table.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.loops import (
    as_int,
    cleared,
    fold,
    for_loop,
    fused,
    get,
    indices,
    put,
    put_tile,
    scan,
    while_loop,
)
from isojax._src.core.orders.order import at_entries
from isojax._src.engine.kernels.ragged_table import each_level, packed
from isojax._src.engine.regression.certified.budget import MAX_BUDGET, Budget
from isojax._src.engine.regression.certified.tabulate import MATTERS, TOO_COARSE
from isojax._src.engine.regression.certified.windows import Windows
from isojax._src.engine.regression.problem import Problem


class _SplittingRule(NamedTuple):
    """Which of the cells whose dips matter are split.

    Attributes:
      whole: An entry with at most this many cells has them all split. A wider window is likely to
        span a tie between optima, and splitting all of it would gain nothing.
      near: In such a wide window, the cells this near to its ends or to its best level are split.
      priority: A cell with at least this priority is split wherever it lies.
      added: The number of levels that a split adds to a cell.
      percent: The percentage of the budget that the next round may use under this rule.
    """

    whole: Array | int
    near: Array | int
    priority: Array | int
    added: Array | int
    percent: Array | int


# The first rule whose next round is within its percentage of the budget is used. Windows that span
# tied optima never shrink, so a search that had spent the whole budget early could not go on
# splitting.
_RULES = (
    _SplittingRule(whole=32, near=4, priority=TOO_COARSE, added=3, percent=60),
    _SplittingRule(whole=32, near=4, priority=TOO_COARSE, added=1, percent=80),
    _SplittingRule(whole=16, near=2, priority=TOO_COARSE + 1, added=1, percent=90),
    _SplittingRule(whole=0, near=1, priority=TOO_COARSE + 1, added=1, percent=100),
)


class _Count(NamedTuple):
    """The state of a pass over the packed levels.

    Attributes:
      added: The result for the levels so far.
      total: The number of levels added so far, less the number dropped.
      askers: How many entries ask for the next cell to be split.
      users: How many entries and nodes need the present level.
      altered: The number of indices so far at which a level was added or dropped.
    """

    added: Array
    total: Array
    askers: Array
    users: Array
    altered: Array


def _rule_at(rule_number: Array) -> _SplittingRule:
    return _SplittingRule(*jnp.array(_RULES, jnp.int32)[rule_number])


def _cover(changes: Array, start: Array, stop: Array) -> Array:
    """Adds 1 to the running sum of these changes, from `start` to just before `stop`."""
    changes = put(changes, start, get(changes, start) + 1)
    return put(changes, stop, get(changes, stop) - 1)


def _ask(
    changes: Array, stretch: tuple[Array, ...], rule_number: Array, extra_width: ArrayLike
) -> Array:
    """Marks the cells that each entry asks to have split, under the rule of this number.

    `stretch` has each entry's first, best and last packed index. The running sum of the result is
    the number of entries that ask for each cell.
    """
    rule = _rule_at(rule_number)
    whole = rule.whole + jnp.where(rule.priority <= TOO_COARSE, extra_width, 0)

    def visit(changes: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
        begin, _, end = entry
        near = jnp.where(end - begin <= whole, end - begin, rule.near)
        for anchor in entry:
            start, stop = jnp.clip(anchor - near, begin, end), jnp.clip(anchor + near, begin, end)
            changes = _cover(changes, start, stop)
        return changes, None

    return scan(visit, changes, stretch)[0]


def _count_added(
    changes: Array,
    needs: Array | None,
    levels: tuple[Array, Array],
    runs: Ranges,
    rule_number: Array,
    least_width: Array,
) -> _Count:
    """Counts the levels that are added below each index, and writes that over the result of `_ask`.

    `levels` holds the table and the priorities of its cells.
    """
    (table, priority), rule = levels, _rule_at(rule_number)

    def visit(run: Ranges, level: Array, count: _Count) -> _Count:
        # The cell above a run's last level is not its own, though it may be another run's.
        a, b = get(table, level), get(table, jnp.minimum(level + 1, run.last))
        index, need = run.offset + level, as_int(get(priority, level))
        divides = (a < a + (b - a) / 2) & (a + (b - a) / 2 < b) & (b - a > least_width)
        splits = divides & (need >= jnp.where(count.askers > 0, MATTERS, rule.priority))
        users = count.users + (1 if needs is None else get(needs, index))
        added = put(count.added, index, count.total)
        more = jnp.where(users > 0, rule.added * as_int(splits), -1)
        askers, altered = count.askers + get(added, index + 1), count.altered + as_int(more != 0)
        return _Count(added, count.total + more, askers, users, altered)

    zero = jnp.int32(0)
    return each_level(runs, visit, _Count(changes, zero, get(changes, 0), zero, zero))


def _needs_of(buffer: Array, num_packed: Array, windows: Windows) -> Array:
    """The differences in how many need each packed level, written over `buffer`.

    A level is needed where a window ends, and where an entry's loss varies.
    """
    start = jnp.concatenate([windows.first, windows.last, windows.begin])
    end = windows.end + as_int(windows.begin < windows.end)
    stop = jnp.concatenate([windows.first + 1, windows.last + 1, end])
    changes = cleared(buffer, num_packed + 1)
    return scan(lambda changes, ends: (_cover(changes, *ends), None), changes, (start, stop))[0]


class Spacing(NamedTuple):
    """The median and the spread of the targets, and the width below which no cell is split."""

    centre: Array
    spread: Array
    least_width: Array


class Workspace(NamedTuple):
    """Working arrays as long as the table, which every round uses again.

    Attributes:
      added: For each packed index, the number of levels added below it, less the number dropped.
      spare: A second table, in which the next one is built.
      needs: The differences between neighbouring indices in how many entries and nodes need their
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
    memory: Workspace


class Request(NamedTuple):
    """What a round has found out about the cells.

    Attributes:
      owner: The node of each entry, or None if that is its position.
      label: The component of each node.
      best: Each node's level of least lowered loss.
      priority: How much each cell needs splitting.
      spacing: Where to split a cell.
      extra_width: How many cells beyond a rule's `whole` a window may have with no tie.
    """

    owner: Array | None
    label: Array
    best: Array
    priority: Array
    spacing: Spacing
    extra_width: ArrayLike


class _Attempt(NamedTuple):
    refined: Refined
    next_rule: Array


def spacing_of(problem: Problem, quantiles: Array) -> Spacing:
    """The spacing, from the first levels. In the problem's units, the loss's scale is about 1."""
    quarter = (len(quantiles) + 1) // 4
    lower, centre, upper = jnp.clip(quantiles[quarter - 1 :: quarter], problem.low, problem.high)
    eps, unit = jnp.finfo(centre.dtype).eps, jnp.minimum(problem.high - problem.low, 1)
    return Spacing(centre, jnp.maximum(upper - lower, unit / 16), eps * eps * unit)


def empty_workspace(windows: Windows, drops_levels: bool) -> Workspace:
    """If it `drops_levels`, a component keeps only the levels that its entries need."""
    zeros = jnp.zeros(len(windows.table), jnp.int32)
    return Workspace(zeros, windows.table, zeros if drops_levels else None)


def _midpoint(a: Array, b: Array, spacing: Spacing) -> Array:
    """The middle of a cell; on a logarithmic scale if it reaches far beyond the data."""
    near = jnp.maximum(jnp.maximum(a - spacing.centre, spacing.centre - b), spacing.spread)
    far = jnp.maximum(b - spacing.centre, spacing.centre - a)
    distance = jnp.sqrt(near) * jnp.sqrt(far)
    logarithmic = spacing.centre + jnp.where(b > spacing.centre, distance, -distance)
    is_far = (far > 8 * near) & (a < logarithmic) & (logarithmic < b)
    return jnp.where(is_far, logarithmic, a + (b - a) / 2)


def _rewrite(
    arrays: tuple[Array, Array], added: Array, runs: Ranges, spacing: Spacing, size: Array
) -> tuple[Array, Array]:
    """The next table, which is built in the spare one and then copied back.

    If its `size` is zero, the table is left as it is.
    """
    table, spare = arrays

    def visit(run: Ranges, level: Array, spare: Array) -> Array:
        a, b, index = get(table, level), get(table, level + 1), run.offset + level
        middle = _midpoint(a, b, spacing)
        is_quartered = get(added, index + 1) - get(added, index) == 3
        second = jnp.where(is_quartered, _midpoint(a, middle, spacing), middle)
        # All four points are written. The next level overwrites those that this cell does not need.
        points = jnp.stack([a, second, middle, _midpoint(middle, b, spacing)])
        return put_tile(spare, index + get(added, index), points)

    spare = for_loop(0, as_int(size > 0), lambda _, spare: each_level(runs, visit, spare), spare)
    return for_loop(0, size, lambda p, table: put(table, p, get(spare, p)), table), spare


@fused
def _spans(label: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The least `low` and the greatest `high` in each component, stored at its first node."""

    def visit(
        ends: tuple[Array, Array], node: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (least, greatest), (first, low, high) = ends, node
        least = put(least, first, jnp.minimum(get(least, first), low))
        return (least, put(greatest, first, jnp.maximum(get(greatest, first), high))), None

    return scan(visit, (low, high), (label, low, high))[0]


def _runs(windows: Windows, label: Array) -> Ranges:
    """The range of levels of each component, stored at its first node, and packed."""
    is_leader = label == indices(len(label))
    first, last = _spans(label, windows.first, windows.last)
    return packed(jnp.where(is_leader, first, 0), jnp.where(is_leader, last, -1))


def _as_packed(windows: Windows, runs: Ranges, request: Request) -> tuple[Windows, Array]:
    """The windows, and each entry's best level, as packed indices."""
    at, shift = functools.partial(at_entries, owner=request.owner), runs.offset[request.label]
    begin, end = (
        jnp.clip(level, at(windows.first), at(windows.last)) + at(shift)
        for level in (windows.begin, windows.end)
    )
    first, last, base = windows.first, windows.last, runs.first[request.label]
    copied = Windows(None, first + shift, last + shift, base + shift, begin, end)  # type: ignore[arg-type]
    return copied, at(request.best + shift)


def _capped_sum(a: Array, b: Array) -> Array:
    """A sum that stops growing once it is beyond any budget, so that it cannot overflow."""
    return jnp.minimum(a + b, MAX_BUDGET + 1)


def _split(
    arrays: tuple[Array, Workspace], windows: Windows, request: Request, budget: Budget
) -> Refined:
    """Tries the rules in turn, and rewrites the table by the first that fits."""
    (table, memory), runs = arrays, _runs(windows, request.label)
    copied, best = _as_packed(windows, runs, request)
    num_packed = jnp.minimum(runs.stop, budget.table)
    needs = None if memory.needs is None else _needs_of(memory.needs, num_packed, copied)

    def attempt(state: _Attempt) -> _Attempt:
        rule_number, changes = state.next_rule, cleared(state.refined.memory.added, num_packed + 1)
        changes = _ask(changes, (copied.begin, best, copied.end), rule_number, request.extra_width)
        levels, least_width = (table, request.priority), request.spacing.least_width
        count = _count_added(changes, needs, levels, runs, rule_number, least_width)
        moved = jax.tree.map(
            lambda index: index + jnp.take(count.added, index, mode="clip"), copied
        )
        widths = moved.end - moved.begin
        if budget.counts_flat_cells:
            widths = at_entries(moved.last - moved.first, request.owner)
        cells, splits = fold(_capped_sum, widths + 1), get(count.added, num_packed - 1)
        demands = (
            (cells, budget.cells),
            (runs.stop + jnp.maximum(splits, 0), budget.table),
            (fold(jnp.maximum, moved.last - moved.base), budget.run),
            (fold(jnp.maximum, widths), budget.window),
        )
        used, allowed = jnp.array(demands, jnp.float32).T
        percent = jnp.asarray(_rule_at(rule_number).percent, jnp.float32)
        fits = (100 * (used / allowed) < percent).all()
        buffer = state.refined.memory._replace(added=count.added)
        refined = Refined(moved, fits, splits, count.altered > 0, cells, buffer)
        return _Attempt(refined, rule_number + 1)

    def goes_on(state: _Attempt) -> Array:
        return ~state.refined.fits & (state.next_rule < len(_RULES))

    no, zero = jnp.array(False), jnp.int32(0)
    untried = Refined(copied, no, zero, no, zero, memory._replace(needs=None))
    # An attempt has vector stages, for which XLA may use threads, so its loops are outermost ones.
    refined = while_loop(goes_on, fused(attempt), _Attempt(untried, zero)).refined
    size, added = jnp.where(refined.fits, num_packed + refined.splits, 0), refined.memory.added
    table, spare = _rewrite((table, memory.spare), added, runs, request.spacing, size)
    following = refined.windows._replace(table=table)
    return refined._replace(windows=following, memory=Workspace(added, spare, needs))


def refine(
    problem: Problem, windows: Windows, request: Request, memory: Workspace, budget: Budget
) -> Refined:
    """Keeps the levels in the narrowed windows, and splits cells as far as the budget allows."""
    if not problem.graph.is_total:
        # Each component has its own copy of the levels. If wide windows would make those copies
        # crowd the table, all the components share one run instead.
        apart = _runs(windows, request.label)
        copies = (apart.last - apart.first + 1).astype(jnp.float32).sum()
        capacity = jnp.maximum(budget.table // 4, 2 * windows.last.max()).astype(jnp.float32)
        request = request._replace(label=jnp.where(copies > capacity, 0, request.label))
    split = fused(functools.partial(_split, budget=budget), in_place=0)
    # A fused function must read all that it is given.
    ranges = windows._replace(table=None, base=None)  # type: ignore[arg-type]
    return split((windows.table, memory), ranges, request)
