"""How a solver and its pytrees behave under `jit`, `vmap`, `grad` and sharding."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from types import ModuleType
from typing import NamedTuple, NoReturn, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from isojax._src.core.numerics.aliases import PyTree

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., object])
# Whether the arrays of the code being traced are known to be whole on each device.
_IS_UNSHARDED = contextvars.ContextVar("is_unsharded", default=False)
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or any other transformation."""
    return get_opaque_trace_state() != _NO_TRACE


def is_traced(*trees: PyTree) -> bool:
    """Whether any array in these pytrees is traced, so that its values cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: PyTree) -> ModuleType:
    """`jax.numpy` for traced arrays, and else NumPy, which compiles nothing for a new shape."""
    return jnp if is_traced(*trees) else np


def is_concrete_call(args: PyTree) -> bool:
    """Whether the caller is outside any transformation, with no array on several devices."""
    arrays = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Array))
    return not is_tracing() and all(len(array.devices()) == 1 for array in arrays)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keeps all the digits of matrix products, which an accelerator would round to a few.

    A lower bound from such products, or from a function that has them, would be no proof.
    """
    with jax.default_matmul_precision("highest"):
        yield


def unsharded(tree: _T) -> _T:
    """Keeps XLA from splitting these arrays across devices, which a fused loop cannot follow.

    It pads each array, and slices it again at an offset that XLA cannot know. A sharding does not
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


def on_unsharded_arrays(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """The function, within which `unsharded` has nothing to do."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        token = _IS_UNSHARDED.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _IS_UNSHARDED.reset(token)

    return call


def stage(static: str | tuple[str, ...] = ()) -> Callable[[_Function], _Function]:
    """`jax.jit` for one stage of a solver, with these arguments static.

    A stage must be called within `sequential`, or on concrete arrays that are on one device.
    """
    return lambda function: jax.jit(on_unsharded_arrays(function), static_argnames=static)  # type: ignore[return-value]


class Hoisted(NamedTuple):
    """A function's operations, for which the arrays that it closed over have become operands.

    It holds no array, so that two traces of one function compare as equal.
    """

    jaxpr: Jaxpr
    results: PyTreeDef

    def run(self, *operands: Array) -> list[Array]:
        """The leaves of the results, given those arrays and then the leaves of the arguments."""
        count = len(operands) - len(self.jaxpr.invars)
        return jax.core.eval_jaxpr(self.jaxpr, operands[:count], *operands[count:])


def hoisted(function: Callable[..., PyTree], args: PyTree) -> tuple[Hoisted, list[Array]]:
    """Traces `function(*args)`, and gives its program and that program's operands."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = traced.jaxpr.replace(constvars=traced.jaxpr.constvars)
    return Hoisted(jaxpr, jax.tree.structure(shapes)), [*traced.consts, *jax.tree.leaves(args)]


def without_derivative(function: Callable[..., _T], message: str) -> Callable[..., _T]:
    """Makes any derivative of `function` an error, where JAX would give zeros."""

    def refuse(*_: object) -> NoReturn:
        raise TypeError(f"{message} To treat it as a constant, apply stop_gradient to its inputs.")

    def call(*args: PyTree) -> _T:
        if is_concrete_call(args):
            return function(*args)
        program, operands = hoisted(function, args)
        guarded = jax.custom_jvp(program.run)
        guarded.defjvp(refuse)
        return jax.tree.unflatten(program.results, guarded(*operands))

    return call


def varying_like(value: ArrayLike, other: ArrayLike) -> Array:
    """`value`, marked as varying across the devices of a `shard_map` wherever `other` does.

    Only the type of `other` matters. XLA removes its computation.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jnp.asarray(value)
    return jnp.where(True, value, other)


def jvp_of_moving(
    function: Callable[..., PyTree], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for a rule with symbolic zeros, whose leaves of that kind stay constants.

    A tangent of zeros would not do, since zero times an undefined derivative is NaN. The derivative
    of `r**4.0` in its exponent, for one, is undefined at a negative `r`.
    """
    leaves, structure = jax.tree.flatten(primals)
    changes = enumerate(jax.tree.leaves(tangents))
    moving = {index: change for index, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(given: dict[int, Array]) -> PyTree:
        values = [given.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, values))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))


def can_trace(function: Callable[[Array], object], x: Array) -> bool:
    """Whether JAX can trace `function`, which takes some derivative of a user's function.

    JAX has no test for this but to try. It refuses forward mode through a `custom_vjp` with a
    `TypeError`, a callback or reverse mode through a `while_loop` with a `ValueError`, and an
    operation that has no rule with a `NotImplementedError`. Forward mode batches only the tangents,
    so a rule for `vmap` that takes its operand to be batched gives an `IndexError`. Other errors
    reach the caller.
    """
    try:
        jax.eval_shape(function, x)
    except (TypeError, ValueError, NotImplementedError, IndexError):
        return False
    return True


def differentiation_for(fun: Callable[[Array], Array], x: Array) -> Callable[..., PyTree] | None:
    """`jax.grad`; or `jax.jacfwd`, as a `while_loop` needs; or None, as for a callback."""
    modes: list[Callable[..., Callable[..., PyTree]]] = [jax.grad, jax.jacfwd]
    return next((mode for mode in modes if can_trace(mode(fun), x)), None)


_MEND = "To treat it as a constant, apply stop_gradient to it or to its inputs."
# A tangent that is NaN, and that raises if a cotangent ever reaches it.
_unknown = Primitive("unknown_tangent")


def _nan(tangent: Array, *, message: str) -> Array:
    return tangent * jnp.nan


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(f"{message} {_MEND}")


_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda tangent, *, message: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
ad.deflinear2(_unknown, _refuse)
batching.defvectorized(_unknown)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(message: str, sources: list[Array]) -> Array:
    # The zero depends on the sources, so that it varies under `vmap` and `shard_map` as its
    # tangent does.
    never = jnp.stack([jnp.isnan(source).any() & False for source in sources])
    return never.any().astype(sources[0].dtype)


def _zero_jvp(
    message: str, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[Array, Array]:
    zero = _zero(message, *primals)
    moving = [t.sum().astype(zero.dtype) for t in tangents[0] if not isinstance(t, SymbolicZero)]
    if not moving:
        return zero, jnp.zeros_like(zero)
    return zero, _unknown.bind(varying_like(sum(moving), zero), message=message)


_zero.defjvp(_zero_jvp, symbolic_zeros=True)


def refusing(result: Array, sources: list[Array], message: str) -> Array:
    """The result, whose derivative in the sources raises `TypeError` in reverse mode.

    Forward mode cannot tell whether a derivative will be used, so there it is NaN.
    """
    return result + _zero(message, sources).astype(result.dtype)


_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(cls: _Class) -> _Class:
    """Makes a dataclass whose fields are leaves, but for the boolean ones, which come last.

    The class is part of the static data: JAX takes two registered dataclasses with the same fields
    for the same structure, and `jit` may then run the code of one class for another.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))

    def flatten(node: object) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        leaves = [getattr(node, field.name) for field in fields if field.type is not bool]
        return leaves, (cls, *(getattr(node, field.name) for field in fields[len(leaves) :]))

    def unflatten(static: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> object:
        return cls(*leaves, *static[1:])

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
