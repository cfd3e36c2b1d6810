"""What a submodular solver has found and proved.

If F is submodular, each greedy subgradient w (the paper's section 4.1) gives a separable function
below it: F(z) >= F(0) + the sum of w over the cells that z climbs. Cell j of variable i is the step
from level j to the next, which z climbs if z[i] > j. Any average of such subgradients also gives a
function below F, the minorant. Its minimum over ordered levels is a lower bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.kernels import choose
from isojax._src.core.numerics.loops import indices, running
from isojax._src.core.orders.order import Order, collect, graph_of, spread, structure_of
from isojax._src.paper.discretize import Oracle, value_dtype
from isojax._src.paper.extension import Greedy, Path, sorted_entries


class Certificate(NamedTuple):
    """The best levels so far, and how far from optimal they can be.

    Attributes:
      levels: The best levels, in the order's shape.
      value: The oracle's value there; infinite before the first step, and NaN if a value was not
        finite.
      lower_bound: A bound on the oracle's minimum if it is submodular; `-inf` once it is refuted.
      rounding: The allowance for rounding that was taken off the bound.
      refuted: Whether a value has shown that the oracle is not submodular.
      num_steps: The steps taken.
    """

    levels: Array
    value: Array
    lower_bound: Array
    rounding: Array
    refuted: Array
    num_steps: Array


def on_nodes(oracle: Oracle) -> Oracle:
    """The oracle with one variable for each node, in the sequence of the order's graph."""
    order, graph = oracle.order, structure_of(oracle.order)
    return Oracle(
        value=lambda levels: oracle.value(spread(order, levels)),
        point=lambda levels: oracle.point(spread(order, levels)),
        order=Order((graph.size,), graph),
        num_levels=oracle.num_levels,
    )


def values_of_levels(oracle: Oracle) -> Array:
    """The value of each entry at each level, along a new last axis."""
    point_at = jax.vmap(
        lambda level: oracle.point(jnp.full(oracle.order.shape, level)), out_axes=-1
    )
    return point_at(indices(oracle.num_levels))


def if_finite(subgradient: Array) -> Array:
    """The subgradient, made harmless for the projections if a value was not finite."""
    return jnp.where(jnp.isfinite(subgradient).all(), subgradient, 0)


def least_value(path: Path) -> Array:
    """The least value on a path, or NaN if one was not finite."""
    return jnp.where(jnp.isfinite(path.values).all(), path.values.min(), jnp.nan)


def sums_along(position: Array, matrix: Array) -> Array:
    """The sum of a matrix over the entries that a path has raised, after each of its steps."""
    return running(jnp.add, jnp.zeros(matrix.size, matrix.dtype).at[position].set(matrix))


def start_certificate(oracle: Oracle) -> Certificate:
    """The certificate of a solver that has taken no step: no value, and no bound.

    >>> from isojax import oracles, orders
    >>> print(start_certificate(oracles.discretize(jnp.sum, orders.chain(2))).lower_bound)
    -inf
    """
    levels = jnp.zeros(oracle.order.shape, jnp.int32)
    zero = jnp.zeros((), value_dtype(oracle))
    return Certificate(levels, zero + jnp.inf, zero - jnp.inf, zero, jnp.array(False), jnp.int32(0))


def by_entry(oracle: Oracle, subgradient: Array) -> Array:
    """A subgradient with one row for each node, shared equally among the node's entries."""
    counts = collect(oracle.order, jnp.ones((*oracle.order.shape, 1), subgradient.dtype))
    return spread(oracle.order, subgradient / counts)


def _rounding(largest: Array, count: int) -> Array:
    """The rounding of a sum of `count` differences between values up to this magnitude."""
    return 2 * jnp.finfo(largest.dtype).eps * (count + 16) ** 0.5 * largest


def rounding_along(values: Array) -> Array:
    """The rounding of a sum of the differences between these successive values of a function."""
    return _rounding(jnp.abs(values).max(), len(values) - 1)


def excess_along(path: Path, average: Array) -> Array:
    """The most by which the path passes under the minorant, as no submodular function can."""
    return (path.values[0] + sums_along(path.position, average) - path.values[1:]).max()


class _Seen(NamedTuple):
    """What one greedy pass has shown.

    Attributes:
      value_at_zero: The function at the lowest levels.
      best_levels: The best levels on the path, in the order's shape.
      best_value: The function there, or NaN if a value on the path was not finite.
      rounding: The rounding of a bound from such values.
      excess: The most by which a value was seen to lie under the minorant.
    """

    value_at_zero: Array
    best_levels: Array
    best_value: Array
    rounding: Array
    excess: Array


def _updated(
    oracle: Oracle, old: Certificate, seen: _Seen, average: Array, candidate: Array | None
) -> Certificate:
    """Minimizes the minorant for a bound, and tries its minimizer as a point.

    A value that is far more than rounding below the minorant or a bound refutes submodularity.
    """
    minorant = jnp.pad(running(jnp.add, average.T).T, ((0, 0), (1, 0)))
    levels = choose.in_table(graph_of(oracle.order), minorant)
    bound = seen.value_at_zero + jnp.take_along_axis(minorant, levels[:, None], axis=1).sum()

    tried = spread(oracle.order, levels if candidate is None else candidate)
    values = jnp.stack([old.value, seen.best_value, oracle.value(tried)])
    is_defined = jnp.isfinite(values[1:]).all() & ~jnp.isnan(old.value)
    value = jnp.where(is_defined, values.min(), jnp.nan)

    rounding = jnp.maximum(old.rounding, seen.rounding)
    excess = jnp.maximum(seen.excess, jnp.maximum(bound, old.lower_bound) - value)
    refuted = old.refuted | (excess > 16 * rounding)
    bound = jnp.minimum(jnp.maximum(bound - rounding, old.lower_bound), value - rounding)
    return Certificate(
        levels=jnp.stack([old.levels, seen.best_levels, tried])[jnp.argmin(values)],
        value=value,
        lower_bound=jnp.where(refuted | ~is_defined, -jnp.inf, bound),
        rounding=rounding,
        refuted=refuted,
        num_steps=old.num_steps + 1,
    )


def certify(oracle: Oracle, old: Certificate, path: Path, average: Array) -> Certificate:
    """`update_certificate` for a solver that has the whole path, and one row for each node.

    It compares every value on the path with the minorant.
    """
    best = spread(oracle.order, path.best_levels)
    rounding, excess = rounding_along(path.values), excess_along(path, average)
    seen = _Seen(path.values[0], best, least_value(path), rounding, excess)
    return _updated(oracle, old, seen, average, None)


class PaperStep(NamedTuple):
    """What one step of a solver in `paper` has shown. Its arrays have one row for each node.

    Attributes:
      survival: The matrix at which the step made its greedy pass.
      found: What that pass found.
      average: A mean of the subgradients so far.
      candidate: The levels to try as a point, or None for those that minimize the minorant.
    """

    survival: Array
    found: Greedy
    average: Array
    candidate: Array | None


def certify_step(oracle: Oracle, old: Certificate, at_zero: Array, step: PaperStep) -> Certificate:
    """`certify` for the paper's solvers, whose path is retraced from its subgradient.

    `at_zero` is the oracle's value at the lowest levels.
    """
    _, position = sorted_entries(step.survival)
    slopes = step.found.subgradient
    values = at_zero + jnp.pad(sums_along(position, slopes), (1, 0))
    best_value = jnp.where(jnp.isfinite(values).all(), step.found.best_value, jnp.nan)
    excess = sums_along(position, step.average - slopes).max()
    best = spread(oracle.order, step.found.best_levels)
    seen = _Seen(at_zero, best, best_value, rounding_along(values), excess)
    return _updated(oracle, old, seen, if_finite(step.average), step.candidate)


def _respects(order: Order, levels: Array) -> Array:
    by_node = collect(order, levels) // collect(order, jnp.ones_like(levels))
    is_tied = (spread(order, by_node) == levels).all()
    return is_tied & jnp.greater_equal(*graph_of(order).at_edges(by_node)).all()


def update_certificate(
    oracle: Oracle, certificate: Certificate, found: Greedy, mean_subgradient: ArrayLike
) -> Certificate:
    """The certificate after one more step of your own solver.

    It keeps the best levels of the greedy pass, as in the paper's section 4.1. The sums of
    `mean_subgradient` along each row are a separable function that lies below a submodular oracle.
    Its least ordered levels give the lower bound, and are tried as a point too.

    Args:
      oracle: The function.
      certificate: The one before this step, or `start_certificate(oracle)`.
      found: This step's `submodular.greedy(oracle.value, survival, oracle.order)`.
      mean_subgradient: A mean of the subgradients that were passed here, this step's included, with
        any weights that are not negative and sum to 1. For any other matrix the bound is no proof.

    >>> from isojax import oracles, orders, submodular
    >>> oracle = oracles.discretize(lambda x: x[0] - 2 * x[1], orders.chain(2), num_levels=3)
    >>> found = submodular.greedy(oracle.value, jnp.zeros((2, 2)), oracle.order)
    >>> proof = update_certificate(oracle, start_certificate(oracle), found, found.subgradient)
    >>> print(proof.levels, proof.value, proof.lower_bound.round(3))
    [0 2] -2.0 -2.0
    """
    checks.instance("found", found, Greedy, "be the result of submodular.greedy")
    dtype, shape = certificate.value.dtype, (*oracle.order.shape, oracle.num_levels - 1)
    mean = jnp.asarray(checks.real_array("mean_subgradient", mean_subgradient, dtype))
    for name, matrix in (("mean_subgradient", mean), ("found.subgradient", found.subgradient)):
        if matrix.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, not {matrix.shape}.")

    at_zero, best = oracle.value(jnp.zeros(shape[:-1], jnp.int32)), found.best_value.astype(dtype)
    # No value on the path is above the one that all its rises together would reach.
    ceiling = at_zero + jnp.maximum(found.subgradient, 0).sum().astype(dtype)
    rounding = _rounding(jnp.maximum(jnp.abs(best), jnp.abs(ceiling)), mean.size)
    cell = indices(shape[-1]).reshape(*[1] * len(shape[:-1]), -1)
    is_climbed = cell < found.best_levels[..., None]
    excess = at_zero + jnp.where(is_climbed, mean, 0).sum() - best
    best = jnp.where(jnp.isfinite(rounding) & jnp.isfinite(mean).all(), best, jnp.nan)
    seen = _Seen(at_zero, found.best_levels, best, rounding, excess)
    # A pass that was not given the order is no use as a point, and ends any claim to a bound.
    useless = _Seen(at_zero, jnp.zeros_like(found.best_levels), at_zero, rounding, excess + jnp.inf)
    is_ordered = _respects(oracle.order, found.best_levels)
    seen = jax.tree.map(lambda own, other: jnp.where(is_ordered, own, other), seen, useless)
    return _updated(oracle, certificate, seen, collect(oracle.order, jnp.nan_to_num(mean)), None)
