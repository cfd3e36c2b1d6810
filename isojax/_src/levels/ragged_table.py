"""The layout of a table of costs in which each node has its own range of levels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import get, running


class Rows(NamedTuple):
    """Each node's levels run from `first` to `last`, and level p costs `costs[offset + p]`.

    An edge binds only if the ranges of its ends overlap, and then the ranges' ends respect it too.
    """

    first: Array
    last: Array
    offset: Array

    def of(self, node: Array) -> "Rows":
        return Rows(*(get(field, node) for field in self))


class Penalty(NamedTuple):
    """The cost `smoothness / 2 * (table[p] - table[q])²` of an edge between levels p and q."""

    table: Array
    smoothness: Array


def packed(first: Array, last: Array) -> Rows:
    """Rows that follow one another, with no space between them."""
    return Rows(first, last, running(jnp.add, last - first + 1) - 1 - last)
