"""Tests run in float64 on two CPU devices. Doctests run in JAX's default precision."""

import gc
import os
from contextlib import contextmanager, nullcontext

import jax
import pytest

from isojax._src.numerics.compilation import _known_options

# XLA then reads its flags again for each program.
_XLA_FLAGS = os.environ["XLA_FLAGS"] = f"--xla_flags_reset=true {os.environ.get('XLA_FLAGS', '')}"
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
# These inspect compiled programs, or start processes as a user would.
_AS_A_USER = ("callback", "command_line", "compilation", "docs", "transformations")
_EMITTERS = "xla_cpu_use_fusion_emitters"


@pytest.fixture(autouse=True)
def _precision(request):
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))


@contextmanager
def _older_emitters():
    os.environ["XLA_FLAGS"] = f"--{_EMITTERS}=false {_XLA_FLAGS}"
    yield
    # XLA keeps the last value that it read of a flag, so it must read the default once.
    os.environ["XLA_FLAGS"] = f"--{_EMITTERS}=true {_XLA_FLAGS}"
    jax.jit(lambda: None).lower().compile()
    os.environ["XLA_FLAGS"] = _XLA_FLAGS


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    # Most of the time goes to compiling. Only the kernels' tests need the fastest machine code.
    name = request.path.stem.removeprefix("test_")
    jax.config.update("jax_disable_most_optimizations", name not in _KERNELS)
    # The other tests take the emitters of small concrete fits, which compile in half the time. The
    # experiments' own workers do so too.
    is_quick = name == "experiments" or name not in _KERNELS + _AS_A_USER
    with _older_emitters() if is_quick and _EMITTERS in _known_options() else nullcontext():
        yield
    # The tests compile hundreds of programs under `jit`, and each holds memory maps, of which a
    # process has a limited number.
    jax.clear_caches()
