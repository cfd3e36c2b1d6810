"""Evaluates a function of levels along a path that raises one node by one level at each step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics.loops import as_int, fused, indices, scan
from isojax._src.core.numerics.platforms import by_platform, in_vector_code
from isojax._src.core.numerics.transforms import full_precision

# The most entries of the points that are evaluated at once: on a CPU, and on an accelerator.
_CHUNK_ENTRIES, _VECTOR_CHUNK_ENTRIES = 2**15, 2**19


@fused
def _walk(levels: Array, raised: Array) -> tuple[Array, Array]:
    nodes = indices(len(levels))
    return scan(lambda levels, node: (levels + as_int(nodes == node),) * 2, levels, raised)


def _walk_at_once(levels: Array, raised: Array) -> tuple[Array, Array]:
    steps = as_int(indices(len(levels))[None] == raised[:, None])
    points = levels[None] + jax.lax.cumsum(steps)
    return points[-1], points


def chunk_shape(count: int, size: int) -> tuple[int, int]:
    """The number and the length of equal chunks that hold `count` points of `size` entries."""
    entries = _VECTOR_CHUNK_ENTRIES if in_vector_code() else _CHUNK_ENTRIES
    chunks = -(-count // max(entries // size, 1))
    return chunks, -(-count // chunks)


@full_precision()
def values_along(oracle: Callable[[Array], Array], raised: Array, size: int) -> Array:
    """The oracle at the lowest point of `size` nodes, and then after each node is `raised` in turn.

    The values are taken through `vmap`, in chunks of bounded memory.
    """
    count = len(raised) + 1
    chunks, chunk = chunk_shape(count, size)
    # A step that raises no node gives the lowest point, and pads the last chunk.
    steps = jnp.pad(raised, (1, chunks * chunk - count), constant_values=-1).reshape(chunks, chunk)

    def advance(levels: Array, raised: Array) -> tuple[Array, Array]:
        levels, points = by_platform(_walk, _walk_at_once, levels, raised)
        return levels, jax.vmap(oracle)(points)

    return scan(advance, jnp.zeros(size, jnp.int32), steps)[1].ravel()[:count]
