"""A table of costs in which each node has its own range of levels."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import for_loop, get, scan
from isojax._src.numerics.xla_hints import fused


class Rows(NamedTuple):
    """Each node's levels run from `first` to `last`, and level p costs `costs[offset + p]`.

    The cell p lies between the levels p and p + 1. An edge constrains its two nodes only if their
    ranges overlap. If it is a constraint, the ends of those ranges must then be in order too.
    """

    first: Array
    last: Array
    offset: Array

    def of(self, node: Array) -> "Rows":
        return Rows(*(get(field, node) for field in self))

    @property
    def stop(self) -> Array:
        """The number of places that packed rows fill."""
        return self.offset[-1] + self.last[-1] + 1


@fused
def _offsets(first: Array, last: Array) -> Array:
    """The offsets of packed rows, from a running sum of their lengths."""

    def place(used: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = row
        return used + (last - first + 1), used - first

    return scan(place, jnp.zeros((), first.dtype), (first, last))[1]


def packed(first: Array, last: Array) -> Rows:
    """Rows that follow one another, with no space between them."""
    return Rows(first, last, _offsets(first, last))


def each_level(rows: Rows, visit: Callable[[Rows, Array, Any], Any], state: Any) -> Any:
    """Calls `visit(row, level, state)` on the levels of one row after another."""

    def along(node: Array, state: Any) -> Any:
        row = rows.of(node)
        return for_loop(row.first, row.last + 1, functools.partial(visit, row), state)

    return for_loop(0, len(rows.first), along, state)
