"""A user's functions: how they are kept, checked, and traced for the compiled solvers."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.core.numerics import closures
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.closures import Traced
from isojax._src.core.numerics.transforms import pytree

# An elementwise function that needs arrays is given this many entries at a time.
_BLOCK = 32, 32


@dataclasses.dataclass(frozen=True, eq=False)
class ByIdentity:
    """Keeps `jit` from comparing two callable objects by their fields. Pickles name this class."""

    function: Callable[..., Array]

    def __call__(self, *args: PyTree) -> Array:
        return self.function(*args)


def checked(name: str, function: object) -> Callable[..., PyTree]:
    if not callable(function):
        raise ValueError(f"{name} must be a callable, not {function!r}.")
    return function


def as_pytree(name: str, function: object) -> Callable[..., Array]:
    """Any callable, in a form that users can pass to jitted functions of their own."""
    function = checked(name, function)
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function if inspect.isroutine(function) else ByIdentity(function))


def unwrapped(function: PyTree) -> Callable[..., Array]:
    """The inverse of `as_pytree`."""
    if function.args or function.keywords:
        return function
    return function.func.function if isinstance(function.func, ByIdentity) else function.func


def with_jax_arrays(
    tree: PyTree, kinds: type | UnionType | tuple[type, ...] = np.ndarray
) -> PyTree:
    """The pytree with its leaves of these kinds as JAX's arrays, which a tracer can index."""
    leaves = jax.tree.leaves(tree)
    if not any(isinstance(leaf, kinds) for leaf in leaves):
        return tree
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, kinds) else leaf, tree)


def scalar_result(name: str, function: object, argument: jax.ShapeDtypeStruct) -> None:
    result = jax.eval_shape(lambda x: checked(name, function)(x), argument)
    if getattr(result, "shape", None) != () or jnp.iscomplexobj(result):
        raise ValueError(f"{name} must return a real scalar, not {result}.")


@pytree
class Elementwise:
    """A traced function, applied to each entry of arrays that broadcast together.

    Attributes:
      on_scalars: Its trace on scalars, or None if it takes only arrays.
      on_blocks: Its trace on a block of entries, if it takes only arrays or has a callback, which
        would otherwise return to the host for every entry.
    """

    on_scalars: Traced | None
    on_blocks: Traced | None

    def __call__(self, *given: Array) -> Array:
        arrays, size = jnp.broadcast_arrays(*given), math.prod(_BLOCK)
        shape, count = arrays[0].shape, arrays[0].size
        if self.on_blocks is None or not shape:
            function: Any = self.on_scalars
            for _ in shape:
                function = jax.vmap(function)
            return function(*arrays)
        blocks = [
            jnp.pad(a.ravel(), (0, -count % size), "edge").reshape(-1, *_BLOCK) for a in arrays
        ]
        on_blocks = self.on_blocks
        return lax.map(lambda block: on_blocks(*block), blocks).ravel()[:count].reshape(shape)


class _NeedsArrays(Exception):
    """A user's function has refused scalars."""


def elementwise(function: PyTree, dtypes: Sequence[DTypeLike], demand: str) -> Elementwise:
    """Traces the result of `as_pytree`. `demand` says what is wrong if it is not elementwise."""
    function = with_jax_arrays(unwrapped(function))

    def examples(shape: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype) for dtype in dtypes]

    def of_shape(*arrays: Array) -> Array:
        result = function(*arrays)
        if getattr(result, "shape", None) != arrays[0].shape or jnp.iscomplexobj(result):
            shown = jax.tree.map(jax.typeof, result)
            raise TypeError(f"for shape {arrays[0].shape} it gave {shown}.")
        return jnp.asarray(result)

    # The handlers enclose only the user's function, so that they hide no fault of the tracing.
    def of_arrays(*arrays: Array) -> Array:
        try:
            return of_shape(*arrays)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{demand}, in JAX, with no sum or mean: {error}") from error

    def of_scalars(*scalars: Array) -> Array:
        try:
            return of_shape(*scalars)
        except (TypeError, ValueError, IndexError) as error:
            # A scalar gives these errors when it is asked for its length, an axis or an entry.
            raise _NeedsArrays from error

    jax.eval_shape(of_arrays, *examples((2, 3)))
    try:
        on_scalars = closures.trace(of_scalars, *examples(()))
    except _NeedsArrays:
        return Elementwise(None, closures.trace(of_arrays, *examples(_BLOCK)))
    operations = closures.equations(on_scalars.programs[0].jaxpr)
    has_callback = any(each.primitive.name.endswith("callback") for each in operations)
    on_blocks = closures.trace(of_shape, *examples(_BLOCK)) if has_callback else None
    return Elementwise(on_scalars, on_blocks)
