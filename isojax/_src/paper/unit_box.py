"""Small problems on the unit box, in which the order holds only within groups of nodes.

They minimize a Taylor expansion within one cell of the grid, as in the paper's equation (6) and
section 5.1. Nodes in different cells are in order already, so a group is the nodes of one cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.kernels import two_levels
from isojax._src.core.kernels.pav import pav
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.orders.order import Graph
from isojax._src.paper.divide_and_conquer import divide_and_conquer

_Solver = Callable[[Graph, Array, Array], Array]


def _batched_as_one(solve: _Solver) -> Callable[..., Array]:
    """Makes `vmap` solve one problem on many copies of the graph, not many small problems.

    That is twice as fast on a chain, and five times or more where each problem takes cuts.
    """
    call = jax.custom_batching.custom_vmap(solve)

    @call.def_vmap
    def rule(count: int, batched: list, graph: Graph, values: Array, group: Array) -> Any:
        shape = count, graph.size
        values, group = jnp.broadcast_to(values, shape), jnp.broadcast_to(group, shape)
        if any(jax.tree.leaves(batched[0])):
            graphs = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, a.shape[-1])), graph)
            return jax.lax.map(lambda one: call(*one), (graphs, values, group)), True
        group += graph.size * jnp.arange(count, dtype=jnp.int32)[:, None]
        return call(graph.copies(count), values.ravel(), group.ravel()).reshape(shape), True

    return lambda graph, values, group: call(*jax.lax.stop_gradient((graph, values, group)))


def groups_of(levels: Array) -> Array:
    """A group for each distinct level, named by the number of nodes at lower levels."""
    return jnp.searchsorted(jnp.sort(levels), levels).astype(jnp.int32)


@_batched_as_one
def best_corner(graph: Graph, slopes: Array, group: Array) -> Array:
    """The exact minimizer of a linear function, which lies at a corner of the box."""
    return two_levels.upper_set(graph, slopes, group).astype(slopes.dtype)


@_batched_as_one
def project(graph: Graph, target: Array, group: Array) -> Array:
    if graph.kind == "chain":
        return jnp.clip(pav(target, None, group)[0], 0, 1)
    return jnp.clip(divide_and_conquer(graph, target, jnp.ones_like(target), group)[0], 0, 1)


class _Descent(NamedTuple):
    point: Array
    value: Array
    slopes: Array
    rate: Array
    moving: Array
    steps: Array


def descend(
    model: Callable[[Array], tuple[Array, Array]],
    project: Callable[[Array], Array],
    start: Array,
    max_steps: int,
    least_move: ArrayLike | None = None,
) -> Array:
    """A local minimizer no worse than the feasible `start`, by spectral projected gradient steps.

    `model` gives a value and a gradient. `project` gives the nearest feasible point, in a set that
    is about 1 wide. By default it stops at moves that change a smooth value only by rounding.
    """
    eps = jnp.finfo(start.dtype).eps
    least_move = eps**0.5 if least_move is None else least_move

    def longest(slopes: Array) -> Array:
        # Longer steps would lose the box in the rounding of the target.
        return eps**-0.4 / jnp.maximum(jnp.abs(slopes).max(), jnp.finfo(start.dtype).tiny ** 0.5)

    def step(old: _Descent) -> _Descent:
        point = project(jnp.nan_to_num(old.point - old.rate * old.slopes))
        value, slopes = model(point)
        move = point - old.point
        bend = move @ (slopes - old.slopes)
        rate = jnp.minimum(jnp.where(bend > 0, move @ move / bend, jnp.inf), longest(slopes))
        better = value < old.value
        return _Descent(
            point=jnp.where(better, point, old.point),
            value=jnp.where(better, value, old.value),
            slopes=jnp.where(better, slopes, old.slopes),
            rate=jnp.where(better, rate, jnp.fmin(rate, old.rate / 4)),
            moving=jnp.abs(move).max() > least_move,
            steps=old.steps + 1,
        )

    value, slopes = model(start)
    first = _Descent(start, value, slopes, longest(slopes), jnp.array(True), jnp.int32(0))
    return while_loop(lambda state: state.moving & (state.steps < max_steps), step, first).point
