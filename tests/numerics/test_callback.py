"""Host calls end, whatever the cores, threads and devices. Each runs in a process of its own."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from isojax._src.core.numerics import callbacks

PRELUDE = """
import os, signal
if {cores} and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, jax.numpy as jnp, numpy as np, isojax

def plane(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    return X, X.sum(axis=1) + rng.normal(size=n)
"""
# Each hands the host more than the 102,400 bytes that JAX would copy on the calling thread.
PROGRAMS = {
    "estimator": "assert isojax.sklearn.IsotonicRegressor().fit(*plane(5000)).converged_",
    "threads": """
import joblib
from sklearn.model_selection import cross_val_score
with joblib.parallel_backend("threading"):
    scores = cross_val_score(isojax.sklearn.IsotonicRegressor(), *plane(7000), n_jobs=4)
assert scores.min() > 0.5
""",
    "devices, and an input that is not ready": """
jax.config.update("jax_num_cpu_devices", 4)
X, y = plane(5000)
order, rows = isojax.orders.from_points(X), jax.sharding.PartitionSpec("fits")
fit = jax.vmap(lambda y: isojax.project(y, order))
mesh = jax.sharding.Mesh(jax.devices(), "fits")
sharded = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=rows, out_specs=rows))
late = jax.jit(lambda a: jnp.tile(y, (4, 1)) + (a @ a).sum())
for function in (sharded, sharded, fit, fit):
    assert np.allclose(function(late(jnp.zeros((1500, 1500)))).mean(axis=1), y.mean(), atol=1e-4)
""",
    "semidefinite program": """
solve = jax.jit(isojax.minimize_quadratic)
assert solve(jnp.eye(200), -jnp.ones(200) / 2).converged
""",
}


def run(program, cores=0):
    command = [sys.executable, "-c", PRELUDE.format(cores=cores) + program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cores"),
    [
        *((name, 1) for name in PROGRAMS),
        ("threads", 2),
        ("devices, and an input that is not ready", 2),
    ],
)
def test_host_calls_end(name, cores):
    run(PROGRAMS[name], cores)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")
def test_ctrl_c_during_a_cut_is_a_keyboard_interrupt():
    run("""
from isojax._src.core.kernels import host_pseudoflow
signal.signal(signal.SIGINT, signal.default_int_handler)
X, y = plane(50)
order, advance, countdown = isojax.orders.from_points(X), host_pseudoflow.advance, 0

def interrupted(*args):
    global countdown
    countdown -= 1
    if countdown == 0:
        os.kill(os.getpid(), signal.SIGINT)
    return advance(*args)

host_pseudoflow.advance = interrupted
expected = isojax.project(y, order)
# Around the user's own `jit` there is no code of ours, so XLA's error names the interrupt.
for fit, raised in (
    (lambda y: isojax.project(y, order), KeyboardInterrupt),
    (jax.jit(lambda y: isojax.project(y, order)), (ValueError, jax.errors.JaxRuntimeError)),
    (lambda y: isojax.sklearn.IsotonicRegressor().fit(X, y).predict(X), KeyboardInterrupt),
):
    for countdown in (2, 1):
        try:
            jax.block_until_ready(fit(y))
        except raised as error:
            assert "KeyboardInterrupt" in repr(error)
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        else:
            raise AssertionError("The interrupt was lost.")
        assert np.allclose(fit(y), expected, atol=1e-5)
""")


def test_the_path_for_accelerators_keeps_float64():
    x = 1 + 1e-12 * np.arange(3)
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    by_copy = jax.jit(lambda x: callbacks.by_copy(lambda x: [np.cumsum(x)], [like], x)[0])
    assert (by_copy(x) == np.cumsum(x)).all()
