"""An optax transformation that keeps parameters in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.numerics.loops import while_loop
from isojax._src.numerics.transforms import sequential
from isojax._src.orders.order import Order, arrange, graph_of, owner_of, spread
from isojax._src.orders.traversal import envelope
from isojax._src.projection.project import project

# A nudge can overshoot, and so push a neighbour. Such chains of nudges are a few long.
_MAX_NUDGES = 32


class _Nudging(NamedTuple):
    update: Array
    has_moved: Array
    number: Array


def _needed(order: Order, values: Array, limit: Array, rise: bool) -> Array:
    """The least ordered values above these and the limit; or else the greatest below them."""
    graph, owner, sign = graph_of(order), owner_of(order), 1 if rise else -1
    signed = jnp.maximum(sign * arrange(order, values), sign * limit)
    signed = signed if owner is None else jax.ops.segment_max(signed, owner, graph.size)
    return spread(order, envelope(graph, sign * signed, above=rise))


def _nudged(order: Order, params: Array, update: Array, limit: Array, rise: bool) -> Array:
    """Moves the update's last digits one way, until no rounded sum falls short on that side."""

    def landing(update: Array) -> Array:
        return (params.astype(update.dtype) + update).astype(params.dtype)

    def nudge(state: _Nudging) -> _Nudging:
        need = _needed(order, landing(state.update), limit, rise)

        def is_short(update: Array) -> Array:
            return landing(update) < need if rise else landing(update) > need

        aimed = need.astype(update.dtype) - params.astype(update.dtype)
        beyond = jnp.nextafter(aimed, jnp.full_like(aimed, jnp.inf if rise else -jnp.inf))
        short, mended = is_short(state.update), jnp.where(is_short(aimed), beyond, aimed)
        return _Nudging(jnp.where(short, mended, state.update), short.any(), state.number + 1)

    start = _Nudging(update, jnp.array(True), jnp.int32(0))
    return while_loop(lambda s: s.has_moved & (s.number < _MAX_NUDGES), nudge, start).update


@sequential
def _feasible(order: Order, params: Array, update: Array, bounds: checks.Bounds) -> Array:
    """`params + (goal - params)` can miss `goal` by rounding, and so break a tie the wrong way."""
    low, high = bounds
    return _nudged(order, params, _nudged(order, params, update, low, True), high, False)


@jax.jit
def _update_to(order: Order, params: Array, goal: Array, bounds: checks.Bounds) -> Array:
    update = goal.astype(params.dtype).astype(goal.dtype) - params.astype(goal.dtype)
    return _feasible(order, params, update, bounds) + (update - jax.lax.stop_gradient(update))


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
    checks.order_type(order)
    checks.bounds_pair(bounds, float)

    def init(params: optax.Params) -> optax.EmptyState:
        for path, leaf in jax.tree.leaves_with_path(params):
            if jnp.shape(leaf) != order.shape:
                raise ValueError(
                    f"params{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}, but order is "
                    f"for shape {order.shape}. Use optax.masked to leave it out."
                )
        return optax.EmptyState()

    def constrain(path: Any, update: Array, leaf: Array) -> Array:
        name = jax.tree_util.keystr(path)
        leaf = checks.finite_array(f"params{name}", leaf)
        update = checks.finite_array(f"updates{name}", update)
        wider = max(leaf.dtype, update.dtype, key=lambda dtype: dtype.itemsize)
        moved = jnp.add(leaf.astype(wider), update.astype(wider))
        moved = checks.finite_array(f"params{name} after its update", moved)
        goal, limits = project(moved, order, bounds=bounds), checks.bounds_pair(bounds, leaf.dtype)
        return _update_to(order, leaf, goal, limits) if goal.size else update

    def update(updates: optax.Updates, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("keep_ordered needs the parameters: update(updates, state, params).")
        return jax.tree.map_with_path(constrain, updates, params), state

    return optax.GradientTransformation(init, update)
