"""Control over how XLA compiles and JAX transforms a solver. None of it changes a result."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_T = TypeVar("_T")
# Whether the code being traced is inside `sequential`, whose arrays are all unsharded already.
_IS_SEQUENTIAL = contextvars.ContextVar("is_sequential", default=False)


def _unsharded(tree: _T) -> _T:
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


def fused(function: Callable[..., _T], *, in_place: int | None = None) -> Callable[..., _T]:
    """Asks XLA to compile a nest of scalar loops into one native function.

    Without the hint the CPU runtime dispatches each operation of a large loop body apart, at tens
    of times the cost. Results do not depend on it. The function may hold only loops, slices and
    arithmetic: no sort, scatter, callback or code of the user's.

    Args:
      function: The loops.
      in_place: The position of a large argument that is updated and returned, without a copy.
    """

    @jax.jit
    def inside(*args: Any) -> tuple[_T, Array]:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            # XLA aborts if such a function has an unused parameter, so each feeds an extra result.
            read = jax.tree.leaves([arg for i, arg in enumerate(args) if i != in_place])
            witness = functools.reduce(jnp.logical_xor, [leaf.ravel()[0] != 0 for leaf in read])
            return function(*args), witness

    @functools.wraps(function)
    def call(*args: Any) -> _T:
        if any(leaf.size == 0 for leaf in jax.tree.leaves(args)):
            return function(*args)
        # It would also fold a constant argument into the function, and leave its parameter unused.
        hidden = lax.optimization_barrier(_unsharded(args))
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = inside(*hidden)
        return _unsharded(lax.optimization_barrier(results)[0])

    return call


def materialized(values: _T) -> _T:
    """Stops XLA from fusing the computation of `values` into each of their readers.

    It would otherwise repeat the work for every shifted slice, and in scalar code.
    """
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lax.optimization_barrier)(values)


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
        one = jax.custom_batching.sequential_vmap(
            lambda args: _unsharded(closed(*_unsharded(args)))
        )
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
