"""An optax transformation that keeps parameters in order."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.numerics.loops import while_loop
from isojax._src.numerics.xla_hints import sequential
from isojax._src.orders.order import Order, arrange, graph_of, owner_of, spread
from isojax._src.projection import cone as _cone
from isojax._src.projection.project import project

_MAX_NUDGES = 32


@sequential
def _nudged(order: Order, params: Array, update: Array, bounds: _inputs.Bounds) -> Array:
    """Changes the update's last digits until its rounded sum with `params` is feasible.

    `params + (goal - params)` can miss `goal` by rounding, and so break a tie the wrong way.
    """
    graph, owner = graph_of(order), owner_of(order)

    def landing(update: Array) -> Array:
        return (params + update).astype(params.dtype)

    def settle(update: Array, limit: Array, rise: bool) -> Array:
        def needed(update: Array) -> Array:
            values = (jnp.maximum if rise else jnp.minimum)(arrange(order, landing(update)), limit)
            if owner is not None:
                values = (jax.ops.segment_max if rise else jax.ops.segment_min)(
                    values, owner, graph.size
                )
            return spread(order, _cone.envelope(graph, values, above=rise))

        def nudge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            need = needed(state[0])

            def is_short(update: Array) -> Array:
                return landing(update) < need if rise else landing(update) > need

            aimed = need.astype(update.dtype) - params
            beyond = jnp.nextafter(aimed, jnp.full_like(aimed, jnp.inf if rise else -jnp.inf))
            short = is_short(state[0])
            return (
                jnp.where(short, jnp.where(is_short(aimed), beyond, aimed), state[0]),
                short.any(),
                state[2] + 1,
            )

        return while_loop(
            lambda s: s[1] & (s[2] < _MAX_NUDGES), nudge, (update, jnp.array(True), jnp.int32(0))
        )[0]

    return settle(settle(update, bounds[0], rise=True), bounds[1], rise=False)


@jax.jit
def _update_to(order: Order, params: Array, goal: Array, bounds: _inputs.Bounds) -> Array:
    update = goal.astype(params.dtype).astype(goal.dtype) - params
    return _nudged(order, params, update, bounds) + (update - jax.lax.stop_gradient(update))


def keep_ordered(
    order: Order, *, bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
) -> optax.GradientTransformation:
    """Changes updates so that `optax.apply_updates` gives the projection onto the order.

    Put it last in an `optax.chain`. Every leaf must have the order's shape: use `optax.masked` to
    choose leaves. Entries that the order ties stay exactly equal if they start so.

    Args:
      order: The order.
      bounds: Scalars `(low, high)`, either of which may be None.

    >>> from isojax import orders
    >>> optimizer = optax.chain(optax.sgd(1.0), keep_ordered(orders.chain(2)))
    >>> params = jnp.array([0.0, 1.0])
    >>> updates, _ = optimizer.update(jnp.array([-3.0, 0.0]), optimizer.init(params), params)
    >>> print(optax.apply_updates(params, updates))
    [2. 2.]
    """
    _inputs.order_type(order)
    _inputs.bounds_pair(bounds, float)

    def init(params: optax.Params) -> optax.EmptyState:
        for path, leaf in jax.tree.leaves_with_path(params):
            if jnp.shape(leaf) != order.shape:
                raise ValueError(
                    f"params{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}, but order is "
                    f"for shape {order.shape}. Use optax.masked to leave it out."
                )
        return optax.EmptyState()

    def constrain(path: Any, update: Array, leaf: Array) -> Array:
        _inputs.finite_array(f"params{jax.tree_util.keystr(path)}", leaf)
        _inputs.finite_array(f"updates{jax.tree_util.keystr(path)}", update)
        moved = _inputs.finite_array(
            f"params{jax.tree_util.keystr(path)} after its update", leaf + update
        )
        goal = project(moved, order, bounds=bounds)
        return (
            _update_to(order, leaf, goal, _inputs.bounds_pair(bounds, leaf.dtype))
            if goal.size
            else update
        )

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "keep_ordered needs the parameters: call update(updates, state, params)."
            )
        return jax.tree.map_with_path(constrain, updates, params), state

    return optax.GradientTransformation(init, update)
