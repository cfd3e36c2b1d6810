"""A regression problem, as the solvers see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.interface import checks as _inputs
from isojax._src.interface.solution import Solution, checked_solution
from isojax._src.levels import two_levels as _upper_set
from isojax._src.losses import base as _losses
from isojax._src.numerics import floats as _floats
from isojax._src.orders.order import Graph, Order, arrange, at_entries, graph_of, node_sum, owner_of

# A bound is lowered by this many units of rounding of the objective.
_ROUNDING_UNITS = 32


class Problem(NamedTuple):
    """Minimize `sum(weights * loss(x[owner], y)) + smoothness / 2 * sum_edges (x[i] - x[j])²`.

    `x` has one value for each node of the graph, between `low` and `high`.
    """

    graph: Graph
    owner: Array | None
    y: Array
    weights: Array
    loss: _losses.Loss
    smoothness: Array | None
    low: Array
    high: Array


class Fit(NamedTuple):
    """A solver's answer. `exact` says that only rounding separates the bound from the optimum."""

    x: Array
    bound: Array
    exact: Array
    steps: Array
    # Whether a larger budget of cells might do better.
    exhausted: Array | bool = False


def rounding(value: Array) -> Array:
    """The allowance for rounding in an objective of this size."""
    return _ROUNDING_UNITS * jnp.finfo(value.dtype).eps * jnp.abs(value)


def as_loss(loss: Any, dtype: Any) -> _losses.Loss:
    """Checks that a callable is an elementwise loss, and gives it one of the loss types."""
    if not isinstance(loss, _losses.Builtin | _losses.Custom):
        loss = _losses.Custom(_inputs.as_pytree("loss", loss))
    if isinstance(loss, _losses.Builtin):
        name, tiny = "the loss's parameter", jnp.finfo(dtype).tiny
        for parameter in jax.tree.leaves(loss):
            rounded = _inputs.finite_array(name, parameter, dtype)
            _inputs.require(name, rounded, lambda v: v >= tiny, "positive in the precision of y")
        return loss
    probe = jax.ShapeDtypeStruct((2, 3), dtype)
    demand = "loss must map (prediction, target) to one real number for each entry"
    try:
        result = jax.eval_shape(loss, probe, probe)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{demand}, in JAX, as losses.cauchy(0.1) does. It raised: {error}"
        ) from error
    if getattr(result, "shape", None) != probe.shape or jnp.iscomplexobj(result):
        raise ValueError(f"{demand}, with no sum or mean, but for shape (2, 3) it gave {result}.")
    return loss


def build(
    y: Array, order: Order, loss: _losses.Loss, weights: Any, bounds: Any, smoothness: Any
) -> tuple[Problem, Array]:
    """The problem for checked arguments, and whether its traced values are valid."""
    y = y.astype(_inputs.working_dtype(y))
    weights = jnp.ones_like(y) if weights is None else weights
    valid, y, weights, (low, high) = _inputs.sanitize(y, weights, bounds)
    if isinstance(loss, _losses.Builtin):
        loss = jax.tree.map(lambda parameter: jnp.asarray(parameter, y.dtype), loss)
        valid &= loss.is_valid()
        loss = jax.tree.map(lambda parameter: jnp.where(valid, parameter, 0.5), loss)
    valid &= loss.is_valid()
    if smoothness is not None:
        valid &= (smoothness >= 0) & (smoothness < jnp.inf)
        smoothness = jnp.where(valid, smoothness, 0)
    graph = graph_of(order, as_given=smoothness is not None)
    y, weights = arrange(order, y), arrange(order, weights)
    return Problem(graph, owner_of(order), y, weights, loss, smoothness, low, high), valid


def empty_solution(y: Any) -> Solution:
    zero = jnp.zeros((), _inputs.working_dtype(y))
    return checked_solution(jnp.zeros(y.shape, zero.dtype), zero, zero, True, 0, True)


def with_finite_bounds(problem: Problem) -> Problem:
    """Replaces a missing bound by the least or greatest `y` of positive weight."""
    least = jnp.where(problem.weights > 0, problem.y, jnp.inf).min()
    greatest = jnp.where(problem.weights > 0, problem.y, -jnp.inf).max()
    low = jnp.where(jnp.isfinite(problem.low), problem.low, jnp.minimum(least, problem.high))
    high = jnp.where(jnp.isfinite(problem.high), problem.high, jnp.maximum(greatest, low))
    return problem._replace(low=low, high=high)


def within_data(problem: Problem) -> Problem:
    """Narrows the bounds to the range of `y`, for a loss that never falls away from its target."""
    data = with_finite_bounds(problem._replace(low=jnp.array(-jnp.inf), high=jnp.array(jnp.inf)))
    low, high = (jnp.clip(end, problem.low, problem.high) for end in (data.low, data.high))
    return problem._replace(low=low, high=high)


def quantiles(problem: Problem, parts: int) -> Array:
    """The values within the bounds that cut a sample of `y` into equal parts."""
    stride = -(-len(problem.y) // 512)
    y = jnp.clip(problem.y, problem.low, problem.high)[::stride]
    present = problem.weights[::stride] > 0
    sample = jnp.sort(jnp.where(present, y, problem.high))
    return sample[jnp.arange(1, parts) * present.sum() // parts]


def weighted(weights: Array, values: Array) -> Array:
    """`weights * values`, which is zero at zero weight whatever the value."""
    return weights * jnp.where((weights > 0) | jnp.isfinite(values), values, 0)


def loss_at(loss: _losses.Loss, x: Array, y: Array) -> Array:
    return loss(*jnp.broadcast_arrays(x, y)).astype(y.dtype)


def entry_losses(problem: Problem, x: Array) -> Array:
    losses = loss_at(problem.loss, at_entries(x, problem.owner), problem.y)
    return weighted(problem.weights, losses)


def objective(problem: Problem, x: Array) -> Array:
    value = entry_losses(problem, x).sum()
    if problem.smoothness is None:
        return value
    upper, lower = problem.graph.edges()
    difference = x[upper] - x[lower]
    return value + (problem.smoothness / 2 * difference * difference).sum()


def gradient(problem: Problem, x: Array, shift: Array | None = None) -> Array:
    """The objective's derivative in each node; at a convex kink, the one to the right.

    A built-in loss is taken at `x + shift`, which need not be a float.
    """
    at = at_entries(x, problem.owner)
    if isinstance(problem.loss, _losses.Builtin):
        nudge = 0 if shift is None else at_entries(shift, problem.owner)
        slopes = problem.loss.slope((at - problem.y) + nudge)
    else:
        _, slopes = jax.jvp(
            lambda v: loss_at(problem.loss, v, problem.y), (at,), (jnp.ones_like(at),)
        )
    total = node_sum(weighted(problem.weights, slopes), problem.owner, problem.graph.size)
    if problem.smoothness is None:
        return total
    upper, lower = problem.graph.edges()
    tension = problem.smoothness * (x[upper] - x[lower])
    return total.at[upper].add(tension).at[lower].add(-tension)


def block_labels(problem: Problem, x: Array) -> Array:
    """Connected nodes to which the solver gave the very same number."""
    upper, lower = problem.graph.edges()
    return _upper_set.components(problem.graph, x[upper] == x[lower])


def cost_of_rounding(problem: Problem, x: Array, step: Array, limit: Array) -> Array:
    """The most that the losses can exceed their optimum, if each node is within `step` of it.

    A block can gain no more than its entries would if each moved that far towards its own target.
    Nor can it gain more than the sum of `limit`, an entry's own cost of missing by `step`.
    """
    at, reach = at_entries(x, problem.owner), at_entries(step, problem.owner)
    if isinstance(problem.loss, _losses.Builtin):
        residual = at - problem.y
        nearer = residual - jnp.clip(residual, -reach, reach)
        steepest = jnp.maximum(*(jnp.abs(problem.loss.slope(r)) for r in (residual, nearer)))
        gain = jnp.minimum(steepest * reach, problem.loss.of(residual))
    else:
        nearer = jnp.clip(problem.y, at - reach, at + reach)
        gain = loss_at(problem.loss, at, problem.y) - loss_at(problem.loss, nearer, problem.y)
    label = at_entries(block_labels(problem, x), problem.owner)
    parts = weighted(problem.weights, jnp.abs(gain)), weighted(problem.weights, limit)
    return jnp.minimum(*(jax.ops.segment_sum(part, label, len(x)) for part in parts)).sum()


def edge_curvature(problem: Problem) -> Array:
    """The smoothness penalty's second derivative in each node."""
    zeros = jnp.zeros(problem.graph.size, problem.y.dtype)
    if problem.smoothness is None:
        return zeros
    return zeros.at[jnp.concatenate(problem.graph.edges())].add(problem.smoothness)


def ceiling(dtype: Any) -> float:
    """What stands in for an infinite loss or slope, so that sums of it stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.75


class Units(NamedTuple):
    """The powers of two by which lengths and weights were multiplied."""

    length: Array
    weight: Array
    degree: int

    def restore(self, value: Array) -> Array:
        """An objective value in the original units."""
        # The barrier stops XLA from first multiplying the factors, which may overflow.
        value = jax.lax.optimization_barrier(value / self.length) / self.weight
        return jax.lax.optimization_barrier(value) / self.length ** (self.degree - 1)


def normalized(problem: Problem) -> tuple[Problem, Units]:
    """The same problem in units where costs neither underflow nor overflow. Bounds are finite."""
    loss, length, degree = problem.loss, jnp.ones((), problem.y.dtype), 2
    # An entry of no weight must not set the units, or overflow in them.
    y = jnp.where(problem.weights > 0, problem.y, problem.low)
    if isinstance(loss, _losses.Builtin):
        size = problem.high / 2 - problem.low / 2
        size = jnp.minimum(size, loss.scale) if isinstance(loss, _losses.Scaled) else size
        largest = jnp.maximum(jnp.abs(y).max(), jnp.maximum(-problem.low, problem.high))
        length = _floats.inverse_unit(
            jnp.maximum(size, largest * (2.0**20 / jnp.finfo(y.dtype).max))
        )
        loss, degree = loss.rescaled(length), loss.degree
    weight = _floats.inverse_unit(problem.weights.max())
    weights, smoothness = problem.weights * weight, problem.smoothness
    if isinstance(loss, _losses.Custom):
        # No finite loss should reach the ceiling, which stands for an infinite one.
        ends = jnp.abs(jnp.stack([loss_at(loss, end, y) for end in (problem.low, problem.high)]))
        excess = jnp.where(jnp.isfinite(ends), ends, 0).max() * (16 / ceiling(y.dtype))
        shrink = _floats.inverse_unit(jnp.maximum(excess, 1))
        loss, weight = loss.times(shrink), weight * shrink
    if smoothness is not None:
        smoothness = smoothness * weight / length ** (2 - degree)
    scaled = problem._replace(
        y=y * length,
        weights=weights,
        loss=loss,
        smoothness=smoothness,
        low=problem.low * length,
        high=problem.high * length,
    )
    return scaled, Units(length, weight, degree)
