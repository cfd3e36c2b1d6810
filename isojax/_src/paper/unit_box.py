"""The feasible set within one cell of the grid: the constraints of the paper's equation (6).

A cell Π A_zᵢ is rescaled to the unit box. Variables at different levels are in order wherever they
lie in their intervals. So the order constrains only a **group** of variables that share a level.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from isojax._src.core.kernels import two_levels
from isojax._src.core.kernels.copies import batched_as_one
from isojax._src.core.kernels.pav import pav
from isojax._src.core.numerics.platforms import sequential
from isojax._src.core.orders.order import Graph
from isojax._src.paper.divide_and_conquer import Labels, Vector, divide_and_conquer


def groups_of(levels: Int[Array, " n"]) -> Labels:
    """A group for each distinct level, named by the number of variables at lower levels."""
    return jnp.searchsorted(jnp.sort(levels), levels).astype(jnp.int32)


@batched_as_one
@sequential
def best_corner(graph: Graph, slopes: Vector, group: Labels) -> Vector:
    """The exact minimizer of a linear function. It lies at a corner, and so is one minimum cut."""
    is_at_top = two_levels.upper_set(graph, slopes, group)
    return is_at_top.astype(slopes.dtype)


@batched_as_one
@sequential
def project(graph: Graph, target: Vector, group: Labels) -> Vector:
    """The nearest point of the unit box that respects the order within each group."""
    if graph.kind == "chain":
        ordered, _labels = pav(target, None, group)
    else:
        ordered, _labels = divide_and_conquer(graph, target, jnp.ones_like(target), group)
    return jnp.clip(ordered, 0, 1)
