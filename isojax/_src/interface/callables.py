"""A user's functions, as arguments of compiled ones."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.numerics.transforms import is_tracing


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets a callable that has no hash be static under `jit`."""

    function: Callable[..., Array]

    def __call__(self, *args: Any) -> Array:
        return self.function(*args)


def as_static(name: str, function: Any) -> Callable[..., Any]:
    """Any callable, in a form that can be a static argument of a jitted function."""
    if not callable(function):
        raise ValueError(f"{name} must be a callable, not {function!r}.")
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


def as_pytree(name: str, function: Any) -> Callable[..., Array]:
    """Any callable, in a form that can be a traced argument of a jitted function."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(as_static(name, function))


def unwrapped(function: Any) -> Callable[..., Array]:
    """The inverse of `as_pytree`."""
    if function.args or function.keywords:
        return function
    return function.func.function if isinstance(function.func, _ByIdentity) else function.func


def scalar_result(name: str, function: Any, argument: jax.ShapeDtypeStruct) -> None:
    result = jax.eval_shape(as_pytree(name, function), argument)
    if getattr(result, "shape", None) != () or jnp.iscomplexobj(result):
        raise ValueError(f"{name} must return a real scalar, not {result}.")


@jax.tree_util.register_pytree_node_class
class _WithLeaves:
    """A callable pytree, of which the arrays and floats are traced and all the rest is static."""

    def __init__(self, static: Any, arrays: Any):
        self.static, self.arrays = static, arrays

    def __call__(self, *args: Any) -> Array:
        structure, constants = self.static
        leaves = (c if a is None else a for a, c in zip(self.arrays, constants, strict=True))
        return jax.tree.unflatten(structure, leaves)(*args)

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "_WithLeaves":
        return cls(static, arrays)


def is_traceable(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic | float)


def _with_traced_leaves(function: Any, *examples: jax.ShapeDtypeStruct) -> Any:
    """The result of `as_pytree`, with the leaves traced if the callable is a pytree that allows it.

    One that branches on a leaf in Python does not allow it, and stays static.
    """
    leaves, structure = jax.tree.flatten(given := unwrapped(function))
    if given is function or not any(map(is_traceable, leaves)):
        return function
    constants = tuple(None if is_traceable(leaf) else leaf for leaf in leaves)
    arrays = [leaf if is_traceable(leaf) else None for leaf in leaves]
    traced = _WithLeaves((structure, constants), arrays)
    try:
        hash(traced.static)
        result_of(traced, *examples)
    except (TypeError, ValueError):
        return function
    return traced


def _on_scalars(closed: Callable[..., Any], constants: Any, *arrays: Array) -> Array:
    def one(*scalars: Array) -> Array:
        return closed(constants, *scalars)[0]

    return jnp.vectorize(one)(*jnp.broadcast_arrays(*arrays))


def with_visible_parameters(function: Any, *examples: jax.ShapeDtypeStruct) -> Any:
    """An elementwise function, with all that it may be differentiated in among its leaves.

    Those are the leaves of a callable pytree, and any traced values that it closes over.
    """
    function = _with_traced_leaves(function, *examples)
    if not is_tracing():
        return function
    scalars = [jax.ShapeDtypeStruct((), example.dtype) for example in examples]
    try:
        # The leaves are made arguments, so that the constants are only what it closes over.
        traced = jax.make_jaxpr(operator.call)(function, *scalars)
    except (TypeError, ValueError, IndexError):
        return function
    if not any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        return function

    def closed(parameters: Any, *scalars: Array) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, parameters[0], *parameters[1], *scalars)

    parameters = list(traced.consts), jax.tree.leaves(function)
    return jax.tree_util.Partial(_on_scalars, jax.tree_util.Partial(closed), parameters)


def result_of(function: Any, *arguments: jax.ShapeDtypeStruct) -> Any:
    """The shape and type of what a callable pytree returns."""
    return jax.eval_shape(operator.call, function, *arguments)
