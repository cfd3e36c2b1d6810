"""The dynamic program on a chain, turned on its side: a row is a cell, not an entry.

An ordered fit crosses each cell once, at the first entry that lies above it, and it crosses a
higher cell no sooner. So the crossings are an ordered fit too, with entries for levels. Passing an
entry costs minus its slope in that cell, and the running minimum of `slope_dp` becomes:

    for each cell, upwards:
        debt = 0
        for each entry that may lie on either side of it:
            total = balance[entry] - slope + debt
            balance[entry], debt = min(total, 0), max(total, 0)

On the way back, a crossing starts at that of the cell above, and falls through every entry that
left a debt. Where many entries share few cells, the rows are long and cost little to set up.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from isojax._src.levels.slope_log import TABLES
from isojax._src.numerics.floats import positive
from isojax._src.numerics.loops import (
    as_int,
    for_loop,
    get,
    put,
    put_at,
    while_loop,
)
from isojax._src.numerics.xla_hints import fused, materialized, where

# The cells of a band. They are taken together, which spreads XLA's cost for each step of a loop.
PARTS = 4


class Bands(NamedTuple):
    """Cells from the lowest level to the highest, of which the first `number` bands are in use.

    Band b has the cells from `levels[PARTS * b]` on. The entries before `start[b]` lie below it,
    and those from `stop[b]` on lie above it. Each of the others makes a pair with it, whose number
    is `offset[b] + entry`.
    """

    levels: Array
    start: Array
    stop: Array
    offset: Array
    number: Array


class Sweep(NamedTuple):
    """The program's state. The log has a bit for each pair, table and part that left a debt."""

    balances: Array
    debts: Array
    band: Array
    log: Array
    length: Array


class Memory(NamedTuple):
    """The long arrays, of which a sweep overwrites only what it needs."""

    log: Array
    crossings: Array


def empty_memory(bands: int, pairs: int) -> Memory:
    return Memory(jnp.zeros(pairs, jnp.int16), jnp.zeros((TABLES, PARTS * bands), jnp.int32))


def start(memory: Memory, entries: int, dtype: DTypeLike) -> Sweep:
    balances, debts = jnp.zeros((entries, TABLES), dtype), jnp.zeros((TABLES, PARTS), dtype)
    return Sweep(balances, debts, jnp.int32(0), memory.log, jnp.int32(0))


def pay(sweep: Sweep, band: Array, entry: Array, slopes: Array, is_tied: Array | None) -> Sweep:
    """The docstring's step on the next pair, whose slopes are by table and part.

    An entry that is tied to the next hands all on to it, and no crossing stops between them.
    """
    debts, balance = sweep.debts, get(sweep.balances, entry)
    owed = materialized(where(band == sweep.band, debts, 0) - slopes)
    owing = jnp.zeros(TABLES, jnp.int32)
    for part in range(PARTS):
        total = materialized(owed[:, part] + balance)
        debt = positive(total) if is_tied is None else where(is_tied, total, positive(total))
        balance, debts = total - debt, put_at(debts, (0, part), debt[:, None])
        owing |= as_int(total > 0) << part
    line = owing[0] | owing[1] << PARTS | owing[2] << 2 * PARTS
    log = put(sweep.log, sweep.length, line if is_tied is None else where(is_tied, -1, line))
    return Sweep(put(sweep.balances, entry, balance), debts, band, log, sweep.length + 1)


class _Falling(NamedTuple):
    """The entries' levels and the cells' crossings, by table; and the crossing that is falling."""

    levels: Array
    crossings: Array
    entry: Array


@functools.partial(fused, in_place=0)
def _trace_back(spent: tuple[Array, Array], bands: Bands, log: Array) -> tuple[Array, Array]:
    def cross(table: Array, back: Array, state: _Falling) -> _Falling:
        cell = PARTS * bands.number - 1 - back
        start, stop, offset = (
            get(array, cell // PARTS) for array in (bands.start, bands.stop, bands.offset)
        )
        bit = 1 << (PARTS * table + cell % PARTS)

        def falls(state: tuple[Array, Array]) -> Array:
            _, entry = state
            owes = as_int(get(log, offset + entry - 1)) & bit != 0
            return (entry > start) & ((entry > stop) | owes)

        def fall(state: tuple[Array, Array]) -> tuple[Array, Array]:
            levels, entry = state
            return put_at(levels, (table, entry - 1), cell + 1), entry - 1

        levels, entry = while_loop(falls, fall, (state.levels, state.entry))
        return _Falling(levels, put_at(state.crossings, (table, cell), entry), entry)

    def trace(table: Array, paths: tuple[Array, Array]) -> tuple[Array, Array]:
        top = _Falling(*paths, jnp.int32(paths[0].shape[1]))
        return for_loop(0, PARTS * bands.number, functools.partial(cross, table), top)[:2]

    return for_loop(0, TABLES, trace, spent)


def minimizers(sweep: Sweep, bands: Bands, memory: Memory) -> tuple[Array, Memory]:
    """Each table's least minimizer: as the entries' levels, and as crossings in the memory."""
    lowest = jnp.zeros((TABLES, len(sweep.balances)), jnp.int32)
    ranges = bands._replace(levels=None)  # type: ignore[arg-type]
    levels, crossings = _trace_back((lowest, memory.crossings), ranges, sweep.log)
    return levels, Memory(sweep.log, crossings)
