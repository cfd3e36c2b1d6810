"""The convex extension f↓ of the paper's section 4.1, and the greedy algorithm that evaluates it.

The algorithm sorts the entries of ρ from the largest to the smallest. Starting from z = 0, each
entry ρᵢⱼ in turn raises zᵢ to level j, and wᵢⱼ is the change that this makes in F. Then
f↓(ρ) = F(0) + ⟨w, ρ⟩. If F is submodular, f↓ is convex, and w is a subgradient at ρ.

The algorithm is `greedy_path`. The public `greedy` prepares a user's matrix for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from isojax._src.core.interface import checks
from isojax._src.core.interface.callables import scalar_result
from isojax._src.core.kernels.paths import values_along
from isojax._src.core.numerics.loops import as_int, indices
from isojax._src.core.numerics.platforms import vectorized
from isojax._src.core.orders.builders import unordered
from isojax._src.core.orders.order import Order, collect, graph_of, spread
from isojax._src.paper.cone import lowered_into_cone

OfLevels = Callable[[Int[Array, "*shape"]], Float[Array, ""]]


class Path(NamedTuple):
    """The points that a greedy pass visits, from the lowest to the highest.

    Attributes:
      values: F at the lowest point, and then after each step.
      position: For each entry ρᵢⱼ, the number of the step that raises variable i to level j.
    """

    values: Float[Array, " n*(k-1)+1"]
    position: Int[Array, "n k-1"]

    @property
    def subgradient(self) -> Float[Array, "n k-1"]:
        """The matrix w, which gives each entry of ρ the change in F at its step."""
        return jnp.diff(self.values)[self.position]

    @property
    def best_levels(self) -> Int[Array, " n"]:
        """The point of the path at which F is least. It is the paper's approximate minimizer."""
        steps_taken = as_int(jnp.argmin(self.values))
        return (self.position < steps_taken).sum(axis=1, dtype=jnp.int32)


def sorted_entries(
    survival: Float[Array, "n k-1"],
) -> tuple[Int[Array, " n*(k-1)"], Int[Array, "n k-1"]]:
    """Sorts the entries of ρ, and gives the variable that each step raises, and `Path.position`.

    The paper leaves open how equal entries are sorted, but it matters. The lower level goes first,
    and then the variable that is higher in the order. If ρ is in S ∩ T, every point then respects
    the order.
    """
    size, width = survival.shape
    # A stable sort keeps equal entries in this sequence: column by column, each from the last row
    # up.
    in_sequence = survival[::-1].T.ravel()
    entry_at_step = jnp.argsort(-in_sequence, stable=True).astype(jnp.int32)
    step_of_entry = jnp.zeros_like(entry_at_step).at[entry_at_step].set(indices(size * width))
    raised = size - 1 - entry_at_step % size
    position = step_of_entry.reshape(width, size).T[::-1]
    return raised, position


def greedy_path(fun: OfLevels, survival: Float[Array, "n k-1"]) -> Path:
    """The greedy algorithm, at a ρ that is in S ∩ T and has one row for each node."""
    raised, position = sorted_entries(jax.lax.stop_gradient(survival))
    values = values_along(fun, raised, len(survival))
    return Path(values, position)


class Greedy(NamedTuple):
    """The extension's value and a subgradient; the best levels visited, and the function there."""

    value: Float[Array, ""]
    subgradient: Float[Array, "*shape k-1"]
    best_levels: Int[Array, "*shape"]
    best_value: Float[Array, ""]


def _checked(
    fun: OfLevels, survival: Float[ArrayLike, "*shape k-1"], order: Order | None
) -> tuple[Float[Array, "*shape k-1"], Order]:
    matrix = jnp.asarray(checks.finite_array("survival", survival))
    if order is None and matrix.ndim == 2:
        order = unordered(len(matrix))
    matrix, order = checks.rows_for("survival", matrix, order)
    if not matrix.size:
        raise ValueError(f"survival must not be empty, but has shape {matrix.shape}.")
    scalar_result("fun", fun, jax.ShapeDtypeStruct(order.shape, jnp.int32))
    return matrix, order


def greedy(
    fun: OfLevels, survival: Float[ArrayLike, "*shape k-1"], order: Order | None = None
) -> Greedy:
    """One greedy pass, as in the paper's section 4.1: a sort, and `n (k - 1) + 1` values of `fun`.

    The values are taken in chunks of bounded memory.
    `fun` is called only at levels that respect the order, even if `survival` is slightly outside
    the cone. The subgradient's cumulative sums along each row give a separable function. At
    ordered levels, that lies below a submodular `fun` less its value at the lowest levels.

    Args:
      fun: A function of integer levels from 0 to k - 1, such as `oracles.discretize(...).value`.
      survival: Shape (..., k - 1). Entry `[i, j]` is the probability that level `i` exceeds `j`.
        Any real matrix in the cone will do, as only the ranking of its entries decides the path.
      order: By default, none.

    >>> result = greedy(lambda z: ((z[0] - z[1]) ** 2 - z[1]).astype(float), [[0.5], [1.0]])
    >>> print(result.value, result.best_levels)
    -0.5 [1 1]
    """
    matrix, checked = _checked(fun, survival, order)
    # Entries that are tied are one variable, which gets the mean of their rows.
    counts = collect(checked, jnp.ones((*checked.shape, 1), matrix.dtype))
    rows = collect(checked, matrix) / counts
    # In the cone this changes nothing. Outside it, the path must still respect the order. The value
    # below uses the rows as they were given, so that its derivative is the subgradient.
    graph = graph_of(checked)
    feasible = vectorized(lowered_into_cone, when=graph.has_vector_code)(
        graph, jnp.nan_to_num(rows)
    )

    path = greedy_path(lambda levels: fun(spread(checked, levels)), feasible)

    dtype = jnp.float64 if jnp.float64 in (rows.dtype, path.values.dtype) else jnp.float32
    path = path._replace(values=path.values.astype(dtype))
    return Greedy(
        value=path.values[0] + (path.subgradient * rows.astype(dtype)).sum(),
        subgradient=spread(checked, path.subgradient / counts.astype(dtype)),
        best_levels=spread(checked, path.best_levels),
        best_value=path.values.min(),
    )


def extension(
    fun: OfLevels, survival: Float[ArrayLike, "*shape k-1"], order: Order | None = None
) -> Float[Array, ""]:
    """The mean of `fun` over one uniform threshold on all the rows of `survival`.

    It equals `fun` on Dirac measures, and if `fun` is submodular it is convex and has the same
    minimum. Its `jax.grad` is the greedy subgradient. The arguments are those of `greedy`.

    >>> print(extension(lambda z: z.max().astype(float), [[0.5], [0.25]]))
    0.5
    """
    return greedy(fun, survival, order).value
