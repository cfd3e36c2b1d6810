"""What the solvers need to know of a penalty on the edges."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.kernels.edge_costs import EdgeCosts, Kink, Kinked
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.transforms import pytree
from isojax._src.core.orders.builders import arrange_edges
from isojax._src.core.orders.order import Graph, Order, structure_of


class Penalty(abc.ABC):
    """A submodular cost on each edge of an order. Build one with `isojax.penalties`.

    A built-in penalty is a pytree whose weight is traced, so a new weight needs no compilation.
    """

    # Whether there is any cost on the edges.
    is_present = True
    # Whether the cost is a convex function of the difference of the ends, which is zero at zero. A
    # solver can only take any other cost as a table, on a grid of levels.
    is_convex = False
    # Whether the cost is zero wherever the order holds.
    stands_for_order = False

    @property
    def kink(self) -> Kink | None:
        """The cost, if it is linear on each side of zero. The order's own solvers then serve."""
        return None

    @property
    def curvature(self) -> Array | None:
        """The second derivative on each edge, if the cost is quadratic."""
        return None

    @abc.abstractmethod
    def costs(self, upper: Array, lower: Array) -> Array:
        """The cost of each edge, given the values at its ends."""

    @abc.abstractmethod
    def on_levels(self, graph: Graph, table: Array) -> tuple[EdgeCosts | None, Array | bool]:
        """The costs at these values, shared or in a row for each node; and if they are valid."""

    @abc.abstractmethod
    def rescaled(self, length: Array, factor: Array, degree: int) -> Self:
        """For values times `length`, in an objective times `factor * length**degree`."""

    def acts(self, graph: Graph) -> Array:
        """Whether each edge has a cost."""
        return jnp.full(graph.num_edges, self.is_present)

    def total(self, graph: Graph, x: Array) -> Array | float:
        return self.costs(*graph.at_edges(x)).sum() if self.is_present else 0.0

    def gradient(self, graph: Graph, x: Array) -> Array | float:
        """The derivative of the total in each node, which leaves out the edges at their kinks."""
        return jax.grad(lambda at: self.total(graph, at))(x) if self.is_present else 0.0

    def fault(self, graph: Graph, table: Array) -> str | None:
        """Why the costs are not valid on these concrete levels, if they are not."""
        return None

    def checked(self, order: Order, dtype: DTypeLike) -> "Penalty":
        """The penalty in the form that the other methods need. Raises if it does not suit."""
        return self

    def padded(self, num_edges: int) -> Self:
        """The concrete penalty, with further edges that cost nothing."""
        return self

    def sanitized(self, dtype: DTypeLike) -> tuple[Array | bool, Self]:
        """Whether traced parameters are valid, and the penalty with harmless ones if not."""
        return True, self

    def capped(self, span: ArrayLike) -> Self:
        """The penalty with no weight so great that, over this span, it could outweigh a bound."""
        return self


@pytree
class NoPenalty(Penalty):
    """The edges only carry the order."""

    is_present = False
    is_convex = True

    def costs(self, upper: Array, lower: Array) -> Array:
        return jnp.zeros_like(upper)

    def on_levels(self, graph: Graph, table: Array) -> tuple[None, bool]:
        return None, True

    def rescaled(self, length: Array, factor: Array, degree: int) -> Self:
        return self


@pytree
class Weighted(Penalty):
    """A weight times a convex function of the difference of an edge's ends.

    Once the penalty is `checked`, it has one weight for each of the graph's edges.
    """

    weight: Any
    is_convex = True

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """Multiplying the difference by a factor multiplies the cost by this power of it."""

    def acts(self, graph: Graph) -> Array:
        return self.weight > 0

    def checked(self, order: Order, dtype: DTypeLike) -> Penalty:
        weight = checked_weight(self.weight, dtype)
        xp = checks.library_for(weight)
        count, weight = structure_of(order, as_given=True).num_edges, xp.asarray(weight)
        each = arrange_edges(order, weight) if weight.ndim else xp.full(count, weight)
        if xp is np and not weight.any():
            return NoPenalty()
        return dataclasses.replace(self, weight=each)

    def padded(self, num_edges: int) -> Self:
        extra = num_edges - len(self.weight)
        return dataclasses.replace(self, weight=np.pad(self.weight, (0, extra))) if extra else self

    def sanitized(self, dtype: DTypeLike) -> tuple[Array | bool, Self]:
        valid = jnp.where(self.weight >= 0, self.weight, jnp.inf).max() < jnp.inf
        return valid, dataclasses.replace(self, weight=jnp.where(valid, self.weight, 0))

    def rescaled(self, length: Array, factor: Array, degree: int) -> Self:
        weight = self.weight * factor * length ** (degree - self.degree)
        return dataclasses.replace(self, weight=weight)


class WithKink(Weighted):
    """A penalty that is linear on each side of zero. All else follows from its `kink`."""

    degree = 1

    @property
    @abc.abstractmethod
    def kink(self) -> Kink:
        """The slopes on the two sides, which are multiples of the weight."""

    def costs(self, upper: Array, lower: Array) -> Array:
        # Halves cannot overflow.
        return 2 * (self.kink.force(upper, lower) * (upper / 2 - lower / 2))

    def gradient(self, graph: Graph, x: Array) -> Array:
        return self.kink.pull(graph, x)

    def on_levels(self, graph: Graph, table: Array) -> tuple[EdgeCosts, bool]:
        return Kinked(table, self.kink), True

    def capped(self, span: ArrayLike) -> Self:
        most = floats.ceiling(self.weight.dtype) / 2**20 / jnp.maximum(span, 1)
        return dataclasses.replace(self, weight=jnp.minimum(self.weight, most))


def checked_weight(weight: Any, dtype: DTypeLike | None = None) -> Any:
    name = "the penalty's weight"
    weight = checks.real_array(name, weight, dtype)
    checks.require(name, weight, lambda v: np.isfinite(v) & (v >= 0), "finite and non-negative")
    return weight
