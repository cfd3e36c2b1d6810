"""Loops in the shapes that XLA runs fast on a CPU, and that survive every JAX transformation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

_T = TypeVar("_T")


def get(array: Array, index: ArrayLike) -> Array:
    """`array[index]`, with the index clamped where NumPy would wrap it around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array` with one entry replaced.

    XLA updates a loop's array in place only if every read of the old array feeds this write and
    nothing else. Otherwise it copies the array at each step, and the loop turns quadratic. So a
    body that needs the value twice writes it first and reads it back.
    """
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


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
        hidden = lax.optimization_barrier(args)
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = inside(*hidden)
        return lax.optimization_barrier(results)[0]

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

    def wrap(closed: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: jax.custom_batching.sequential_vmap(closed)(*lax.stop_gradient(args))

    return functools.wraps(function)(lambda *args: _hoisted(function, args, wrap))


def without_derivative(function: Callable[..., _T], message: str) -> Callable[..., _T]:
    """Makes any derivative of `function` an error, where JAX would give zeros."""

    def refuse(*_: Any) -> Any:
        raise TypeError(f"{message} To treat it as a constant, apply stop_gradient to its inputs.")

    def wrap(closed: Callable[..., Any]) -> Callable[..., Any]:
        guarded = jax.custom_jvp(closed)
        guarded.defjvp(refuse)
        return guarded

    return lambda *args: _hoisted(function, args, wrap)


def _settled(step: Callable[[_T], _T], carry: _T) -> _T:
    """Marks the carry as varying across a `shard_map` wherever `step` would make it so."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry
    while True:
        # Only the type of the unused branch matters: XLA removes the step.
        widened = jax.tree.map(lambda old, new: jnp.where(True, old, new), carry, step(carry))
        if jax.tree.map(jax.typeof, widened) == jax.tree.map(jax.typeof, carry):
            return carry
        carry = widened


def while_loop(proceed: Callable[[_T], Any], step: Callable[[_T], _T], carry: _T) -> _T:
    """`lax.while_loop`, whose first carry may be a constant under `shard_map`."""
    return lax.while_loop(proceed, step, _settled(step, carry))


def for_loop(start: ArrayLike, stop: ArrayLike, step: Callable[[Array, _T], _T], carry: _T) -> _T:
    """`lax.fori_loop` with a 32-bit counter, built on `while_loop`."""
    # The counter takes the type of `stop`, which may vary across devices.
    first = jnp.where(True, start, stop).astype(jnp.int32)
    return while_loop(lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), (first, carry))[1]


def scan(
    step: Callable[[_T, Any], tuple[_T, Any]],
    carry: _T,
    rows: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[_T, Any]:
    """`lax.scan`, whose first carry may be a constant under `shard_map`."""
    carry = _settled(lambda c: step(c, jax.tree.map(lambda row: row[0], rows))[0], carry)
    return lax.scan(step, carry, rows, length=length, reverse=reverse)


@functools.cache
def _running(combine: Callable[[Array, Array], Array], reverse: bool) -> Callable[[Array], Array]:
    def run(values: Array) -> Array:
        start = values[-1 if reverse else 0]
        start = jnp.zeros_like(start) if combine is jnp.add else start
        return scan(lambda sofar, new: (combine(sofar, new),) * 2, start, values, reverse=reverse)[
            1
        ]

    return fused(run)


def running(
    combine: Callable[[Array, Array], Array], values: Array, reverse: bool = False
) -> Array:
    """A cumulative sum, minimum or maximum. A scan is several times faster than `lax.cumsum`."""
    return _running(combine, reverse)(values)
