"""How a solver behaves under `vmap`, `grad` and sharding."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_T = TypeVar("_T")
# Whether the code being traced is inside `sequential`, whose arrays are all unsharded already.
_IS_SEQUENTIAL = contextvars.ContextVar("is_sequential", default=False)


def unsharded(tree: _T) -> _T:
    """Keeps XLA from splitting these arrays across devices, which a fused loop cannot follow.

    A sharding does not propagate through a slice at an unknown place, in either direction.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if jax.device_count() == 1 or mesh.are_all_axes_manual or _IS_SEQUENTIAL.get():
        return tree

    def shield(array: Array) -> Array:
        if not jnp.ndim(array) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        corner = [lax.optimization_barrier(jnp.int32(0))] * array.ndim
        return lax.dynamic_slice(jnp.pad(array, (0, 1)), corner, array.shape)

    return jax.tree.map(shield, tree)


def _hoisted(
    function: Callable[..., _T], args: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]
) -> _T:
    """Calls `wrap(function)`, with the arrays that the function closes over made arguments."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def closed(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    outputs = wrap(closed)(list(traced.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def sequential(function: Callable[..., _T]) -> Callable[..., _T]:
    """Makes `vmap` solve one instance after another, and stops derivatives.

    A batched `while_loop` selects between whole arrays at every step, which would make a solver
    quadratic.
    """

    def inside(*args: Any) -> _T:
        token = _IS_SEQUENTIAL.set(True)
        try:
            return function(*args)
        finally:
            _IS_SEQUENTIAL.reset(token)

    def wrap(closed: Callable[..., Any]) -> Callable[..., Any]:
        one = jax.custom_batching.sequential_vmap(lambda args: unsharded(closed(*unsharded(args))))
        return lambda *args: one(lax.stop_gradient(args))

    return functools.wraps(function)(lambda *args: _hoisted(inside, args, wrap))


def without_derivative(function: Callable[..., _T], message: str) -> Callable[..., _T]:
    """Makes any derivative of `function` an error, where JAX would give zeros."""

    def refuse(*_: Any) -> Any:
        raise TypeError(f"{message} To treat it as a constant, apply stop_gradient to its inputs.")

    def wrap(closed: Callable[..., Any]) -> Callable[..., Any]:
        guarded = jax.custom_jvp(closed)
        guarded.defjvp(refuse)
        return guarded

    return lambda *args: _hoisted(function, args, wrap)


def varying_like(value: ArrayLike, other: ArrayLike) -> Array:
    """`value`, marked as varying across a `shard_map` wherever `other` does.

    Only the type of `other` matters: XLA removes its computation.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jnp.asarray(value)
    return jnp.where(True, value, other)
