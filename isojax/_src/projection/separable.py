"""Separable problems on a grid: each variable has a cost at each level."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.levels import choose as _levels
from isojax._src.levels import min_cut as _cut
from isojax._src.levels import streamed_dp as _chain
from isojax._src.numerics.callbacks import interruptible
from isojax._src.orders.order import Order, collect, graph_of, spread
from isojax._src.projection import cone as _cone


@functools.partial(jax.jit, static_argnames="method")
def _choose(costs: Array, order: Order, method: str) -> Array:
    graph, costs = (
        graph_of(order),
        jax.lax.stop_gradient(costs.astype(_inputs.working_dtype(costs))),
    )
    valid = (jnp.isfinite(costs) if method == "projection" else costs > -jnp.inf).all()
    costs = collect(order, _chain.above_least(jnp.where(valid, costs, 0)))
    if method == "auto" or costs.shape[1] == 1:
        levels = _levels.choose(graph, costs, None)
    elif method == "cut":
        levels = _cut.choose_by_costs(graph, costs, None, narrow=False)
    else:
        levels = (_cone.project(graph, -jnp.diff(costs))[0] > 0).sum(axis=1, dtype=jnp.int32)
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
    _inputs.choice("method", method, ("auto", "cut", "projection"))
    values, order = _inputs.rows_for("costs", _inputs.real_array("costs", costs), order)
    _inputs.require("costs", values, lambda v: v > -jnp.inf, "numbers or +inf")
    if method == "projection":
        _inputs.finite_array("costs", values)
    count = _inputs.integer("the number of levels in costs", values.shape[-1], 1)
    check = _levels.check_size if method == "auto" else _cut.check_size
    check(order._graph, count)
    return _choose(values, order, method) if values.size else jnp.zeros(order.shape, jnp.int32)
