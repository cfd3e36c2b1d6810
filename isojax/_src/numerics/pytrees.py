"""Classes whose instances are pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

_T = TypeVar("_T", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(cls: _T) -> _T:
    """Makes a dataclass whose fields are leaves, but for the boolean ones, which come last.

    The class is part of the static data: JAX takes two registered dataclasses with the same fields
    for the same structure, and `jit` may then run the code of one class for another.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(node, field.name) for field in fields if field.type is not bool]
        return leaves, (cls, *(getattr(node, field.name) for field in fields[len(leaves) :]))

    jax.tree_util.register_pytree_node(
        cls, flatten, lambda static, leaves: cls(*leaves, *static[1:])
    )
    return cls
