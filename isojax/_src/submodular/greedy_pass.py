"""The greedy algorithm of the paper's section 4.1, over one variable for each node.

It sorts the entries of the matrix ρ, raises the variables in that sequence, and evaluates the
function along the way. The differences of the values are a subgradient of the extension at ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import as_int, scan
from isojax._src.numerics.xla_hints import fused

# The most entries of the points that are evaluated at once.
_CHUNK_ENTRIES = 2**15


class Pass(NamedTuple):
    """A path from the lowest point to the highest, raising one node by one level at each step.

    Attributes:
      values: The function along the path, from the lowest point on.
      position: For each node and level above the lowest, the step that raises the node to it.
    """

    values: Array
    position: Array

    @property
    def subgradient(self) -> Array:
        return jnp.diff(self.values)[self.position]

    @property
    def best_levels(self) -> Array:
        return (self.position < as_int(jnp.argmin(self.values))).sum(axis=1, dtype=jnp.int32)


def sort(survival: Array) -> tuple[Array, Array]:
    """The node raised at each step, and `Pass.position`, for a matrix that is in the cone.

    Ties go to the lower level, then to the node that is higher in the order, so that every point
    on the path respects the order.
    """
    size, width = survival.shape
    sorter = jnp.argsort(-survival[::-1].T.ravel(), stable=True).astype(jnp.int32)
    position = jnp.zeros_like(sorter).at[sorter].set(jnp.arange(len(sorter), dtype=jnp.int32))
    return size - 1 - sorter % size, position.reshape(width, size).T[::-1]


@fused
def _walk(levels: Array, raised: Array) -> tuple[Array, Array]:
    nodes = jnp.arange(len(levels), dtype=jnp.int32)
    return scan(lambda levels, node: (levels + as_int(nodes == node),) * 2, levels, raised)


def evaluate(oracle: Callable[[Array], Array], raised: Array, size: int) -> Array:
    """The oracle's values along the path, through `vmap` in chunks of bounded memory."""
    count = len(raised) + 1
    chunks = -(-count // max(_CHUNK_ENTRIES // size, 1))
    chunk = -(-count // chunks)
    # A step that raises no node gives the lowest point, and pads the last chunk.
    steps = jnp.pad(raised, (1, chunks * chunk - count), constant_values=-1).reshape(chunks, chunk)

    def advance(levels: Array, raised: Array) -> tuple[Array, Array]:
        levels, points = _walk(levels, raised)
        return levels, jax.vmap(oracle)(points)

    return scan(advance, jnp.zeros(size, jnp.int32), steps)[1].ravel()[:count]


def greedy(oracle: Callable[[Array], Array], survival: Array) -> Pass:
    """The pass at `survival`, the paper's ρ, which must be in the cone S ∩ T."""
    raised, position = sort(jax.lax.stop_gradient(survival))
    return Pass(evaluate(oracle, raised, len(survival)), position)
