"""The weighted L2 projection onto an order, and its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.levels import min_cut as _cut
from isojax._src.levels import two_levels as _upper_set
from isojax._src.numerics import floats as _floats
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.loops import running, while_loop
from isojax._src.numerics.xla_hints import sequential
from isojax._src.orders.order import Graph, Order, arrange, at_entries, graph_of, owner_of, spread
from isojax._src.projection.pav import pav


def _shares(weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Each entry's share of the weight of its label, and those totals."""
    total = jax.ops.segment_sum(weights, labels, count)
    return weights / jnp.where(total > 0, total, 1)[labels], total


def _means(y: Array, weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """The weighted mean of each label, and its weight. A second pass corrects the long sums."""
    share, total = _shares(weights, labels, count)
    mean = jax.ops.segment_sum(share * y, labels, count)
    error = jax.ops.segment_sum(share * (y / 2 - mean[labels] / 2), labels, count)
    return mean + 2 * error, total


class _Split(NamedTuple):
    """Groups of nodes. A group is named by its position in the sorted fit."""

    group: Array
    low: Array
    high: Array
    x: Array
    # How many more cuts must fail to split the group before it counts as one block.
    tries: Array


def divide_and_conquer(graph: Graph, y: Array, weights: Array, group: Array) -> tuple[Array, Array]:
    """Splits every group at its mean, by a minimum cut, until none splits.

    Each of the first groups is projected apart. Returns the fit and the labels of its blocks.
    """
    size = graph.size
    # Sums of residuals must not overflow.
    shrink = jnp.where(jnp.abs(y).max() > jnp.finfo(y.dtype).max * 2.0**-34, 2.0**-34, 1).astype(
        y.dtype
    )

    def split(state: _Split) -> _Split:
        group, active = state.group, state.tries > 0
        share, _ = _shares(weights, group, size)
        rough = jax.ops.segment_sum(share * y, group, size)[group]
        residual = y * shrink - rough * shrink
        error, noise = (
            jax.ops.segment_sum(share * part, group, size)[group]
            for part in (residual, 4 * jnp.finfo(y.dtype).eps * jnp.abs(residual))
        )
        # The brackets keep the order exact, however the means are rounded.
        x = jnp.clip(rough + error / shrink, state.low, state.high)
        # At the mean itself, the rounding of a heavy node's cost could hide a light one's. So one
        # cut is just above the mean, and one just below.
        threshold = error + jnp.where(state.tries == 2, noise, -noise)
        rises = _upper_set.choose(
            graph, jnp.where(active, weights * (threshold - residual), 0), group
        )
        staying, rising = (
            jax.ops.segment_sum(jnp.where(side, weights, 0), group, size)
            for side in (~rises, rises)
        )
        splits = ((staying > 0) & (rising > 0))[group]
        rises &= splits
        below = jax.ops.segment_sum((~rises).astype(jnp.int32), group, size)[group]
        low, high = jnp.where(rises, x, state.low), jnp.where(splits & ~rises, x, state.high)
        tries = jnp.where(splits, 2, jnp.maximum(state.tries - 1, 0))
        return _Split(jnp.where(rises, group + below, group), low, high, x, tries)

    infinity = jnp.full_like(y, jnp.inf)
    whole = _Split(group, -infinity, infinity, y, jnp.full(size, 2, jnp.int8))
    group, _, _, x, _ = while_loop(lambda state: (state.tries > 0).any(), split, whole)

    # Equal values alone do not make a block: its nodes are connected, and some were moved.
    upper, lower = graph.edges()
    moved = jax.ops.segment_max(jnp.where(weights > 0, x != y, False), group, size)[group]
    labels = _upper_set.components(graph, (group[upper] == group[lower]) & moved[upper])
    # A block of no weight follows one in its group that has some.
    weighted = jax.ops.segment_sum(weights, labels, size)[labels] > 0
    leader = jax.ops.segment_min(jnp.where(weighted, labels, size - 1), group, size)
    return x, jnp.where(weighted, labels, leader[group])


def correct_chain(x: Array, labels: Array, owner: Array | None, y: Array, weights: Array) -> Array:
    """Removes the drift of a running mean over a long block, which float32 cannot spare."""
    block = at_entries(labels, owner)
    share, _ = _shares(weights, block, len(x))
    error = jax.ops.segment_sum(share * (y / 2 - at_entries(x, owner) / 2), block, len(x))
    return running(jnp.maximum, x + 2 * error[labels])


@sequential
def _solve(graph: Graph, y: Array, weights: Array | None) -> tuple[Array, Array]:
    if graph.kind != "chain":
        weights = jnp.ones_like(y) if weights is None else weights
        return divide_and_conquer(graph, y, weights, jnp.zeros(graph.size, jnp.int32))
    x, labels = pav(y, weights, None)
    if y.dtype == jnp.float32:
        x = correct_chain(x, labels, None, y, jnp.ones_like(y) if weights is None else weights)
    return x, labels


@jax.custom_jvp
def _project_blocks(
    graph: Graph, owner: Array | None, y: Array, weights: Array | None
) -> tuple[Array, Array]:
    if owner is None:
        return _solve(graph, y, weights)
    weights = jnp.ones_like(y) if weights is None else weights
    return _solve(graph, *_means(y, weights, owner, graph.size))


def _project_blocks_jvp(primals: Any, tangents: Any) -> Any:
    """Each block is the weighted mean of its entries."""
    graph, owner, y, weights = primals
    _, _, y_dot, weights_dot = tangents
    x, labels = _project_blocks(*primals)
    pull = jnp.zeros_like(y)
    if not isinstance(y_dot, SymbolicZero):
        pull = y_dot if weights is None else weights * y_dot
    if weights is not None and not isinstance(weights_dot, SymbolicZero):
        pull += weights_dot * (y - at_entries(x, owner))
    block = at_entries(labels, owner)
    # Ones and zeros that depend on the labels can reuse the solver's memory. Fresh pages are slow.
    mass = (block >= 0).astype(jnp.int32) if weights is None else weights
    total = (labels < 0).astype(mass.dtype).at[block].add(mass)
    x_dot = jax.ops.segment_sum(pull, block, graph.size) / jnp.where(total > 0, total, 1)
    return (x, labels), (x_dot[labels], zero_from_primal(labels))


_project_blocks.defjvp(_project_blocks_jvp, symbolic_zeros=True)


def project_entries(
    graph: Graph, owner: Array | None, y: Array, weights: Array | None
) -> tuple[Array, Array]:
    """The projection of arranged entries: each node's value, and the label of its block."""
    if weights is not None:
        weights = weights * _floats.inverse_unit(weights.max())
    return _project_blocks(graph, owner, y, weights)


@jax.jit
def _project(y: Array, order: Order, weights: Array | None, bounds: _inputs.Bounds) -> Array:
    dtype = _inputs.working_dtype(y)
    valid, wide, weights, (low, high) = _inputs.sanitize(y.astype(dtype), weights, bounds)
    weights = None if weights is None else arrange(order, weights)
    x, _ = project_entries(graph_of(order), owner_of(order), arrange(order, wide), weights)
    x = spread(order, _floats.clip(x, low, high))
    return (x + _inputs.spoiled(valid, y.astype(dtype))).astype(y.dtype)


@interruptible
def project(
    y: ArrayLike,
    order: Order | None = None,
    *,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Array:
    """Least-squares isotonic regression: minimizes `sum(weights * (x - y)²)` over ordered `x`.

    It is exact. A chain takes O(n) time, by pooling adjacent violators. Other orders take a
    sequence of minimum cuts, in pure JAX on forests and two-dimensional grids, and else on the
    host. It works under `jit` and `vmap`, and has derivatives of every order in `y`, `weights`
    and `bounds`, in O(n) memory.

    Args:
      y: The values, in the order's shape.
      order: By default, the increasing chain.
      weights: Non-negative, and not all zero. An entry of zero weight takes another's value.
      bounds: Scalars `(low, high)`, either of which may be None.

    Returns:
      The projection, in the shape and precision of `y`. Bad values under a trace give all NaN.

    >>> print(project([4.0, 2.0, 7.0]))
    [3. 3. 7.]
    """
    values = _inputs.finite_array("y", y)
    order = _inputs.order_for("y", values.shape, order)
    weights = _inputs.weights_for(values, weights)
    limits = _inputs.bounds_pair(bounds, _inputs.working_dtype(values))
    if order._graph.kind == "dag":
        _cut.check_size(order._graph, 2)
    return _project(values, order, weights, limits) if values.size else jnp.asarray(values)
