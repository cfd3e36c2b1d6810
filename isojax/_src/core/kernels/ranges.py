"""A range of levels for each node, and where their costs lie in one flat array."""

from typing import NamedTuple

from jax import Array

from isojax._src.core.numerics.loops import get


class Ranges(NamedTuple):
    """Each node's levels run from `first` to `last`, and level p costs `costs[offset + p]`.

    The cell p lies between the levels p and p + 1. An edge constrains its two nodes only if their
    ranges overlap. If it is a constraint, the ends of those ranges must then be in order too.
    """

    first: Array
    last: Array
    offset: Array

    def of(self, node: Array) -> "Ranges":
        return Ranges(*(get(field, node) for field in self))

    @property
    def stop(self) -> Array:
        """The number of entries that packed rows fill."""
        return self.offset[-1] + self.last[-1] + 1
