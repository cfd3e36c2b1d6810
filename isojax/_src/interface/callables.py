"""A user's functions, as arguments of compiled ones."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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
