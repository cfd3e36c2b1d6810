"""Tests run in float64 on two CPU devices. Doctests run in JAX's default precision."""

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def _precision(request):
    jax.config.update("jax_enable_x64", not isinstance(request.node, pytest.DoctestItem))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Each compiled function holds memory maps, of which a process has a limited number.
    yield
    jax.clear_caches()
