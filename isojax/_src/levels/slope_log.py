"""The way back through the log that `slope_dp` keeps.

The log has a line wherever an excess begins or ends. A line holds the cell in its upper bits. Its
three lowest bits say which tables have an excess from that cell on. For a node that lies above its
parent, cells and levels are mirrored.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.loops import as_int, for_loop, get, put
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import link

TABLES = 3
Tables = tuple[Array, ...]


def stride_of(graph: Graph, node: Array, parent: Array) -> Any:
    """1 for a node below its parent, whose cells are swept upwards, and otherwise -1."""
    return 1 if graph.kind == "chain" else 2 * as_int(parent >= node) - 1


@fused
def trace_back(graph: Graph, windows: Rows, log: Array, lengths: Array) -> Tables:
    """Each node's level in each table. Step s wrote the lines from `lengths[s]` on."""

    def decide(back: Array, state: tuple[Tables, Tables]) -> tuple[Tables, Tables]:
        (levels, given), step = state, graph.size - 1 - back
        node, parent = link(graph, step)
        own, other, stride = windows.of(node), windows.of(parent), stride_of(graph, node, parent)
        binds = (node != parent) & (own.first <= other.last) & (other.first <= own.last)
        free, stop = jnp.where(stride > 0, own.last, own.first), get(lengths, step + 1)

        def fall(lines: Array, state: tuple[Tables, Array]) -> tuple[Tables, Array]:
            # A line holds from its own cell up to that of the next line.
            (places, end), line = state, get(log, stop - 1 - lines)
            cell = line >> TABLES
            return tuple(
                jnp.where(((line >> table) & 1 == 1) & (cell < place) & (place <= end), cell, place)
                for table, place in enumerate(places)
            ), cell

        starts = (jnp.where(binds, jnp.clip(level, own.first, own.last), free) for level in given)
        places = tuple(stride * (own.offset + level) for level in starts)
        places, _ = for_loop(
            0, stop - get(lengths, step), fall, (places, stride * (own.offset + free))
        )
        levels = tuple(
            put(old, node, stride * place - own.offset)
            for old, place in zip(levels, places, strict=True)
        )
        return levels, tuple(get(level, link(graph, step - 1)[1]) for level in levels)

    start = (jnp.zeros_like(windows.first),) * TABLES, (jnp.int32(0),) * TABLES
    return for_loop(0, graph.size, decide, start)[0]
