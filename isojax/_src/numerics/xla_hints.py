"""Hints on how XLA should compile a kernel. None of them changes a result."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from isojax._src.numerics.transforms import unsharded

_T = TypeVar("_T")
# From this many entries on, an array repays the compilation of a method that is faster but takes
# more code.
LONG = 2**12
_IS_FUSED = contextvars.ContextVar("is_fused", default=False)


def fused(function: Callable[..., _T], *, in_place: int | None = None) -> Callable[..., _T]:
    """Asks XLA to compile a nest of scalar loops into one native function.

    Without the hint the CPU runtime dispatches each operation of a large loop body apart, at tens
    of times the cost. Results do not depend on it. The function may hold only loops, indexing and
    arithmetic: no sort, scatter, callback or code of the user's. A fused function that it calls
    becomes part of it.

    Args:
      function: The loops.
      in_place: The position of a large argument that is updated and returned, without a copy.
        The function must read or return every leaf of it.
    """

    @jax.jit
    def inside(*args: Any) -> tuple[_T, Array]:
        # Without these marks, the calls within a scan of one step would inherit the marks of the
        # enclosing function.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            # XLA aborts if a fused function has an unused parameter. So the first entry of every
            # argument goes into an extra result, which is then thrown away.
            read = jax.tree.leaves([arg for i, arg in enumerate(args) if i != in_place])
            witness = functools.reduce(
                jnp.logical_xor, [leaf.ravel()[0].astype(bool) for leaf in read]
            )
            token = _IS_FUSED.set(True)
            try:
                return function(*args), witness
            finally:
                _IS_FUSED.reset(token)

    @functools.wraps(function)
    def call(*args: Any) -> _T:
        if _IS_FUSED.get() or any(jnp.size(leaf) == 0 for leaf in jax.tree.leaves(args)):
            return function(*args)
        # The barrier stops XLA from folding a constant argument into the function, which would
        # leave its parameter unused.
        hidden = lax.optimization_barrier(unsharded(args))
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = inside(*hidden)
        return unsharded(lax.optimization_barrier(results)[0])

    return call


def materialized(values: _T) -> _T:
    """Stops XLA from fusing the computation of `values` into each of their readers.

    It would otherwise repeat the work for every shifted slice, and in scalar code.
    """
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lax.optimization_barrier)(values)
