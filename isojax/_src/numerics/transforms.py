"""How a solver behaves under `jit`, `vmap`, `grad` and sharding."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., Any])
# Whether the arrays of the code being traced are known to be whole on each device.
_IS_UNSHARDED = contextvars.ContextVar("is_unsharded", default=False)
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or any other transformation."""
    return get_opaque_trace_state() != _NO_TRACE


def is_on_one_device(tree: Any) -> bool:
    """Whether none of these concrete arrays is spread over several devices."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return all(len(array.devices()) == 1 for array in arrays)


def unsharded(tree: _T) -> _T:
    """Keeps XLA from splitting these arrays across devices, which a fused loop cannot follow.

    It pads each array, and slices it again at a place that XLA cannot know. A sharding does not
    propagate through such a slice, in either direction.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if jax.device_count() == 1 or mesh.are_all_axes_manual or _IS_UNSHARDED.get():
        return tree

    def shield(array: Array) -> Array:
        if not jnp.ndim(array) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        corner = [lax.optimization_barrier(jnp.int32(0))] * array.ndim
        return lax.dynamic_slice(jnp.pad(array, (0, 1)), corner, array.shape)

    return jax.tree.map(shield, tree)


def _on_unsharded_arrays(function: Callable[..., _T]) -> Callable[..., _T]:
    """The function, within which `unsharded` has nothing to do."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _T:
        token = _IS_UNSHARDED.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _IS_UNSHARDED.reset(token)

    return call


def stage(*static: str) -> Callable[[_Function], _Function]:
    """`jax.jit` for one stage of a solver, with these arguments static.

    A stage must be called within `sequential`, or on concrete arrays that are on one device.
    """
    return lambda function: jax.jit(_on_unsharded_arrays(function), static_argnames=static)  # type: ignore[return-value]


def _hoisted(
    function: Callable[..., _T], args: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]
) -> _T:
    """Calls `wrap(function)`, with the arrays that the function closes over made arguments.

    `wrap` sets a rule for some transformation, so it is left out for concrete arrays on one device.
    """
    if not is_tracing() and is_on_one_device(args):
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def closed(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    outputs = wrap(closed)(list(traced.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def sequential(function: Callable[..., _T]) -> Callable[..., _T]:
    """Makes `vmap` solve one instance after another, and stops derivatives.

    A batched `while_loop` selects between whole arrays at every step, which would make a solver
    quadratic. The function's arguments and results are also kept whole on each device.
    """

    def wrap(closed: Callable[..., Any]) -> Callable[..., Any]:
        one = jax.custom_batching.sequential_vmap(lambda args: unsharded(closed(*unsharded(args))))
        return lambda *args: one(lax.stop_gradient(args))

    inside = _on_unsharded_arrays(function)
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


def allows_forward_mode(function: Callable[[Array], Array], x: Array) -> bool:
    """False if the function has a `custom_vjp` rule, which serves only reverse mode."""
    return "custom_lin" not in str(jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(x))


def varying_like(value: ArrayLike, other: ArrayLike) -> Array:
    """`value`, marked as varying across the devices of a `shard_map` wherever `other` does.

    Only the type of `other` matters. XLA removes its computation.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jnp.asarray(value)
    return jnp.where(True, value, other)


def differentiation_for(fun: Callable[[Array], Array], x: Array) -> Callable[..., Any] | None:
    """`jax.grad`, or else `jax.jacfwd`, if it can differentiate a user's scalar function.

    A `while_loop` has only forward mode, and a callback has neither. JAX says so only by raising.
    """
    for mode in (jax.grad, jax.jacfwd):
        with contextlib.suppress(Exception):
            jax.eval_shape(mode(fun), x)
            return mode
    return None
