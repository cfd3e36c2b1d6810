"""The convex extension of the paper's section 4.1, and the greedy algorithm that evaluates it.

The algorithm sorts the entries of the matrix ρ, raises the variables in that sequence, and
evaluates the function along the way. The differences of the values are a subgradient at ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.callables import scalar_result
from isojax._src.core.numerics.loops import as_int, fused, indices, running, scan
from isojax._src.core.numerics.transforms import sequential
from isojax._src.core.orders.builders import unordered
from isojax._src.core.orders.order import (
    Order,
    arrange,
    collect,
    constraints_of,
    graph_of,
    owner_of,
    spread,
)
from isojax._src.core.orders.traversal import envelope
from isojax._src.paper.cone import falling

# The most entries of the points that are evaluated at once.
_CHUNK_ENTRIES = 2**15


class Pass(NamedTuple):
    """A path from the lowest point to the highest, raising one node by one level at each step.

    Attributes:
      values: The function along the path, from the lowest point on.
      position: For each node and level above the lowest, the step that raises the node to it.
    """

    values: Array
    position: Array

    @property
    def subgradient(self) -> Array:
        return jnp.diff(self.values)[self.position]

    @property
    def finite_subgradient(self) -> Array:
        """The subgradient, made harmless for the projections if a value was not finite."""
        return jnp.where(jnp.isfinite(self.subgradient).all(), self.subgradient, 0)

    def along(self, matrix: Array) -> Array:
        """The sum of a matrix over the entries that the path has raised, after each step."""
        return running(jnp.add, jnp.zeros(matrix.size, matrix.dtype).at[self.position].set(matrix))

    @property
    def best_value(self) -> Array:
        """The least value, or NaN if one was not finite."""
        return jnp.where(jnp.isfinite(self.values).all(), self.values.min(), jnp.nan)

    @property
    def best_levels(self) -> Array:
        return (self.position < as_int(jnp.argmin(self.values))).sum(axis=1, dtype=jnp.int32)


def sorted_cells(survival: Array) -> tuple[Array, Array]:
    """The node raised at each step, and `Pass.position`, for a matrix that is in the cone.

    Ties go to the lower level, then to the node that is higher in the order, so that every point
    on the path respects the order.
    """
    size, width = survival.shape
    sorter = jnp.argsort(-survival[::-1].T.ravel(), stable=True).astype(jnp.int32)
    position = jnp.zeros_like(sorter).at[sorter].set(indices(len(sorter)))
    return size - 1 - sorter % size, position.reshape(width, size).T[::-1]


@fused
def _walk(levels: Array, raised: Array) -> tuple[Array, Array]:
    nodes = indices(len(levels))
    return scan(lambda levels, node: (levels + as_int(nodes == node),) * 2, levels, raised)


def chunk_shape(count: int, size: int) -> tuple[int, int]:
    """The number and the length of equal chunks that hold `count` points of `size` entries."""
    chunks = -(-count // max(_CHUNK_ENTRIES // size, 1))
    return chunks, -(-count // chunks)


def values_along(oracle: Callable[[Array], Array], raised: Array, size: int) -> Array:
    """The oracle's values along the path, through `vmap` in chunks of bounded memory."""
    count = len(raised) + 1
    chunks, chunk = chunk_shape(count, size)
    # A step that raises no node gives the lowest point, and pads the last chunk.
    steps = jnp.pad(raised, (1, chunks * chunk - count), constant_values=-1).reshape(chunks, chunk)

    def advance(levels: Array, raised: Array) -> tuple[Array, Array]:
        levels, points = _walk(levels, raised)
        return levels, jax.vmap(oracle)(points)

    return scan(advance, jnp.zeros(size, jnp.int32), steps)[1].ravel()[:count]


def greedy_pass_at(oracle: Callable[[Array], Array], survival: Array) -> Pass:
    """The pass at `survival`, the paper's ρ, which must be in the cone S ∩ T."""
    raised, position = sorted_cells(jax.lax.stop_gradient(survival))
    return Pass(values_along(oracle, raised, len(survival)), position)


class Greedy(NamedTuple):
    """The extension's value and a subgradient; the best levels visited, and the function there."""

    value: Array
    subgradient: Array
    best_levels: Array
    best_value: Array


def greedy(
    fun: Callable[[Array], Array], survival: ArrayLike, order: Order | None = None
) -> Greedy:
    """One greedy pass, as in the paper's section 4.1: a sort, and `n (k - 1) + 1` values of `fun`.

    The values are taken in chunks of bounded memory.
    `fun` is called only at levels that respect the order, even if `survival` is slightly outside
    the cone. The subgradient's sums along each row are a separable minorant of a submodular
    `fun`, less its value at the lowest levels.

    Args:
      fun: A function of integer levels from 0 to k - 1, such as `oracles.discretize(...).value`.
      survival: Shape (..., k - 1). Entry `[i, j]` is the probability that level `i` exceeds `j`.
      order: By default, none.

    >>> result = greedy(lambda z: ((z[0] - z[1]) ** 2 - z[1]).astype(float), [[0.5], [1.0]])
    >>> print(result.value, result.best_levels)
    -0.5 [1 1]
    """
    matrix = jnp.asarray(checks.finite_array("survival", survival))
    if order is None and matrix.ndim == 2:
        order = unordered(len(matrix))
    matrix, checked = checks.rows_for("survival", matrix, order)
    if not matrix.size:
        raise ValueError(f"survival must not be empty, but has shape {matrix.shape}.")
    scalar_result("fun", fun, jax.ShapeDtypeStruct(checked.shape, jnp.int32))
    counts = collect(checked, jnp.ones((*checked.shape, 1), matrix.dtype))
    rows = collect(checked, matrix) / counts
    keys = sequential(lambda m: envelope(graph_of(checked), falling(m)))(jnp.nan_to_num(rows))
    path = greedy_pass_at(lambda levels: fun(spread(checked, levels)), keys)
    dtype = jnp.float64 if jnp.float64 in (rows.dtype, path.values.dtype) else jnp.float32
    path = path._replace(values=path.values.astype(dtype))
    rows, counts = rows.astype(dtype), counts.astype(dtype)
    return Greedy(
        value=path.values[0] + (path.subgradient * rows).sum(),
        subgradient=spread(checked, path.subgradient / counts),
        best_levels=spread(checked, path.best_levels),
        best_value=path.values.min(),
    )


def extension(
    fun: Callable[[Array], Array], survival: ArrayLike, order: Order | None = None
) -> Array:
    """The mean of `fun` over one uniform threshold on all the rows of `survival`.

    It equals `fun` on Dirac measures, and if `fun` is submodular it is convex and has the same
    minimum. Its `jax.grad` is the greedy subgradient. The arguments are those of `greedy`.

    >>> print(extension(lambda z: z.max().astype(float), [[0.5], [0.25]]))
    0.5
    """
    return greedy(fun, survival, order).value


def order_penalty(x: ArrayLike, order: Order) -> Array:
    """`sum (x[j] - x[i])₊` over the constraints `x[i] >= x[j]`; a tie is a constraint each way.

    It is the submodular penalty of the paper's section 3. Added to H with a weight above n times
    H's largest partial derivative, it makes the unconstrained minimum the constrained one.

    >>> from isojax import orders
    >>> print(order_penalty([1.0, 4.0, 2.0], orders.chain(3)))
    2.0
    """
    values = jnp.asarray(checks.finite_array("x", x))
    order = checks.order_for("x", values.shape, order)
    upper, lower = constraints_of(order).edges()
    entries, ties = arrange(order, values), jnp.zeros((), values.dtype)
    if owner_of(order) is not None:
        # The first entry of each node stands for it.
        first = jnp.cumsum(counts := collect(order, jnp.ones(order.shape, jnp.int32))) - counts
        ties, entries = jnp.abs(values - spread(order, entries[first])).sum(), entries[first]
    return jnp.maximum(entries[lower] - entries[upper], 0).sum() + ties
