"""A regression problem, as the solvers see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.interface import checks
from isojax._src.interface.bounds import checked_bounds, split_bounds, tightened
from isojax._src.interface.notices import warn
from isojax._src.losses.base import Loss
from isojax._src.losses.custom import as_loss
from isojax._src.numerics import floats
from isojax._src.numerics.xla_hints import LONG
from isojax._src.orders.order import (
    Graph,
    Order,
    arrange,
    at_entries,
    graph_of,
    node_sum,
    owner_of,
    structure_of,
)
from isojax._src.orders.traversal import blocks
from isojax._src.projection.blocks import project_entries
from isojax._src.projection.bounded import pinned, project_within, weighted_range


def weighted(weights: Array, values: Array) -> Array:
    """`weights * values`, which is zero at zero weight whatever the value."""
    return weights * jnp.where((weights > 0) | jnp.isfinite(values), values, 0)


class Problem(NamedTuple):
    """Minimize `sum(weights * loss(x[owner], y)) + smoothness / 2 * sum_edges (x[i] - x[j])²`.

    `x` has one value for each node of the graph. The entries are sorted by node.

    Attributes:
      graph: The order among the nodes.
      owner: The node of each entry, or None if entry i belongs to node i.
      y: The target of each entry.
      weights: The weight of each entry.
      loss: The loss.
      smoothness: The scalar weight of the penalty, or None for no penalty.
      low: A scalar lower bound on all the nodes, which may be infinite.
      high: A scalar upper bound.
      own: The lower and upper bounds that were given for each node, or None.
      box: Those bounds with all that the order implies, so that they are ordered themselves.
    """

    graph: Graph
    owner: Array | None
    y: Array
    weights: Array
    loss: Loss
    smoothness: Any
    low: Array
    high: Array
    own: tuple[Array, Array] | None = None
    box: tuple[Array, Array] | None = None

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
        if self.own is None:
            return (x <= self.low) | (x >= self.high), jnp.where(x <= self.low, self.low, self.high)
        label = blocks(self.graph, x)
        return pinned(
            self.graph, x, self.own, jax.ops.segment_sum(self.gradient(x), label, len(x))[label] > 0
        )

    def project(self, owner: Array | None, values: Array, weights: Array) -> Array:
        """The nearest feasible point, with its derivatives."""
        if self.own is None:
            return floats.clip(
                project_entries(self.graph, owner, values, weights)[0], self.low, self.high
            )
        return project_within(self.graph, owner, values, weights, self.own)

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

    def penalty(self, x: Array) -> Array | float:
        if self.smoothness is None:
            return 0.0
        difference = jnp.subtract(*self.graph.at_edges(x))
        return (self.smoothness / 2 * difference * difference).sum()

    def objective(self, x: Array) -> Array:
        return self.entry_losses(x).sum() + self.penalty(x)

    def gradient(self, x: Array, shift: Array | None = None) -> Array:
        """The objective's derivative in each node, with the losses taken at `x + shift`."""
        slopes = self.loss.derivative(self.at(x), self.y, 0.0 if shift is None else self.at(shift))
        total = self.by_node(weighted(self.weights, slopes))
        return total if self.smoothness is None else total + self.penalty_gradient(x)

    def penalty_gradient(self, x: Array) -> Array:
        """The smoothness penalty's derivative in each node."""
        upper, lower = self.graph.edges()
        force = self.smoothness * jnp.subtract(*self.graph.at_edges(x))
        return jnp.zeros_like(x).at[upper].add(force).at[lower].add(-force)

    def edge_curvature(self) -> Array:
        """The smoothness penalty's second derivative in each node."""
        zeros = jnp.zeros(self.graph.size, self.y.dtype)
        if self.smoothness is None:
            return zeros
        return zeros.at[jnp.concatenate(self.graph.edges())].add(self.smoothness)

    def stiffness(self) -> Array:
        """The penalty's total curvature over the total weight: large if the penalty dominates."""
        return self.edge_curvature().sum() / self.weights.sum()

    def cost_of_rounding(self, x: Array, step: Array) -> Array:
        """How far the losses can exceed their optimum, if each node is within `step` of it.

        There are two limits on what a block can gain. It gains no more than its entries would if
        each moved towards its own target. And as its slope is zero at the optimum, it gains no more
        than its curvature allows. The lesser limit is taken for each block, so that a heavy point
        that is fitted exactly does not excuse the gap of other points.
        """
        label, arguments = blocks(self.graph, x), (self.at(x), self.y, self.at(step))
        limits = (weighted(self.weights, f(*arguments)) for f in (self.loss.gain, self.loss.miss))
        return jnp.fmin(*(self.by_label(limit, label) for limit in limits)).sum()

    def with_finite_bounds(self) -> "Problem":
        """Replaces a missing bound by the least or greatest `y` of positive weight."""
        least, greatest = self._data_range()
        low = jnp.where(jnp.isfinite(self.low), self.low, jnp.minimum(least, self.high))
        high = jnp.where(jnp.isfinite(self.high), self.high, jnp.maximum(greatest, low))
        return self._replace(low=low, high=high)

    def with_search_bounds(self) -> "Problem":
        """Finite bounds that hold an optimum, if what is known of the loss can show that."""
        if not self.loss.centered:
            return self._around_convex_optima() if self.loss.convex else self.with_finite_bounds()
        low, high = (jnp.clip(end, self.low, self.high) for end in self._data_range())
        return self._replace(low=low, high=high)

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

    def _data_range(self) -> tuple[Array, Array]:
        """The range of `y`, widened to where the nodes' own bounds force them."""
        least, greatest = weighted_range(self.y, self.weights)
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


class Arguments(NamedTuple):
    """What a public function was given, once it is checked."""

    y: Any
    order: Order
    loss: Loss
    weights: Any
    bounds: Any
    smoothness: Any

    def masked_y(self) -> Any:
        """`y` in the working precision, with harmless values for the entries of no weight."""
        y = checks.masked(self.y.astype(checks.working_dtype(self.y)), self.weights)
        if self.weights is None or self.loss.domain == Loss.domain:
            return y
        return (jnp if checks.is_traced(y) else np).where(self.weights == 0, self.loss.domain[0], y)

    def build(self) -> tuple[Problem, Array]:
        """The problem, and whether its traced values are valid."""
        y, smoothness = self.y.astype(checks.working_dtype(self.y)), self.smoothness
        (low, high), own = split_bounds(self.order, self.bounds)
        least, greatest = self.loss.domain
        bounds = jnp.where(low < least, least, low), jnp.where(high > greatest, greatest, high)
        valid, y, weights, (low, high) = checks.sanitize(self.masked_y(), self.weights, bounds)
        if weights is None:
            # Weights that XLA knows to be constant make for less code. But it takes seconds to fold
            # a long sum of them, so long ones are hidden from it.
            ones = jnp.ones_like(y)
            weights = ones if y.size < LONG else jax.lax.optimization_barrier(ones)
        suits, loss = self.loss.sanitized(y)
        valid &= suits
        if smoothness is not None:
            valid &= (smoothness >= 0) & (smoothness < jnp.inf)
            smoothness = jnp.where(valid, smoothness, 0)
        graph = graph_of(self.order, as_given=smoothness is not None)
        y, weights = arrange(self.order, y), arrange(self.order, weights)
        limits = low, high, own, None if own is None else tightened(graph, own)
        return Problem(graph, owner_of(self.order), y, weights, loss, smoothness, *limits), valid


def checked_arguments(
    y: Any, order: Any, loss: Any, weights: Any, bounds: Any, smoothness: Any
) -> Arguments:
    values, weights = checks.observations(y, weights)
    dtype, order = checks.working_dtype(values), checks.order_for("y", values.shape, order)
    penalty = checks.non_negative("smoothness", smoothness, dtype)
    penalty = penalty if checks.is_traced(penalty) or float(penalty) > 0 else None
    if penalty is not None and structure_of(order).size > 1 and not structure_of(order).num_edges:
        warn("smoothness has no effect, as it acts along the order's edges and there are none.")
    arguments = Arguments(
        values, order, as_loss(loss), weights, checked_bounds(bounds, dtype, order), penalty
    )
    arguments.loss.check(arguments.masked_y(), dtype)
    least, greatest = arguments.loss.domain
    checks.require(
        "bounds[0]", arguments.bounds[0], lambda v: v <= greatest, "within the loss's domain"
    )
    checks.require(
        "bounds[1]", arguments.bounds[1], lambda v: v >= least, "within the loss's domain"
    )
    return arguments
