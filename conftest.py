"""Tests run in float64. Doctests run in JAX's default precision.

Most of their time is compilation. So all the workers, and the processes that tests start, share
JAX's cache on disk. It is a new one for each run, unless `JAX_COMPILATION_CACHE_DIR` names one.
"""

import gc
import os
import tempfile
from pathlib import Path

if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="isojax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import optax
import pytest

# Tracing makes many objects that live long, and frequent collections cost a twentieth of the time.
gc.set_threshold(100_000)
# What works under the strictest rules of promotion works under any.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Each compiled program holds memory maps, and Linux allows a process 65,530 by default.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 40_000


@pytest.fixture(autouse=True)
def _precision(request):
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))


@pytest.fixture(autouse=True)
def _names_in_examples(doctest_namespace):
    """A public function's examples run in its public module, which does not import these."""
    doctest_namespace.update(jax=jax, jnp=jax.numpy, optax=optax)


@pytest.fixture(autouse=True)
def _memory_maps():
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
