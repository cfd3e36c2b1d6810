"""Scalar loops run as native functions, even on arrays for which XLA would like to use threads.

A loop that XLA dispatches step by step stays right, and gets tens of times slower.
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from isojax import (
    cone,
    isotonic_regression,
    keep_ordered,
    losses,
    orders,
    penalties,
    project,
    submodular,
    unimodal_regression,
)
from isojax._src.core.numerics import loops

# XLA copies an array on several threads from 1 MiB on, which is this many 32-bit integers.
N = 2**18
# Vector stages run once for each chunk of a long array, and far less often than this.
MOST_DISPATCHES = N // 100


@functools.cache
def data():
    rng = np.random.default_rng(0)
    rising = np.linspace(0, 1, N) + 0.05 * rng.normal(size=N)
    return np.where(rng.random(N) < 0.1, rng.random(N), rising)


@functools.cache
def tree():
    return orders.from_edges(N, np.c_[1:N, np.arange(N - 1) // 2])


def dispatches(work, folder):
    """The result of a warm call, and how often XLA's runtime ran its most frequent operation."""
    jax.block_until_ready(work())
    with jax.profiler.trace(folder):
        result = jax.block_until_ready(work())
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    # The runtime marks the end of each operation with an event of this form.
    counts = collections.Counter(event.name for event in events if event.name.startswith("end: "))
    return result, max(counts.values())


def test_the_count_sees_each_step(tmp_path):
    """No loop that sorts can be one native function."""
    pairs, sort = data()[: 4 * MOST_DISPATCHES].reshape(-1, 2), jax.jit(jnp.sort)
    assert dispatches(lambda: jax.lax.map(sort, pairs), tmp_path)[1] >= len(pairs)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_projection_on_a_chain(tmp_path, is_weighted):
    weights = 1 + data()[::-1] if is_weighted else None
    x, count = dispatches(lambda: project(data(), weights=weights), tmp_path)
    assert count < MOST_DISPATCHES
    assert_allclose(x, optimize.isotonic_regression(data(), weights=weights).x, atol=1e-12)


VARIATION = {"penalty": penalties.absolute(0.5), "ordered": False}
# Each key names the files whose `fused` functions the fit runs.
FITS = {
    "two_levels on a chain": lambda y: isotonic_regression(y, loss=losses.absolute(), **VARIATION),
    "two_levels on a forest, traversal": lambda y: isotonic_regression(
        y, tree(), bounds=(y - 9, y + 9)
    ),
    "two_levels on a lattice": lambda y: isotonic_regression(
        y.reshape(512, -1), orders.grid((512, N // 512))
    ),
    "slope_heap": lambda y: isotonic_regression(y, loss=losses.absolute()),
    "slope_heap with savings": lambda y: unimodal_regression(y, loss=losses.absolute()),
    "taut_string": lambda y: isotonic_regression(y, **VARIATION),
    "grid_dp with many nodes": lambda y: isotonic_regression(y, tree(), num_levels=8),
    "grid_dp with many levels": lambda y: isotonic_regression(y[:8], num_levels=N),
    "chain_search, crossing_dp, ragged_table": lambda y: isotonic_regression(
        y, loss=losses.cauchy(0.1)
    ),
    "slope_dp, windows, splitting": lambda y: isotonic_regression(
        y, tree(), loss=losses.tukey(0.5), tol=1e-2
    ),
    "edge_dp": lambda y: isotonic_regression(y, loss=losses.cauchy(0.3), smoothness=1.0, tol=1e-2),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit(tmp_path, name):
    fit, count = dispatches(lambda: FITS[name](data()), tmp_path)
    assert count < MOST_DISPATCHES
    assert fit.converged


def test_an_update_that_rounding_would_take_out_of_order(tmp_path):
    params, rule = 1e3 * np.float32(data()[::-1]), keep_ordered(orders.chain(N))
    update = jax.jit(lambda params: rule.update(0 * params, rule.init(params), params)[0])
    found, count = dispatches(lambda: update(params), tmp_path)
    assert count < MOST_DISPATCHES
    assert (np.diff(params + np.asarray(found)) >= 0).all()


def test_a_greedy_pass(tmp_path):
    survival = np.tile(np.linspace(1, 0, N // 4), (4, 1))
    greedy = jax.jit(lambda: submodular.greedy(lambda levels: levels.sum(dtype=float), survival))
    found, count = dispatches(greedy, tmp_path)
    assert count < MOST_DISPATCHES
    assert (found.subgradient == 1).all()


@pytest.mark.parametrize(("reverse", "unroll"), [(False, 1), (False, 4), (True, 4)])
def test_a_long_scan_gives_the_sums_of_numpy(reverse, unroll):
    def add(total, value):
        return total + value, total + value

    def sums(values):
        return loops.scan(add, 0, values, reverse=reverse, unroll=unroll)[1]

    rows, way = np.arange(2 * 10_003).reshape(2, -1), -1 if reverse else 1
    assert_array_equal(jax.vmap(loops.fused(sums))(rows), rows[:, ::way].cumsum(axis=1)[:, ::way])


def test_a_loop_over_large_arrays_keeps_its_derivative():
    """Each row rises, and so is pooled. The result keeps the sum of the matrix."""
    matrix = np.tile([0.25, 0.75], (2**13, 1))
    gradient = jax.grad(lambda matrix: cone.dykstra(matrix, num_steps=1)[0].sum())(matrix)
    assert_allclose(gradient, 1)
