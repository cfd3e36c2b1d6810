"""Loops over rows of costs, which the dynamic program with a penalty takes in place of slopes."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.loops import for_loop, get, put, scan, while_loop
from isojax._src.numerics.xla_hints import fused


class _Climb(NamedTuple):
    """The place of the least cost so far, and how far the present cost is above that."""

    least: Array
    height: Array


class _Sum(NamedTuple):
    costs: Array
    cost: Array


@functools.partial(fused, in_place=0)
def integrate(buffer: Array, slopes: Array, rows: Rows, shift: Array) -> Array:
    """Sums the slopes that lie `shift` places further on into costs, written over `buffer`.

    Each row is summed outwards from its least cost, so that a huge cost cannot swamp the small
    ones.
    """
    zero = jnp.zeros((), buffer.dtype)

    def climb(cell: Array, state: _Climb) -> _Climb:
        height = state.height + get(slopes, shift + cell)
        return _Climb(jnp.where(height < 0, cell + 1, state.least), jnp.maximum(height, 0))

    def up(cell: Array, state: _Sum) -> _Sum:
        return _Sum(put(state.costs, cell, state.cost), state.cost + get(slopes, shift + cell))

    def down(negated: Array, state: _Sum) -> _Sum:
        cost = state.cost - get(slopes, shift - negated)
        return _Sum(put(state.costs, -negated, cost), cost)

    def fill(node: Array, costs: Array) -> Array:
        row = rows.of(node)
        start, stop = row.offset + row.first, row.offset + row.last
        least = for_loop(start, stop, climb, _Climb(start, zero)).least
        costs = for_loop(least, stop + 1, up, _Sum(costs, zero)).costs
        return for_loop(1 - least, 1 - start, down, _Sum(costs, zero)).costs

    return for_loop(0, len(rows.first), fill, buffer)


@fused
def cheap_levels(costs: Array, rows: Rows, best: Array, slack: Array) -> tuple[Array, Array]:
    """Each row's first and last level that costs at most `slack` more than its best."""

    def visit(_: None, node: tuple[Rows, Array]) -> tuple[None, tuple[Array, Array]]:
        row, level = node
        limit = get(costs, row.offset + level) + slack

        def is_dear(p: Array) -> Array:
            return (p != level) & (get(costs, row.offset + p) > limit)

        return None, (
            while_loop(is_dear, lambda p: p + 1, row.first),
            while_loop(is_dear, lambda p: p - 1, row.last),
        )

    return scan(visit, None, (rows, best))[1]
