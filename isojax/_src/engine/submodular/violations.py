"""Looks for points at which a function breaks submodularity, the paper's equation (2)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.bounds import finite_bounds
from isojax._src.core.interface.callables import scalar_result
from isojax._src.core.kernels.paths import chunk_shape
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import as_int, indices
from isojax._src.core.numerics.platforms import vectorized
from isojax._src.core.numerics.transforms import full_precision
from isojax._src.core.orders.order import Graph, Order, collect, graph_of, spread, structure_of
from isojax._src.core.orders.traversal import envelope
from isojax._src.engine.submodular.certificate import values_of_levels
from isojax._src.paper.discretize import Oracle

# The random pairs of points in an audit take as many values as a small greedy pass.
_AUDIT_SAMPLES = 64
# All the pairs of n variables take n² values. With up to this many variables for each level, that
# is at most the values of twenty greedy passes. A small problem can afford it in any case.
_PAIRED_PER_LEVEL, _ALWAYS_PAIRED = 20, 128


class Violation(NamedTuple):
    """Whether `H(min(x, y)) + H(max(x, y)) - H(x) - H(y)`, the `excess`, is above rounding."""

    found: Array
    x: Array
    y: Array
    excess: Array


def _in_order(graph: Graph, values: Array) -> Array:
    return envelope(graph, values) / 2 + envelope(graph, values, above=True) / 2


@full_precision()
def _at_random(
    fun: Callable[[Array], Array], order: Order, draws: Array, bounds: tuple[Array, Array]
) -> tuple[Violation, Array]:
    """The worst of some random pairs of points, and the rounding of their excesses.

    Each pair is made from a row of `3 n + 4` uniform draws.
    """
    graph, (low, high) = graph_of(order), bounds

    ordered = functools.partial(vectorized(_in_order, when=graph.has_vector_code), graph)

    def sample(draws: Array) -> tuple[Array, Array, Array, Array]:
        raw, picks, (is_whole, is_ramp) = draws[4:].reshape(3, -1), draws[:2], draws[2:4] < 0.5
        # Pure noise is nearly constant once it is put in order, so half the base points are sorted.
        base = jnp.where(is_ramp & (graph.num_edges > 0), jnp.sort(raw[0]), raw[0])
        is_changed = indices(graph.size)[None] == as_int(picks * graph.size)[:, None]
        pair = jax.vmap(ordered)(jnp.where(is_changed | is_whole, raw[1:], base[None]))
        x, y = jax.vmap(lambda v: spread(order, jnp.clip(low + (high - low) * v, low, high)))(pair)
        values = jax.vmap(fun)(jnp.stack([jnp.minimum(x, y), jnp.maximum(x, y), x, y]))
        values = jnp.asarray(checks.real_array("fun", values))
        return x, y, (values[0] - values[2]) + (values[1] - values[3]), jnp.abs(values).max()

    x, y, excess, size = jax.lax.map(sample, draws, batch_size=64)
    worst = jnp.argmax(jnp.nan_to_num(excess, nan=-jnp.inf))
    noise = 256 * jnp.finfo(excess.dtype).eps * jnp.nanmax(size)
    return Violation(excess[worst] > noise, x[worst], y[worst], excess[worst]), noise


@interruptible
def find_violation(
    fun: Callable[[Array], Array],
    order: Order,
    key: Array,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    num_samples: int = 1024,
) -> Violation:
    """Looks for two ordered points at which `fun` is not submodular. Finding none proves nothing.

    It tests the paper's equation (2). Half the pairs are independent, and half differ by a change
    to two variables. It returns the pair with the greatest excess. `bounds` are two scalars.

    >>> from isojax import orders
    >>> print(find_violation(lambda x: x[0] * x[1], orders.unordered(2), jax.random.key(0)).found)
    True
    """
    low, high = finite_bounds(bounds, checks.order_type(order))
    checks.scalar("bounds[0]", low)
    count = checks.integer("num_samples", num_samples, 1)
    size = checks.integer("the size of order", structure_of(order).size, 1)
    scalar_result("fun", fun, jax.ShapeDtypeStruct(order.shape, low.dtype))
    draws = jax.random.uniform(key, (count, 3 * size + 4), low.dtype)
    return _at_random(fun, order, draws, (low, high))[0]


def _worst_pair(oracle: Oracle, x: Array) -> tuple[Array, Array]:
    """The greatest mixed second difference in the cells next to `x`, and its two nodes.

    Node i is stepped up from below `x`, while the later nodes are stepped up from `x`, the last
    one first. Every point then respects the order, and the rise of i changes by one mixed
    difference at a time.
    """
    order, graph, top = oracle.order, graph_of(oracle.order), oracle.num_levels - 1
    size, nodes = graph.size, indices(graph.size)

    # An entry's own bounds may leave some of its cells with no width. Those are passed over.
    # `first` and `last` are each node's outermost cells that have a width. `at` is the cell that
    # starts at `x`, and `below` is the one before it.
    table = values_of_levels(oracle)
    limits = (table <= table[..., :1], table <= x[..., None], table < table[..., -1:])
    counts = collect(order, as_int(jnp.stack(limits, axis=-2)).sum(axis=-1, dtype=jnp.int32))
    first, own, last = (counts // collect(order, jnp.ones((*order.shape, 1), jnp.int32)) - 1).T
    cells = jnp.stack([jnp.maximum(jnp.minimum(own, last) - 1, first), own], axis=1)
    below, at = envelope(graph, jnp.minimum(cells, last[:, None]).clip(0), above=True).T
    # Row i has the nodes up to i at `below` and the later ones at `at`, with node i stepped up.
    starts = jnp.where(nodes[:, None] <= nodes[None], below[:, None], at[:, None])
    starts = envelope(graph, starts + jnp.eye(size, dtype=jnp.int32), above=True).T

    def rise(i: Array, later: Array) -> Array:
        """What it costs to step node i up, with the nodes from `later` on stepped up."""
        high = jnp.minimum(starts[i] + as_int(nodes >= later), top)
        points = jnp.stack([high, high - as_int(nodes == i)])
        return jnp.subtract(*jax.vmap(lambda z: oracle.value(spread(order, z)))(points))

    # The triangle of the pairs with `i < later` is folded into a rectangle, and cut into chunks.
    count = (size + 1) // 2 * (size + 1)
    chunks, chunk = chunk_shape(count, size)
    index = jnp.minimum(indices(chunks * chunk), count - 1).reshape(chunks, -1)
    row, column = index // (size + 1), index % (size + 1)
    is_kept = column > row
    pairs = jnp.where(is_kept, row, size - 1 - row), jnp.where(is_kept, column, size - column)
    found = jax.lax.map(lambda some: jax.vmap(rise)(*some), pairs)
    rises = jnp.full((size, size + 1), jnp.nan, found.dtype).at[pairs].set(found)
    mixed = jnp.nan_to_num(rises[:, :-1] - rises[:, 1:], nan=-jnp.inf).ravel()
    return mixed.max(), jnp.stack(jnp.divmod(as_int(mixed.argmax()), size))


def audit(oracle: Oracle, x: Array, rounding: Array) -> tuple[Array, Array]:
    """Whether the oracle is shown not to be submodular; and two nodes that show it, or -1s.

    It tries random pairs of points, and every pair of nodes near `x` if that is cheap enough.
    `rounding` is the solver's allowance for the rounding of its values.
    """
    order, count, size = oracle.order, oracle.num_levels, structure_of(oracle.order).size
    # JAX's generator would take a second to compile.
    draws = np.random.default_rng(0).random((_AUDIT_SAMPLES, 3 * size + 4), np.float32)
    worst, noise = _at_random(
        lambda z: oracle.value(jnp.minimum(z.astype(jnp.int32), count - 1)),
        order,
        jax.lax.optimization_barrier(draws),
        (jnp.float32(0), jnp.float32(count)),
    )
    noise, pair = jnp.maximum(noise, 16 * rounding), jnp.full(2, -1, jnp.int32)
    if size <= max(_PAIRED_PER_LEVEL * count, _ALWAYS_PAIRED):
        excess, nodes = _worst_pair(oracle, x)
        pair = jnp.where(excess > noise, nodes, pair)
    return (worst.excess > noise) | (pair[0] >= 0), pair
