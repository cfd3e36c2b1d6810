"""Tests run in float64 on two CPU devices. Doctests run in JAX's default precision."""

import gc

import jax
import pytest

# Tracing makes many objects that live long, and frequent collections cost a twentieth of the time.
gc.set_threshold(100_000)
jax.config.update("jax_num_cpu_devices", 2)
# What works under the strictest rules of promotion works under any.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
_KERNELS = (
    "continuous",
    "dirty_data",
    "experiments",
    "hard_data",
    "losses",
    "optax",
    "projection",
    "properties",
    "regression",
    "separable",
)


@pytest.fixture(autouse=True)
def _precision(request):
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    # Most of the time goes to compiling. Only the kernels' tests need the fastest machine code.
    is_kernel = request.path.stem.removeprefix("test_") in _KERNELS
    jax.config.update("jax_disable_most_optimizations", not is_kernel)
    yield
    # The tests compile hundreds of programs under `jit`, and each holds memory maps, of which a
    # process has a limited number.
    jax.clear_caches()
