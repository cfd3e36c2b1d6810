"""A regression problem as the solvers see it, and in units in which nothing overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.solution import rounding
from isojax._src.core.numerics import floats
from isojax._src.core.orders.order import Graph, at_entries, node_sum
from isojax._src.core.orders.traversal import components
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.penalties.base import NoPenalty, Penalty
from isojax._src.engine.projection.project import nearest, pinned, weighted_range


def weighted(weights: Array, values: Array) -> Array:
    """`weights * values`, which is zero at zero weight whatever the value."""
    return weights * jnp.where((weights > 0) | jnp.isfinite(values), values, 0)


class Problem(NamedTuple):
    """Minimize `sum(weights * loss(x[owner], y)) + sum_edges penalty(x[i], x[j])`.

    `x` has one value for each node of the graph. The entries are sorted by node.

    Attributes:
      graph: The edges among the nodes, which are constraints if the graph `binds`.
      owner: The node of each entry, or None if entry i belongs to node i.
      y: The target of each entry.
      weights: The weight of each entry.
      loss: The loss.
      penalty: The cost on the edges, which may be `NoPenalty`.
      low: A scalar lower bound on all the nodes, which may be infinite.
      high: A scalar upper bound.
      own_bounds: The lower and upper bounds that were given for each node, or None.
      box: Those bounds with all that the order implies, so that they are ordered themselves.
    """

    graph: Graph
    owner: Array | None
    y: Array
    weights: Array
    loss: Loss
    penalty: Penalty
    low: Array
    high: Array
    own_bounds: tuple[Array, Array] | None = None
    box: tuple[Array, Array] | None = None

    @property
    def has_walls(self) -> bool:
        """Whether clipping a point to its nodes' own bounds could raise its penalty."""
        return self.box is not None and self.penalty.is_present

    def without_penalty(self) -> "Problem":
        return self._replace(penalty=NoPenalty())

    def coupled(self) -> Array:
        """Whether each edge does anything: as a constraint, or by a cost."""
        return self.penalty.acts(self.graph) | self.graph.binds

    def blocks(self, x: Array) -> Array:
        """Labels the sets of equal values that a constraint or a kink holds together."""
        can_hold = self.graph.binds or self.penalty.kink is not None
        is_level = jnp.equal(*self.graph.at_edges(x))
        return components(self.graph, is_level & self.coupled() & can_hold)

    def limits(self) -> tuple[Array, Array]:
        """The bounds in force: scalars, or ordered ones for each node."""
        if self.box is None:
            return self.low, self.high
        return jnp.clip(self.low, *self.box), jnp.clip(self.high, *self.box)

    def clip(self, x: Array) -> Array:
        """`x` within the bounds. Ordered values stay ordered."""
        return jnp.clip(x, *self.limits())

    def resting(self, x: Array) -> tuple[Array, Array]:
        """Whether each node's block rests on a bound, and the value of that bound."""
        if self.own_bounds is None:
            return (x <= self.low) | (x >= self.high), jnp.where(x <= self.low, self.low, self.high)
        label = self.blocks(x)
        presses_down = jax.ops.segment_sum(self.gradient(x), label, len(x))[label] > 0
        return pinned(label, x, self.own_bounds, presses_down)

    def project(self, owner: Array | None, values: Array, weights: Array) -> Array:
        """The nearest feasible point, with its derivatives."""
        if not self.graph.binds:
            assert owner is None
            return self.clip(values)
        return nearest(self.graph, owner, values, weights, self.own_bounds or (self.low, self.high))

    def at(self, values: Array) -> Array:
        """Each node's value, repeated for its entries."""
        return at_entries(values, self.owner)

    def by_node(self, values: Array) -> Array:
        """The entries' values, added up by node."""
        return node_sum(values, self.owner, self.graph.size)

    def by_label(self, values: Array, label: Array) -> Array:
        """The entries' values, added up by their nodes' labels."""
        return jax.ops.segment_sum(values, self.at(label), self.graph.size)

    def num_present(self) -> Array:
        """The number of entries that have weight, as a float."""
        return (self.weights > 0).sum(dtype=jnp.int32).astype(self.y.dtype)

    # A fit calls this method many times, and with `jit` it is traced only once.
    @jax.jit
    def entry_losses(self, x: Array) -> Array:
        return weighted(self.weights, self.loss.value(self.at(x), self.y))

    def objective(self, x: Array) -> Array:
        return self.entry_losses(x).sum() + self.penalty.total(self.graph, x)

    def gradient(self, x: Array, shift: Array | None = None) -> Array:
        """The objective's derivative in each node, with the losses taken at `x + shift`."""
        slopes = self.loss.derivative(self.at(x), self.y, 0.0 if shift is None else self.at(shift))
        return self.by_node(weighted(self.weights, slopes)) + self.penalty.gradient(self.graph, x)

    def edge_curvature(self) -> Array:
        """The penalty's second derivative in each node."""
        if (curvature := self.penalty.curvature) is None:
            return jnp.zeros(self.graph.size, self.y.dtype)
        return self.graph.to_nodes(curvature, curvature)

    def cost_of_rounding(self, x: Array, step: Array) -> Array:
        """How far the objective can exceed its optimum, if each node is within `step` of it.

        There are two limits on what a block can gain. It gains no more than its entries would if
        each moved towards its own target, and its jumps if they shrank. And as its slope is zero at
        the optimum, it gains no more than its curvature allows. The lesser limit is taken for each
        block, so that a heavy point that is fitted exactly does not excuse the gap of other points.
        """
        label, arguments = self.blocks(x), (self.at(x), self.y, self.at(step))
        gain, miss = (
            self.by_label(weighted(self.weights, limit(*arguments)), label)
            for limit in (self.loss.gain, self.loss.miss)
        )
        if (kink := self.penalty.kink) is not None:
            force = jnp.abs(kink.force(*self.graph.at_edges(x)))
            gain += jax.ops.segment_sum(self.graph.to_nodes(force, force) * step, label, len(x))
        return jnp.fmin(gain, miss).sum()

    def with_finite_bounds(self) -> "Problem":
        """Replaces a missing bound by the least or greatest `y` of positive weight."""
        least, greatest = self.range_of(self.y, self.weights)
        low = jnp.where(jnp.isfinite(self.low), self.low, jnp.minimum(least, self.high))
        high = jnp.where(jnp.isfinite(self.high), self.high, jnp.maximum(greatest, low))
        return self._replace(low=low, high=high)

    def with_search_bounds(self) -> "Problem":
        """Finite bounds that hold an optimum, for a loss that is centered or convex."""
        if not self.loss.centered:
            return self._around_convex_optima()
        low, high = self._data_bounds()
        return self._replace(low=low, high=high)

    def for_search(self) -> tuple["Problem", Array]:
        """The problem for the certified search, and whether its finite bounds hold an optimum."""
        loss, (low, high), holds_optimum = self.loss.for_search(
            self.y, self.weights, (self.low, self.high), self._data_bounds()
        )
        return self._replace(loss=loss, low=low, high=high), holds_optimum

    def without_overflow(self) -> tuple["Problem", Array]:
        """The problem within bounds in which no tilt overflows, and whether they are the old ones.

        A bound on the curvature gives a cell a tilt that grows with the square of its width.
        """
        curvature = self.edge_curvature().sum() + self.weights.sum() * self.loss.curvature
        reach = jnp.finfo(curvature.dtype).max ** 0.5 / 16 / jnp.sqrt(curvature)
        fits, centre = self.high - self.low <= reach, jnp.clip(0, self.low, self.high)
        low, high = (
            jnp.where(fits, end, jnp.clip(end, centre - reach, centre + reach))
            for end in (self.low, self.high)
        )
        return self._replace(low=low, high=high), fits

    def least_losses(self) -> Array:
        """A lower bound on the objective, from each entry's least loss between the bounds."""
        terms = weighted(self.weights, self.loss.least_within(self.y, self.low, self.high))
        bound = terms.sum() - 2 * rounding(jnp.minimum(terms, 0).sum())
        return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)

    def _around_convex_optima(self) -> "Problem":
        """Finite bounds for a convex loss that need not be least at its target.

        A missing bound becomes the end of the data if no entry's loss falls beyond it. Otherwise it
        becomes a very distant number.
        """
        data, far = self.with_finite_bounds(), jnp.finfo(self.y.dtype).max ** 0.4

        def end(given: Array, near: Array, side: int) -> Array:
            beyond = near + side * (2 * jnp.finfo(near.dtype).eps * jnp.abs(near) + 1 / far)
            slopes = self.loss.derivative(jnp.broadcast_to(beyond, self.y.shape), self.y)
            falls = ((side * slopes < 0) & (self.weights > 0)).any()
            return jnp.where(jnp.isinf(given) & falls, near + side * far, near)

        return self._replace(low=end(self.low, data.low, -1), high=end(self.high, data.high, 1))

    def _data_bounds(self) -> tuple[Array, Array]:
        """The range of `y`, clipped to the bounds."""
        least, greatest = self.range_of(self.y, self.weights)
        return jnp.clip(least, self.low, self.high), jnp.clip(greatest, self.low, self.high)

    def range_of(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The range of the values of positive weight, moved to where own bounds force the nodes."""
        least, greatest = weighted_range(values, weights)
        if self.box is None:
            return least, greatest
        return jnp.clip(least, *self.box).min(), jnp.clip(greatest, *self.box).max()


class Fit(NamedTuple):
    """A solver's answer.

    Attributes:
      x: The value of each node.
      bound: A lower bound on the optimum, before the allowance for rounding.
      is_exact: Whether only rounding separates that bound from the optimum.
      steps: The number of rounds taken.
    """

    x: Array
    bound: Array
    is_exact: Array
    steps: Array


class Units(NamedTuple):
    """The powers of two by which the lengths, and the weights of the losses, were multiplied."""

    length: Array
    weight: Array

    def restore(self, value: Array, loss: Loss) -> Array:
        """An objective value in the original units."""
        # The barrier stops XLA from first multiplying the factors, which may overflow.
        value = lax.optimization_barrier(value / self.length) / self.weight
        return lax.optimization_barrier(value) / self.length ** (loss.degree - 1)


def normalized(problem: Problem) -> tuple[Problem, Units]:
    """The same problem in safe units. Its bounds must be finite."""
    # An entry of no weight must not set the units, or overflow in them.
    y = jnp.where(problem.weights > 0, problem.y, problem.low)
    loss, length, factor = problem.loss.normalized(y, problem.low, problem.high)
    weight = floats.inverse_unit(problem.weights.max())
    penalty = problem.penalty.rescaled(length, weight * factor, loss.degree)
    span = problem.high * length - problem.low * length
    if loss.convex:
        # The cap on a penalty's weight must stay above the total slope of such losses.
        span = jnp.minimum(span, floats.ceiling(span.dtype) / 2**46)
    scaled = problem._replace(
        y=y * length,
        weights=problem.weights * weight,
        loss=loss,
        penalty=penalty.capped(span),
        low=problem.low * length,
        high=problem.high * length,
        own_bounds=jax.tree.map(lambda end: end * length, problem.own_bounds),
        box=jax.tree.map(lambda end: end * length, problem.box),
    )
    return scaled, Units(length, weight * factor)
