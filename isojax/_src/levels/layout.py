"""How a round's slopes reach a dynamic program on a forest: in chunks, and row after row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.loops import as_int, get, while_loop
from isojax._src.orders.order import Graph


class Layout(NamedTuple):
    """Where the slopes go.

    Attributes:
      graph: A chain or a forest.
      windows: Each node's levels, and their places among the net slopes. Nodes of one light depth
        whose windows overlap agree on those places.
      rows: The levels at which each row has slopes, packed as they arrive, in the walk's sequence.
      step: The step of the walk to which each row belongs, or None if row i belongs to step i.
    """

    graph: Graph
    windows: Rows
    rows: Rows
    step: Array | None

    def step_of(self, row: Array) -> Array:
        """The step of the walk to which a row belongs. The walk ends after the last row."""
        if self.step is None:
            return row
        return jnp.where(row < len(self.step), get(self.step, row), self.graph.size)


class Piece(NamedTuple):
    """The part of a row that lies in a chunk: its levels, its offset, and whether the row ends."""

    start: Array
    stop: Array
    offset: Array
    is_last: Array


def each_piece(
    take: Callable[[Piece, Any], Any], sweep: Any, rows: Rows, begin: Array, size: int
) -> Any:
    """Calls `take(piece, sweep)` for the rows in a chunk of `size` places, from `begin` on.

    The sweep's field `row` is the row of the next piece, and is kept up to date here.
    """
    count, end = len(rows.first), begin + size

    def visit(state: tuple[Any, Array]) -> tuple[Any, Array]:
        sweep, _ = state
        first, last, offset = rows.of(sweep.row)
        ends = jnp.maximum(first, begin - offset), jnp.minimum(last, end - offset)
        piece = Piece(*ends, offset - begin, offset + last < end)
        row = sweep.row + as_int(piece.is_last)
        return take(piece, sweep)._replace(row=row), piece.is_last & (row < count)

    return while_loop(lambda state: state[-1], visit, (sweep, sweep.row < count))[0]
