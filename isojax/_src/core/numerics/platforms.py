"""Decides how a solver runs on each platform.

A CPU runs **scalar code**: loops that make a trip for each entry, one instance of a `vmap` after
another. On an accelerator each trip of a loop is launched from the host, which takes microseconds.
So there a solver either runs as **vector code**, in a few trips over whole arrays, or is sent to
the host's CPU. A solver says which of the two it can do, by `vectorized` or `sequential`. Its
kernels then ask `in_vector_code`, and a kernel that is also used outside any solver chooses with
`by_platform`.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.numerics import accelerators
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.transforms import (
    Hoisted,
    full_precision,
    hoisted,
    is_concrete_call,
    is_traced,
    on_unsharded_arrays,
    unsharded,
)

_T = TypeVar("_T")


class Code(enum.Enum):
    """The two forms of a kernel."""

    SCALAR = enum.auto()
    VECTOR = enum.auto()


# The form that is being traced, or None outside any solver. The cache of `jit` tells them apart.
_CODE = jax.make_user_context(None)


@contextlib.contextmanager
def tracing(code: Code) -> Iterator[None]:
    """Makes the kernels take this form, whatever the platform."""
    with _CODE(code), full_precision():
        yield


def in_vector_code() -> bool:
    """Whether the caller is within a `vectorized` solver that is traced for an accelerator."""
    return _CODE.value is Code.VECTOR


def by_platform(scalar: Callable[..., _T], vector: Callable[..., _T], *args: PyTree) -> _T:
    """`scalar(*args)` on a CPU, and `vector(*args)` on an accelerator.

    Outside a solver both are traced, so the vector form should be short.
    """
    if _CODE.value is None:
        return lax.platform_dependent(*args, cpu=scalar, default=vector)
    return vector(*args) if in_vector_code() else scalar(*args)


@contextlib.contextmanager
def on_cpu_in_float64() -> Iterator[None]:
    """The setting for code that takes and gives NumPy arrays, such as the estimator."""
    with jax.enable_x64(True), jax.default_device("cpu"):
        yield


def _committed_device(args: PyTree) -> jax.Device | None:
    arrays = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Array))
    return next((array.device for array in arrays if array.committed), None)


def _platform_for(args: PyTree) -> str:
    """The platform on which JAX would compute with these concrete arrays."""
    device = _committed_device(args) or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def _moved(tree: _T, device: jax.Device | None) -> _T:
    """The tree with its JAX arrays committed to a device, or left free on the default one."""

    def move(leaf: object) -> object:
        return jax.device_put(jax.device_get(leaf), device) if isinstance(leaf, Array) else leaf

    return jax.tree.map(move, tree)


def placed(function: Callable[..., _T], has_vector_code: bool) -> Callable[..., _T]:
    """Lets a call on concrete arrays run where it is fast, and return to the caller's device.

    Unlike a callback, the function then still runs as Python, so it can compile stage by stage.
    """

    def call(*args: PyTree) -> _T:
        if not is_concrete_call(args):
            return function(*args)
        is_on_cpu = _platform_for(args) == "cpu"
        if has_vector_code and (in_vector_code() or not is_on_cpu):
            # The traced form decides, as a TPU cannot run all vector code.
            return function(*args)
        with tracing(Code.SCALAR):
            if is_on_cpu:
                return function(*args)
            with jax.default_device("cpu"):
                results = function(*_moved(args, None))
        return _moved(results, _committed_device(args))

    return call


def _one_after_another(program: Hoisted) -> Callable[..., list[Array]]:
    """The program, whose `vmap` is a loop, and whose arrays are kept whole on each device.

    A batched `while_loop` selects between whole arrays at every step, which would make scalar code
    quadratic.
    """
    run = program.run
    one = jax.custom_batching.sequential_vmap(lambda operands: unsharded(run(*unsharded(operands))))
    return lambda *operands: one(operands)


def _flat_vector_code(function: Callable[..., PyTree], args: PyTree) -> Callable[..., list[Array]]:
    """The function as vector code, on the operands of its `Hoisted` program."""
    structure, count = jax.tree.structure(args), len(jax.tree.leaves(args))

    def call(*operands: Array) -> list[Array]:
        leaves = operands[len(operands) - count :]
        with tracing(Code.VECTOR):
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return call


def _solver(function: Callable[..., _T], has_vector_code: bool) -> Callable[..., _T]:
    as_scalar_code = on_unsharded_arrays(function)

    @functools.wraps(function)
    def call(*args: PyTree) -> _T:
        if has_vector_code and in_vector_code():
            return function(*lax.stop_gradient(args))
        if is_concrete_call(args):
            if has_vector_code and _platform_for(args) != "cpu":
                return jax.jit(call)(*args)
            return placed(as_scalar_code, has_vector_code=False)(*args)

        with tracing(Code.SCALAR):
            program, operands = hoisted(as_scalar_code, args)
        scalar, vector = _one_after_another(program), None
        if has_vector_code:
            num_captured = len(operands) - len(jax.tree.leaves(args))
            assert not is_traced(operands[:num_captured]), "Vector code must capture no tracer."
            vector = _flat_vector_code(function, args)
        on_accelerator = accelerators.deferred(program.jaxpr, scalar, vector)
        results = by_platform(scalar, on_accelerator, *lax.stop_gradient(operands))
        return jax.tree.unflatten(program.results, results)

    return call


def sequential(function: Callable[..., _T]) -> Callable[..., _T]:
    """Marks a solver that is sequential by nature, and stops its derivatives.

    It always runs on a CPU, and `vmap` solves one instance after another.
    """
    return _solver(function, has_vector_code=False)


def vectorized(function: Callable[..., _T], *, when: bool = True) -> Callable[..., _T]:
    """Marks a solver whose kernels have vector code, and stops its derivatives.

    On an accelerator, `vmap` steps the instances together. On a CPU it is `sequential`.

    Args:
      function: The solver. It is traced again when a program is lowered for an accelerator, so all
        its arrays must be arguments, and it must call no Python code of the user's.
      when: Whether this problem has vector code. If not, the solver is `sequential` everywhere.
    """
    return _solver(function, when)


def accurately(function: Callable[..., Array]) -> Callable[..., Array]:
    """The function, whose value comes from the host's CPU if a TPU would only approximate it.

    A proof allows a few units of rounding for each term of an objective. The derivative is still
    computed on the device.
    """

    def call(*args: PyTree) -> Array:
        if _CODE.value is not None:
            # A whole solver that holds such a function is sent to the host.
            return function(*args)
        if is_concrete_call(args):
            return placed(function, has_vector_code=_platform_for(args) != "tpu")(*args)
        program, operands = hoisted(function, args)
        (value,) = program.run(*operands)
        if not accelerators.is_approximate_on_tpu(program.jaxpr):
            return value
        on_host = accelerators.deferred(program.jaxpr, _one_after_another(program), None)

        def error(value: Array, *operands: Array) -> Array:
            return jnp.where(jnp.isfinite(value), on_host(*operands)[0] - value, 0)

        fixed = lax.stop_gradient((value, *operands))
        return value + lax.platform_dependent(*fixed, tpu=error, default=_no_error)

    return call


def _no_error(value: Array, *_: Array) -> Array:
    return jnp.zeros_like(value)
