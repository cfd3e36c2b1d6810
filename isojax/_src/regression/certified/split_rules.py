"""Which cells are split, by rules from the most generous to the most frugal.

They work on slots, the places to which `split_cells` copies the levels that are left.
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
    """Which of the cells that matter are split.

    Attributes:
      whole: All of an entry's, if it has at most this many. More are likely to span a tie.
      near: Otherwise, those this near to its ends and to its best level.
      priority: And any that are this urgent.
      added: The number of levels that a split adds.
      percent: The share of the budget that the rule may use.
    """

    whole: Any
    near: Any
    priority: Any
    added: Any
    percent: Any


# The first rule that fits is used. Some of the budget is left to the frugal ones, on which tied
# optima depend.
RULES = (
    Rule(whole=256, near=8, priority=AT_BOTTOM, added=3, percent=60),
    Rule(whole=32, near=4, priority=TOO_COARSE, added=3, percent=60),
    Rule(whole=32, near=4, priority=TOO_COARSE, added=1, percent=80),
    Rule(whole=16, near=2, priority=TOO_COARSE + 1, added=1, percent=90),
    Rule(whole=0, near=1, priority=TOO_COARSE + 1, added=1, percent=100),
)
# The first rule is a luxury, for rounds that take at most this many cells a point, or in all.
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
    """The counts so far; and how many ask for the next cell's split, or use its level."""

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
    """Covers the slots at which each entry asks for splits, by the rule of this index."""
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
    """Overwrites those changes with `added`. `levels` holds the table and the priorities."""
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
    """A level is needed where a window ends, or where an entry's loss varies."""
    start = jnp.concatenate([windows.first, windows.last, windows.begin])
    stop = jnp.concatenate(
        [windows.first + 1, windows.last + 1, windows.end + as_int(windows.begin < windows.end)]
    )
    changes = cleared(buffer, slots + 1)
    return scan(lambda changes, ends: (_cover(changes, *ends), None), changes, (start, stop))[0]
