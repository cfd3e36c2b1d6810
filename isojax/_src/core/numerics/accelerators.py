"""What an accelerator runs in place of a solver's scalar code: vector code, or a call to the host.

`lax.platform_dependent` traces all its branches, and tracing vector code would slow every first
call on a CPU. So the accelerator's branch is one operation, whose code is traced only when a
program is lowered for an accelerator.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from isojax._src.core.numerics.callbacks import by_copy
from isojax._src.core.numerics.closures import equations

_Flat = Callable[..., list[Array]]
# A TPU's elementary functions are off by up to 4,000 units of rounding in float32, by JAX's page on
# accuracy. Our proofs allow 16.
_ELEMENTARY = frozenset(
    (
        *("exp", "exp2", "expm1", "log", "log2", "log1p", "logistic", "pow", "cbrt"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "cumlogsumexp"),
        *("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "zeta"),
        *("igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e"),
    )
)


def is_approximate_on_tpu(jaxpr: Jaxpr) -> bool:
    """Whether a program has an operation that a TPU computes too roughly for a proof."""
    return any(equation.primitive.name in _ELEMENTARY for equation in equations(jaxpr))


def _has_float64(jaxpr: Jaxpr) -> bool:
    values = (value for equation in equations(jaxpr) for value in equation.outvars)
    return any(getattr(value.aval, "dtype", None) == np.float64 for value in values)


@dataclasses.dataclass(frozen=True, eq=False)
class _Forms:
    """The forms of one solver, as functions of the same flat operands.

    Attributes:
      jaxpr: The scalar code for one instance.
      scalar: The scalar code for all the instances.
      vector: The vector code for all the instances, or None if there is none.
      results: The types of the results.
      has_x64: Whether `jax_enable_x64` was on when the scalar code was traced.
      mesh: The mesh under which it was traced.
    """

    jaxpr: Jaxpr
    scalar: _Flat
    vector: _Flat | None
    results: tuple[Any, ...]
    has_x64: bool
    mesh: AbstractMesh

    @property
    def can_leave_device(self) -> bool:
        """Whether one CPU can run the scalar code, which it cannot if that needs other devices."""
        is_collective = any("Axis" in type(effect).__name__ for effect in self.jaxpr.effects)
        return not is_collective and (self.mesh.empty or self.mesh.are_all_axes_manual)


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _by_callback(forms: _Forms, *operands: Array) -> list[Array]:
    """Runs the scalar code on the host's CPU, for all the instances in one callback."""
    generators = [jax.random.key_impl(each) if _is_key(each) else None for each in operands]
    cpu = jax.local_devices(backend="cpu")[0]

    def solve(*arrays: Array) -> list[Array]:
        pairs = zip(arrays, generators, strict=True)
        return forms.scalar(*(jax.random.wrap_key_data(a, impl=g) if g else a for a, g in pairs))

    plain = [jax.random.key_data(each) if _is_key(each) else each for each in operands]
    if axes := forms.mesh.axis_names:
        # Code from within `shard_map` names its axes, so the CPU gets a mesh of one device. The
        # code is traced here, as one call, because its own operations demand the original mesh.
        sealed = jaxpr_as_fun(jax.make_jaxpr(jax.jit(solve))(*plain))
        mesh, whole = Mesh(np.full((1,) * len(axes), cpu), axes), PartitionSpec()
        solve = jax.shard_map(sealed, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    compiled = jax.jit(solve)

    def on_cpu(*arrays: np.ndarray) -> list[Array]:
        with jax.enable_x64(forms.has_x64), jax.default_device(cpu):
            return compiled(*arrays)

    return by_copy(on_cpu, forms.results, *plain)


def _offloaded(forms: _Forms, *operands: Array) -> list[Array]:
    """Asks XLA to run the scalar code on a TPU's host, which needs no callback.

    XLA's compiler for GPUs aborts on our loops if it is asked the same.
    """
    with set_xla_metadata(_xla_compute_type="host"):
        return jax.jit(forms.scalar)(*operands)


def _form_for(forms: _Forms, is_tpu: bool, is_exported: bool) -> _Flat:
    """The best form that the platform can run. An exported program can hold no callback."""
    if is_tpu and _has_float64(forms.jaxpr):
        if is_exported:
            return functools.partial(_offloaded, forms)
        raise ValueError(
            "A TPU only emulates float64, with too few digits for isojax's proofs. Use float32, or "
            'make the call under jax.default_device("cpu").'
        )
    is_approximate = is_tpu and is_approximate_on_tpu(forms.jaxpr)
    if forms.vector is not None and not is_approximate:
        return forms.vector
    if forms.can_leave_device and not is_exported:
        return functools.partial(_by_callback, forms)
    return functools.partial(_offloaded, forms) if is_tpu else forms.scalar


def _lower(context: Any, *operands: Any, forms: _Forms, is_tpu: bool = False) -> Sequence[Any]:
    form = _form_for(forms, is_tpu, context.module_context.lowering_parameters.for_export)
    with jax.enable_x64(forms.has_x64):
        return mlir.lower_fun(form)(context, *operands)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, forms: _Forms
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    count = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    batched = dataclasses.replace(
        forms,
        scalar=jax.vmap(forms.scalar, tuple(axes)),
        vector=forms.vector and jax.vmap(forms.vector, tuple(axes)),
        results=tuple(unmapped_aval(count, 0, each) for each in forms.results),
    )
    return _on_accelerator.bind(*operands, forms=batched), [0] * len(forms.results)


_on_accelerator = Primitive("on_accelerator")
_on_accelerator.multiple_results = True
_on_accelerator.def_abstract_eval(lambda *_, forms: forms.results)
_on_accelerator.def_impl(
    lambda *operands, forms: jax.jit(functools.partial(_on_accelerator.bind, forms=forms))(
        *operands
    )
)
batching.primitive_batchers[_on_accelerator] = _batch
mlir.register_lowering(_on_accelerator, _lower)
mlir.register_lowering(_on_accelerator, functools.partial(_lower, is_tpu=True), platform="tpu")


def deferred(jaxpr: Jaxpr, scalar: _Flat, vector: _Flat | None) -> _Flat:
    """The accelerator's branch of a solver, which has no derivative. See `_Forms`."""
    results = tuple(value.aval for value in jaxpr.outvars)
    mesh = jax.sharding.get_abstract_mesh()
    forms = _Forms(jaxpr, scalar, vector, results, jax.enable_x64.value, mesh)
    return functools.partial(_on_accelerator.bind, forms=forms)
