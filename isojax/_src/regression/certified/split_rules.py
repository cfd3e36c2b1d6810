"""Decides which cells are split, by rules that run from the most generous to the most sparing.

The rules work on slots, which `split_cells` describes. The choice never affects the proof.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows, each_level
from isojax._src.numerics.loops import as_int, cleared, get, put, scan
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.certified.tabulate import AT_BOTTOM, MATTERS, TOO_COARSE
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem


class Rule(NamedTuple):
    """Which of the cells whose dips matter are split.

    Attributes:
      whole: An entry with at most this many cells has them all split. A wider window is likely to
        span a tie between optima, and splitting all of it would gain nothing.
      near: In such a wide window, the cells this near to its ends or to its best level are split.
      priority: A cell with at least this priority is split wherever it lies.
      added: The number of levels that a split adds to a cell.
      percent: The share of the budget that the next round may use under this rule.
    """

    whole: Any
    near: Any
    priority: Any
    added: Any
    percent: Any


# The first rule that fits is used. The generous rules leave a part of the budget to the sparing
# ones, without which a fit with tied optima could not finish.
RULES = (
    Rule(whole=256, near=8, priority=AT_BOTTOM, added=3, percent=60),
    Rule(whole=32, near=4, priority=TOO_COARSE, added=3, percent=60),
    Rule(whole=32, near=4, priority=TOO_COARSE, added=1, percent=80),
    Rule(whole=16, near=2, priority=TOO_COARSE + 1, added=1, percent=90),
    Rule(whole=0, near=1, priority=TOO_COARSE + 1, added=1, percent=100),
)
# The first rule only saves rounds. So it is used only if the next round then has at most this many
# cells a point, or this many in all.
_CHEAP_CELLS_PER_POINT, _CHEAP_CELLS = 512, 2**19


class Terms(NamedTuple):
    """How the rules apply to one problem.

    Attributes:
      first_rule: The index of the first rule to try.
      cheap_cells: The most cells that a round may have under the most generous rule.
      extra_width: How many cells beyond a rule's `whole` a window may have with no tie.
    """

    first_rule: Array
    cheap_cells: Array
    extra_width: Array


class Count(NamedTuple):
    """The state of a pass over the slots.

    Attributes:
      added: The result for the slots so far.
      total: The number of levels added so far, less the number dropped.
      askers: How many entries ask for the next cell to be split.
      users: How many entries and nodes need the present level.
      altered: The number of slots so far at which a level was added or dropped.
    """

    added: Array
    total: Array
    askers: Array
    users: Array
    altered: Array


def ordinary_terms(problem: Problem, budget: Budget) -> Terms:
    cheap = _CHEAP_CELLS_PER_POINT * problem.num_present().astype(jnp.float32)
    return Terms(jnp.int32(0), jnp.clip(cheap, _CHEAP_CELLS, budget.cells), jnp.int32(0))


def rule_at(index: Array) -> Rule:
    return Rule(*jnp.array(RULES, jnp.int32)[index])


def _cover(changes: Array, start: Array, stop: Array) -> Array:
    """Adds 1 to the running sum of these changes, from `start` to just before `stop`."""
    changes = put(changes, start, get(changes, start) + 1)
    return put(changes, stop, get(changes, stop) - 1)


def ask(changes: Array, stretch: tuple[Array, ...], index: Array, extra_width: Array) -> Array:
    """Marks the cells that each entry asks to have split, under the rule of this index.

    `stretch` has each entry's first, best and last slot. The running sum of the result is the
    number of entries that ask for each cell.
    """
    rule = rule_at(index)
    whole = rule.whole + jnp.where(rule.priority <= TOO_COARSE, extra_width, 0)

    def visit(changes: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
        begin, _, end = entry
        near = jnp.where(end - begin <= whole, end - begin, rule.near)
        for anchor in entry:
            changes = _cover(
                changes, jnp.clip(anchor - near, begin, end), jnp.clip(anchor + near, begin, end)
            )
        return changes, None

    return scan(visit, changes, stretch)[0]


def count_added(
    changes: Array,
    needs: Array | None,
    levels: tuple[Array, Array],
    runs: Rows,
    index: Array,
    floor: Array,
) -> Count:
    """Counts the levels that are added below each slot, and writes that over the result of `ask`.

    `levels` holds the table and the priorities of its cells.
    """
    (table, priority), rule = levels, rule_at(index)

    def visit(run: Rows, level: Array, count: Count) -> Count:
        # The cell above a run's last level is not its own, though it may be another run's.
        a, b = get(table, level), get(table, jnp.minimum(level + 1, run.last))
        slot, need = run.offset + level, as_int(get(priority, level))
        divides = (a < a + (b - a) / 2) & (a + (b - a) / 2 < b) & (b - a > floor)
        splits = divides & (need >= jnp.where(count.askers > 0, MATTERS, rule.priority))
        users = count.users + (1 if needs is None else get(needs, slot))
        added, more = (
            put(count.added, slot, count.total),
            jnp.where(users > 0, rule.added * as_int(splits), -1),
        )
        askers, altered = count.askers + get(added, slot + 1), count.altered + as_int(more != 0)
        return Count(added, count.total + more, askers, users, altered)

    zero = jnp.int32(0)
    return each_level(runs, visit, Count(changes, zero, get(changes, 0), zero, zero))


def needs_of(buffer: Array, slots: Array, windows: Windows) -> Array:
    """The differences in how many need each slot's level, written over `buffer`.

    A level is needed where a window ends, and where an entry's loss varies.
    """
    start = jnp.concatenate([windows.first, windows.last, windows.begin])
    stop = jnp.concatenate(
        [windows.first + 1, windows.last + 1, windows.end + as_int(windows.begin < windows.end)]
    )
    changes = cleared(buffer, slots + 1)
    return scan(lambda changes, ends: (_cover(changes, *ends), None), changes, (start, stop))[0]
