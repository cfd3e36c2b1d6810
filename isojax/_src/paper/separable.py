"""The separable problems of the paper's section 4.4: each variable has a cost at each level."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.kernels import choose, host_cuts
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.orders.order import Order, collect, graph_of, spread, structure_of
from isojax._src.paper.cone import onto_cone


@functools.partial(jax.jit, static_argnames="method")
def _choose(costs: Array, order: Order, method: str) -> Array:
    graph = graph_of(order)
    costs = jax.lax.stop_gradient(costs.astype(checks.working_dtype(costs)))
    valid = (jnp.isfinite(costs) if method == "projection" else costs > -jnp.inf).all()
    costs = collect(order, choose.above_least(jnp.where(valid, costs, 0)))
    if method == "auto" or costs.shape[1] == 1:
        levels = choose.in_table(graph, costs)
    elif method == "cut":
        levels = choose.by_cut(graph, costs, None, narrow=False)
    else:
        levels = (onto_cone(graph, -jnp.diff(costs))[0] > 0).sum(axis=1, dtype=jnp.int32)
    return spread(order, jnp.where(valid, levels, -1))


@interruptible
def choose_levels(costs: ArrayLike, order: Order | None = None, *, method: str = "auto") -> Array:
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
