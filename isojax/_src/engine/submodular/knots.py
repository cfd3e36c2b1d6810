"""The first lattice of the adaptive search: even levels, and each bound of an entry as well."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.core.interface.bounds import by_part
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.transforms import is_traced
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import components

# The lattice may be larger than a later round, as it must hold the bounds.
# This many levels take gigabytes.
_MAX_KNOTS = 2**25


def count_bounds(graph: Graph, bounds: Bounds) -> int:
    """At least the number of distinct bounds for each entry in any connected part of the order."""
    if not bounds[0].ndim:
        return 0
    distinct = 2 * graph.size if is_traced(bounds) else len(np.unique(np.stack(bounds)))
    # A power of two lets most bounds share a compilation.
    return min(1 << (distinct - 1).bit_length(), 2 * graph.size, 2 * graph.num_edges + 2)


def initial_knots(graph: Graph, bounds: tuple[Array, Array], count: int, num_bounds: int) -> Array:
    """For each node, `count` levels across its connected part, and all the bounds in that part.

    As each bound is a level, no cell is partly out of bounds. `count_bounds` gives `num_bounds`.
    """
    if not num_bounds:
        return jnp.broadcast_to(floats.linspace(*bounds, count), (graph.size, count))
    if graph.size * (count + num_bounds) > _MAX_KNOTS:
        raise ValueError(
            f"With max_curvature, each distinct bound is a level. {graph.size:,} variables times "
            f"up to {count + num_bounds:,} levels is past the limit of {_MAX_KNOTS:,}. Use fewer "
            "distinct bounds, and do not trace them."
        )
    (low, high), label = by_part(graph, bounds), components(graph).astype(bounds[0].dtype)
    pairs = jnp.stack([jnp.tile(label, 2), jnp.concatenate(bounds)], axis=1)
    part, end = jnp.unique(pairs, axis=0, size=len(pairs), fill_value=jnp.inf).T
    index = jnp.searchsorted(part, label)[:, None] + indices(num_bounds)[None]
    part, end = (jnp.take(each, index, mode="clip") for each in (part, end))
    ends = jnp.where(part == label[:, None], end, high[:, None])
    knots = jnp.concatenate([floats.linspace(low, high, count), ends], axis=1)
    return jax.vmap(lambda row: jnp.unique(row, size=len(row), fill_value=row.max()))(knots)
