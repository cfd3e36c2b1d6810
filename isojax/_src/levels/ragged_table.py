"""A table of costs in which each node has its own range of levels, and a penalty on the edges."""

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
    ranges overlap, and then the ends of those ranges must be in order too.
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


class Penalty(NamedTuple):
    """The cost `smoothness / 2 * (table[p] - table[q])²` of an edge between levels p and q.

    If `fine` is given, a wider cell at either end of the edge has its own square left out, as
    a value might lie anywhere within it. `docs/certificate.md` explains. That needs each node's
    `first` and `last` level, as no value lies in a cell between the two ends' ranges.
    """

    table: Array
    smoothness: Array
    fine: Array | None = None
    first: Array | None = None
    last: Array | None = None
    # Without `fine`, each node's value may be clipped to ordered bounds of its own.
    box: tuple[Array, Array] | None = None

    def between(self, one: Array, other: Array) -> Callable[[Array, Array], Array]:
        """The cost of the edge between two nodes, as a function of a level for each."""
        edge = jnp.maximum(one, other), jnp.minimum(one, other)
        return lambda p, q: self._cost(get, jnp, edge, jnp.maximum(p, q), jnp.minimum(p, q))

    def of_edges(self, edges: tuple[Any, Any], upper: Any, lower: Any, xp: Any = jnp) -> Any:
        """The costs at arrays of levels, in JAX or NumPy. They are zero against the order."""
        return self._cost(functools.partial(xp.take, mode="clip"), xp, edges, upper, lower)

    def _cost(self, take: Any, xp: Any, edge: tuple[Any, Any], upper: Any, lower: Any) -> Any:
        def value(level: Any) -> Any:
            return take(self.table, level)

        if self.fine is None:
            values = [value(upper), value(lower)]
            if self.box is not None:
                values = [
                    xp.clip(v, *(take(end, node) for end in self.box))
                    for v, node in zip(values, edge, strict=True)
                ]
            return self.smoothness / 2 * xp.maximum(values[0] - values[1], 0) ** 2
        # The square is expanded, so that nothing cancels.
        bottom = xp.where(upper > lower, value(lower + 1) - value(lower), 0)
        top = xp.where(upper > lower + 1, value(upper) - value(upper - 1), 0)
        middle = xp.where(upper > lower + 1, value(upper - 1) - value(lower + 1), 0)
        square = middle * (middle + 2 * (bottom + top)) + 2 * bottom * top
        first, last = map(take, (self.first, self.last), edge)
        for cell, width in ((lower, bottom), (upper - 1, top)):
            is_whole = (width <= self.fine) | ((last <= cell) & (cell < first))
            square += xp.where(is_whole, width * width, 0)
        return self.smoothness / 2 * square
