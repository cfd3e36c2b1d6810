"""The convex penalties on the difference `d = x[i] - x[j]` along an edge `(i, j)`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.kernels.edge_costs import EdgeCosts, Kink, Squares
from isojax._src.core.numerics.transforms import pytree
from isojax._src.core.orders.order import Graph
from isojax._src.engine.penalties.base import Penalty, Weighted, WithKink, checked_weight


def _kept(weight: ArrayLike) -> Array | np.ndarray | float:
    """A checked weight. A concrete one keeps its digits whatever JAX's precision."""
    checked = checked_weight(weight, float)
    if checked.ndim > 1:
        raise ValueError(
            "The penalty's weight must be a scalar, or a vector with one entry for each row of "
            f"orders.edges(order), not an array of shape {checked.shape}."
        )
    if checks.is_traced(checked):
        return weight if isinstance(weight, jax.Array) else checked
    return np.array(weight, float) if checked.ndim else float(np.asarray(weight))


@pytree
class QuadraticPenalty(Weighted):
    degree = 2

    @property
    def curvature(self) -> Array:
        return self.weight

    def costs(self, upper: Array, lower: Array) -> Array:
        return self.weight / 2 * (upper - lower) * (upper - lower)

    def gradient(self, graph: Graph, x: Array) -> Array:
        force = self.weight * jnp.subtract(*graph.at_edges(x))
        return graph.to_nodes(force, -force)

    def on_levels(self, graph: Graph, table: Array) -> tuple[EdgeCosts, bool]:
        return Squares(table, self.weight), True


def quadratic(weight: ArrayLike) -> Penalty:
    """`weight · d² / 2`, which smooths the fit. It is what `smoothness` stands for.

    >>> from isojax import isotonic_regression
    >>> print(isotonic_regression([3.0, 0.0], penalty=quadratic(1.0), ordered=False).x.round(3))
    [2. 1.]
    """
    return QuadraticPenalty(_kept(weight))


@pytree
class AbsolutePenalty(WithKink):
    @property
    def kink(self) -> Kink:
        return Kink(self.weight, self.weight)


def absolute(weight: ArrayLike) -> Penalty:
    """`weight · |d|`, the total variation. The fit is constant on pieces, and keeps its jumps.

    >>> from isojax import isotonic_regression
    >>> print(isotonic_regression([1.0, 2.0, 9.0, 3.0], penalty=absolute(1.0), ordered=False).x)
    [2. 2. 7. 4.]
    """
    return AbsolutePenalty(_kept(weight))


@pytree
class Hinge(WithKink):
    stands_for_order = True

    @property
    def kink(self) -> Kink:
        return Kink(jnp.zeros_like(self.weight), self.weight)


def hinge(weight: ArrayLike) -> Penalty:
    """`weight · max(-d, 0)`, the paper's penalty in place of the order (its section 3).

    Use it with `ordered=False`. The fit is nearly isotonic, and is isotonic if the weight is large
    enough.

    >>> from isojax import isotonic_regression
    >>> print(isotonic_regression([1.0, 2.0, 9.0, 3.0], penalty=hinge(1.0), ordered=False).x)
    [1. 2. 8. 4.]
    """
    return Hinge(_kept(weight))
