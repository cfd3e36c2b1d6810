"""A regression problem, as the solvers see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.interface import checks
from isojax._src.losses.base import Loss
from isojax._src.losses.custom import as_loss
from isojax._src.numerics.loops import as_int, indices, running
from isojax._src.orders.order import Graph, Order, arrange, at_entries, graph_of, node_sum, owner_of
from isojax._src.orders.traversal import blocks

# Quantiles only guide a search, so a sample of this size will do.
_SAMPLE_SIZE = 512


def weighted(weights: Array, values: Array) -> Array:
    """`weights * values`, which is zero at zero weight whatever the value."""
    return weights * jnp.where((weights > 0) | jnp.isfinite(values), values, 0)


class Problem(NamedTuple):
    """Minimize `sum(weights * loss(x[owner], y)) + smoothness / 2 * sum_edges (x[i] - x[j])²`.

    `x` has one value for each node of the graph, between `low` and `high`.
    """

    graph: Graph
    owner: Array | None
    y: Array
    weights: Array
    loss: Loss
    smoothness: Array | None
    low: Array
    high: Array

    def at(self, values: Array) -> Array:
        """Each node's value, repeated for its entries."""
        return at_entries(values, self.owner)

    def by_node(self, values: Array) -> Array:
        """The entries' values, added up by node."""
        return node_sum(values, self.owner, self.graph.size)

    def by_label(self, values: Array, label: Array) -> Array:
        """The entries' values, added up by their nodes' labels."""
        return jax.ops.segment_sum(values, self.at(label), self.graph.size)

    def entry_losses(self, x: Array) -> Array:
        return weighted(self.weights, self.loss.value(self.at(x), self.y))

    def objective(self, x: Array) -> Array:
        value = self.entry_losses(x).sum()
        if self.smoothness is None:
            return value
        upper, lower = self.graph.edges()
        difference = x[upper] - x[lower]
        return value + (self.smoothness / 2 * difference * difference).sum()

    def gradient(self, x: Array, shift: Array | None = None) -> Array:
        """The objective's derivative in each node, with the losses taken at `x + shift`."""
        slopes = self.loss.derivative(self.at(x), self.y, 0.0 if shift is None else self.at(shift))
        total = self.by_node(weighted(self.weights, slopes))
        return total if self.smoothness is None else total + self.tension(x)

    def tension(self, x: Array) -> Array:
        """The smoothness penalty's derivative in each node."""
        upper, lower = self.graph.edges()
        force = self.smoothness * (x[upper] - x[lower])
        return jnp.zeros_like(x).at[upper].add(force).at[lower].add(-force)

    def edge_curvature(self) -> Array:
        """The smoothness penalty's second derivative in each node."""
        zeros = jnp.zeros(self.graph.size, self.y.dtype)
        if self.smoothness is None:
            return zeros
        return zeros.at[jnp.concatenate(self.graph.edges())].add(self.smoothness)

    def stiffness(self) -> Array:
        """The penalty's curvature over the weights, in all."""
        return self.edge_curvature().sum() / self.weights.sum()

    def cost_of_rounding(self, x: Array, step: Array) -> Array:
        """The most that the losses can exceed their optimum, if each node is within `step` of it.

        A block can gain no more than its entries would if each moved towards its own target. And as
        its slope is zero at the optimum, it can gain no more than its curvature allows. Block by
        block, heavy points that are fitted exactly excuse nothing.
        """
        label, arguments = blocks(self.graph, x), (self.at(x), self.y, self.at(step))
        limits = (weighted(self.weights, f(*arguments)) for f in (self.loss.gain, self.loss.miss))
        return jnp.fmin(*(self.by_label(limit, label) for limit in limits)).sum()

    def quantiles(self, parts: int) -> Array:
        """The values within the bounds that cut a sample of `y` into equal parts."""
        present = self.weights > 0
        # The sample skips entries of no weight, so that padding leaves it as it is.
        seen = running(jnp.add, as_int(present))
        wanted = 1 + indices(_SAMPLE_SIZE) * ((seen[-1] + _SAMPLE_SIZE - 1) // _SAMPLE_SIZE)
        size = (wanted <= seen[-1]).sum(dtype=jnp.int32)
        sample = jnp.take(self.y, jnp.searchsorted(seen, wanted), mode="fill", fill_value=jnp.inf)
        return jnp.clip(jnp.sort(sample)[indices(parts)[1:] * size // parts], self.low, self.high)

    def with_finite_bounds(self) -> "Problem":
        """Replaces a missing bound by the least or greatest `y` of positive weight."""
        least, greatest = self._data_range()
        low = jnp.where(jnp.isfinite(self.low), self.low, jnp.minimum(least, self.high))
        high = jnp.where(jnp.isfinite(self.high), self.high, jnp.maximum(greatest, low))
        return self._replace(low=low, high=high)

    def with_search_bounds(self) -> "Problem":
        """Finite bounds, which for a centered loss are no wider than the range of `y`."""
        if not self.loss.centered:
            return self.with_finite_bounds()
        low, high = (jnp.clip(end, self.low, self.high) for end in self._data_range())
        return self._replace(low=low, high=high)

    def _data_range(self) -> tuple[Array, Array]:
        present = self.weights > 0
        return jnp.where(present, self.y, jnp.inf).min(), jnp.where(present, self.y, -jnp.inf).max()


class Fit(NamedTuple):
    """A solver's answer. `exact` says that only rounding separates the bound from the optimum."""

    x: Array
    bound: Array
    exact: Array
    steps: Array
    # Whether it stopped for want of memory that its budget would have allowed.
    is_cramped: Array | bool = False


class Arguments(NamedTuple):
    """What a public function was given, once it is checked."""

    y: Any
    order: Order
    loss: Loss
    weights: Any
    bounds: Any
    smoothness: Any

    def build(self) -> tuple[Problem, Array]:
        """The problem, and whether its traced values are valid."""
        y, smoothness = self.y.astype(checks.working_dtype(self.y)), self.smoothness
        weights = jnp.ones_like(y) if self.weights is None else self.weights
        valid, y, weights, (low, high) = checks.sanitize(y, weights, self.bounds)
        suits, loss = self.loss.sanitized(y)
        valid &= suits
        if smoothness is not None:
            valid &= (smoothness >= 0) & (smoothness < jnp.inf)
            smoothness = jnp.where(valid, smoothness, 0)
        graph = graph_of(self.order, as_given=smoothness is not None)
        y, weights = arrange(self.order, y), arrange(self.order, weights)
        return Problem(graph, owner_of(self.order), y, weights, loss, smoothness, low, high), valid


def checked_arguments(
    y: Any, order: Any, loss: Any, weights: Any, bounds: Any, smoothness: Any
) -> Arguments:
    values = checks.finite_array("y", y)
    dtype = checks.working_dtype(values)
    order, loss = checks.order_for("y", values.shape, order), as_loss(loss)
    loss.check(values, dtype)
    weights, bounds = checks.weights_for(values, weights), checks.bounds_pair(bounds, dtype)
    penalty = checks.non_negative("smoothness", smoothness, dtype)
    penalty = penalty if checks.is_traced(penalty) or float(penalty) > 0 else None
    return Arguments(values, order, loss, weights, bounds, penalty)
