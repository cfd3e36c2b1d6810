"""An optax transformation that keeps parameters in order."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.numerics.loops import fused, get, indices, only_if, put, scan, while_loop
from isojax._src.core.numerics.platforms import in_vector_code, sequential, vectorized
from isojax._src.core.orders.order import (
    Graph,
    Order,
    arrange,
    at_entries,
    graph_of,
    owner_of,
    structure_of,
)
from isojax._src.core.orders.traversal import envelope
from isojax._src.engine.projection.project import project

# An accelerator tries this many rounds of vector code before it calls the host. A step that is
# small beside the parameters needs only one.
_MAX_ROUNDS = 16


def _landing(params: Array, update: Array) -> Array:
    """The rounded sum, as `optax.apply_updates` computes it."""
    return (params.astype(update.dtype) + update).astype(params.dtype)


def _reaching(params: Array, update: Array, need: Array) -> Array:
    """The update if it lands at or above `need`, and else one that only just does."""
    aimed = need.astype(update.dtype) - params.astype(update.dtype)
    # The float after zero is subnormal, and XLA would flush it.
    tiny = jnp.finfo(checks.working_dtype(aimed)).tiny.astype(aimed.dtype)
    beyond = jnp.maximum(jnp.nextafter(aimed, jnp.full_like(aimed, jnp.inf)), aimed + tiny)
    mended = jnp.where(_landing(params, aimed) < need, beyond, aimed)
    return jnp.where(_landing(params, update) < need, mended, update)


@fused
def _raised_along(params: Array, update: Array, upper: Array, lower: Array) -> Array:
    """Raises the update at the upper end of each arc in turn, until it lands above the lower end.

    A large update has too few digits to land on every float. So a raised entry can overshoot, and
    push the next one, all along a block. Only a pass in sequence settles that in linear time.
    """

    def visit(update: Array, arc: tuple[Array, Array]) -> tuple[Array, None]:
        high, low = arc
        need = _landing(get(params, low), get(update, low))
        return put(update, high, _reaching(get(params, high), get(update, high), need)), None

    return scan(visit, update, (upper, lower))[0]


def _raised_in_rounds(params: Array, update: Array, upper: Array, lower: Array) -> Array:
    """`_raised_along` as vector code, for the arcs of a chain in either direction.

    A round raises each entry to the greatest landing before it. If entries still push one another
    after a few rounds, the host's CPU takes over.
    """
    # The path is the identity or a reversal, and so is its own inverse.
    path = jnp.append(lower[:1], upper)

    def is_unsettled(limit: int, state: tuple[Array, Array]) -> Array:
        landing = _landing(params, state[0])
        return (landing[upper] < landing[lower]).any() & (state[1] < limit)

    def in_one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        need = jax.lax.cummax(_landing(params, state[0])[path])[path]
        return _reaching(params, state[0], need), state[1] + 1

    def in_one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return sequential(_raised_along)(params, state[0], upper, lower), state[1] + 1

    start = update, jnp.int32(0)
    state = while_loop(functools.partial(is_unsettled, _MAX_ROUNDS), in_one_round, start)
    # Under `vmap`, a `cond` would always call the host. A loop of at most one trip does not.
    return while_loop(functools.partial(is_unsettled, _MAX_ROUNDS + 1), in_one_pass, state)[0]


def _arcs(graph: Graph, owner: Array | None) -> tuple[Array, Array]:
    """The upper and lower ends of arcs, in a sequence in which one pass settles every constraint.

    If entries are tied, the nodes are numbered after the entries. A node then takes the greatest
    value below it, passes that to its entries, and takes the greatest at which they land.
    """
    upper, lower = graph.edges()
    if not graph.binds:
        upper, lower = upper[:0], lower[:0]
    if owner is None and graph.kind == "chain":
        return upper, lower
    turn = upper
    if owner is not None:
        entries, nodes = indices(len(owner)), owner + len(owner)
        turn = jnp.concatenate([upper, owner, owner])
        upper = jnp.concatenate([upper + len(owner), entries, nodes])
        lower = jnp.concatenate([lower + len(owner), nodes, entries])
    _, upper, lower = jax.lax.sort((turn, upper, lower), num_keys=1, is_stable=True)
    return upper, lower


def _mended(order: Order, params: Array, update: Array, bounds: checks.Bounds) -> Array:
    """Raises arranged updates to meet the order and the lower bound, then lowers any too high."""
    graph, owner, (low, high) = graph_of(order), owner_of(order), bounds
    upper, lower = _arcs(graph, owner)

    def raised(params: Array, update: Array, limit: Array, *ends: Array) -> Array:
        update = _reaching(params, update, limit)
        if not len(upper):
            return update
        if in_vector_code():
            return _raised_in_rounds(params, update, *ends)
        if owner is None:
            return _raised_along(params, update, *ends)
        # A node has a parameter of zero, so that it can land on any value.
        zeros = jnp.zeros(graph.size, params.dtype)
        limits = jnp.full(graph.size, limit, update.dtype)
        with_nodes = jnp.append(params, zeros), jnp.append(update, limits)
        return _raised_along(*with_nodes, *ends)[: len(params)]

    if owner is not None:
        # Tied entries that start apart may have no landing in common. If they have one, the first
        # round finds it for the entry with the coarsest update, and the second for the others.
        for _ in range(2):
            greatest = jax.ops.segment_max(_landing(params, update), owner, graph.size)
            update = _reaching(params, update, greatest[owner])
    update = raised(params, update, low, upper, lower)
    return -raised(-params, -update, -high, lower[::-1], upper[::-1])


def _feasible(order: Order, params: Array, update: Array, bounds: checks.Bounds) -> Array:
    """Mends an update whose rounded sum with `params` would break the order or the bounds.

    `params + (goal - params)` can miss `goal` by rounding, and so break a tie the wrong way.
    """
    graph, owner = graph_of(order), owner_of(order)
    landing = arrange(order, _landing(params, update))
    by_node = landing if owner is None else jax.ops.segment_max(landing, owner, graph.size)
    needed = jnp.clip(at_entries(envelope(graph, by_node, above=True), owner), *bounds)

    def mend(update: Array) -> Array:
        mended = _mended(order, arrange(order, params), arrange(order, update), bounds)
        index = arrange(order, indices(update.size).reshape(update.shape))
        return update.ravel().at[index].set(mended).reshape(update.shape)

    return only_if((landing != needed).any(), mend, update)


@jax.jit
def _update_to(order: Order, params: Array, goal: Array, bounds: checks.Bounds) -> Array:
    update = goal.astype(params.dtype).astype(goal.dtype) - params.astype(goal.dtype)
    has_vector_code = structure_of(order).has_vector_code and owner_of(order) is None
    feasible = vectorized(_feasible, when=has_vector_code)(order, params, update, bounds)
    return feasible + (update - jax.lax.stop_gradient(update))


def keep_ordered(
    order: Order, *, bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
) -> optax.GradientTransformation:
    """Changes updates so that `optax.apply_updates` gives the projection onto the order.

    Put it last in an `optax.chain`. Every leaf must have the order's shape: use `optax.masked` to
    choose leaves. Entries that the order ties stay exactly equal if they start so.

    The rounded sums are ordered exactly. After a step that is large beside the new values, that can
    leave a block of k entries up to k units of the step's rounding from the projection.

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

    def constrain(path: jax.tree_util.KeyPath, update: Array, leaf: Array) -> Array:
        name = jax.tree_util.keystr(path)
        leaf = checks.finite_array(f"params{name}", leaf)
        update = checks.finite_array(f"updates{name}", update)
        wider = max(leaf.dtype, update.dtype, key=lambda dtype: dtype.itemsize)
        moved = jnp.add(leaf.astype(wider), update.astype(wider))
        moved = checks.finite_array(f"params{name} after its update", moved)
        goal, limits = project(moved, order, bounds=bounds), checks.bounds_pair(bounds, leaf.dtype)
        return _update_to(order, leaf, goal, limits) if goal.size else update

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None:
            raise ValueError("keep_ordered needs the parameters: update(updates, state, params).")
        return jax.tree.map_with_path(constrain, updates, params), state

    return optax.GradientTransformation(init, update)
