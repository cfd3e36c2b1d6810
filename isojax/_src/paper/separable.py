"""Separable problems: the paper's section 4.4, "Separable problems".

If F(z) is a sum of one cost for each variable, then f↓(ρ) = F(0) + ⟨w, ρ⟩ is linear, where w holds
the increments of the costs. Minimizing f↓ is then a single minimum cut. Minimizing the strongly
convex f↓(ρ) + ‖ρ‖² / 2 is a single projection of -w onto S ∩ T.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from isojax._src.core.interface import checks
from isojax._src.core.kernels import choose, host_cuts
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.orders.order import Graph, Order, collect, graph_of, spread, structure_of
from isojax._src.paper.cone import onto_cone


def _by_projection(graph: Graph, costs: Float[Array, "n k"]) -> Int[Array, " n"]:
    """Solves the strongly convex problem, and reads the levels from the signs of its solution."""
    increments = jnp.diff(costs)
    survival, _labels = onto_cone(graph, -increments)
    # The paper counts entries of zero too. Leaving them out gives the least of several minimizers.
    return (survival > 0).sum(axis=1, dtype=jnp.int32)


@functools.partial(jax.jit, static_argnames="method")
def _choose(costs: Float[Array, "*shape k"], order: Order, method: str) -> Int[Array, "*shape"]:
    graph = graph_of(order)
    costs = jax.lax.stop_gradient(costs.astype(checks.working_dtype(costs)))
    is_allowed = jnp.isfinite(costs) if method == "projection" else costs > -jnp.inf
    is_valid = is_allowed.all()
    harmless = jnp.where(is_valid, costs, 0)
    by_node = collect(order, choose.above_least(harmless))
    if method == "auto" or by_node.shape[1] == 1:
        levels = choose.in_table(graph, by_node)
    elif method == "cut":
        levels = choose.by_cut(graph, by_node, None, narrow=False)
    else:
        levels = _by_projection(graph, by_node)
    return spread(order, jnp.where(is_valid, levels, -1))


@interruptible
def choose_levels(
    costs: Float[ArrayLike, "*shape k"], order: Order | None = None, *, method: str = "auto"
) -> Int[Array, "*shape"]:
    """The ordered levels `z` that minimize `sum_i costs[i, z[i]]`; the least, if several do.

    Args:
      costs: The order's shape, then an axis of k levels. `+inf` forbids a level, except with
        `method="projection"`.
      order: By default, the increasing chain.
      method: Static. `"auto"` is an O(nk) dynamic program on chains and forests, and else a cut
        among the levels that coarser cuts leave. `"cut"` is the paper's single minimum cut.
        `"projection"` is its other solver: project the negated increments of the costs onto
        S ∩ T, and count each row's positive entries.

    Returns:
      Integers in the order's shape. Under a trace, bad costs give -1 throughout.

    >>> print(choose_levels([[3.0, 1.0, 0.0], [1.0, 0.0, 5.0]], method="cut"))
    [1 1]
    """
    checks.choice("method", method, ("auto", "cut", "projection"))
    values, order = checks.rows_for("costs", checks.real_array("costs", costs), order)
    checks.require("costs", values, lambda v: v > -jnp.inf, "numbers or +inf")
    if method == "projection":
        checks.finite_array("costs", values)
    count = checks.integer("the number of levels in costs", values.shape[-1], 1)
    if method == "auto":
        choose.check_size(structure_of(order), structure_of(order).size, count)
    else:
        host_cuts.check_size(structure_of(order), count)
    return _choose(values, order, method) if values.size else jnp.zeros(order.shape, jnp.int32)
