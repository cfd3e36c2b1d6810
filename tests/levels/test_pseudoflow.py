"""The minimum cut with float capacities, against brute force, SciPy and a linear program."""

import itertools
import os
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse import csgraph

import isojax
from isojax._src.core.kernels import host_cuts
from isojax._src.core.kernels.host_cuts import least_cut
from isojax._src.core.numerics import host_numba

SETS = np.array(list(itertools.product([False, True], repeat=7)))


@pytest.mark.parametrize("exponent", [-1060, -1000, 0, 950])
def test_the_cut_is_the_least_minimizer_at_any_scale(exponent):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        # Whole numbers keep the sums exact.
        cost = rng.integers(-3, 4, 7) * rng.choice([1.0, 2.0**40], 7)
        tails, heads = rng.integers(0, 7, (2, 10))
        capacity = rng.choice([0, 1, 2, 2.0**40, np.inf], 10)
        leaving = np.where(SETS[:, tails] & ~SETS[:, heads], capacity, 0).sum(axis=1)
        value = SETS @ cost + leaving
        with np.errstate(all="ignore"):
            found = least_cut(np.ldexp(cost, exponent), tails, heads, np.ldexp(capacity, exponent))
        assert_array_equal(found.is_chosen, SETS[value == value.min()].all(axis=0))


@pytest.mark.parametrize("sizes", [(1.0, 2.0**200), (0.1, 0.3, 1e9 + 0.1)])
def test_tiny_costs_and_ties_survive_beside_huge_ones(sizes):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        cost, (tails, heads) = (
            rng.integers(-2, 3, 7) * rng.choice(sizes, 7),
            rng.integers(0, 7, (2, 12)),
        )
        capacity = rng.choice([*sizes, np.inf, np.inf], 12)
        leaves = SETS[:, tails] & ~SETS[:, heads]
        allowed = ~(leaves & (capacity == np.inf)).any(axis=1)
        value = np.array(
            [
                sum(map(Fraction, [*cost[chosen], *capacity[cut]]))
                for chosen, cut in zip(SETS[allowed], leaves[allowed], strict=True)
            ]
        )
        least = SETS[allowed][value == value.min()].all(axis=0)
        assert_array_equal(least_cut(cost, tails, heads, capacity).is_chosen, least)


def sparse_graph(n, rng):
    """Arcs between near nodes, so that paths are long. Most nodes have no cost."""
    tails = rng.integers(0, n, 4 * n)
    cost = rng.integers(-9, 10, n) * (rng.random(n) < rng.choice([0.02, 0.3, 1]))
    return cost, tails, (tails + rng.integers(1, 9, 4 * n) * rng.choice([-1, 1], 4 * n)) % n


def test_large_cuts_match_scipy_however_often_they_return_to_python(monkeypatch):
    monkeypatch.setattr(host_cuts, "_STEPS_PER_CALL", 50)
    for seed in range(30):
        rng, n = np.random.default_rng(seed), 3000
        (cost, tails, heads), capacity = sparse_graph(n, rng), rng.choice([1, 2, 5, 10**6], 4 * n)
        nodes, source = np.arange(n), np.full(n, n)
        ends = np.r_[tails, source, nodes], np.r_[heads, nodes, source + 1]
        amounts = np.int32(np.r_[capacity, np.maximum(-cost, 0), np.maximum(cost, 0)])
        network = sparse.csr_array((amounts, tuple(np.int32(ends))), shape=(n + 2, n + 2))
        residual = network - csgraph.maximum_flow(network, n, n + 1).flow
        residual.eliminate_zeros()
        expected = np.isin(nodes, csgraph.breadth_first_order(residual, n)[0])
        found = least_cut(1.0 * cost, tails, heads, np.where(capacity > 5, np.inf, capacity))
        assert_array_equal(found.is_chosen, expected)


def test_real_capacities_match_a_linear_program():
    for seed in range(10):
        rng, n = np.random.default_rng(seed), 300
        (cost, tails, heads), capacity = sparse_graph(n, rng), rng.exponential(size=4 * n)
        cost, pick = cost * rng.random(n), sparse.eye_array(n, format="csr")
        rows = sparse.hstack([pick[tails] - pick[heads], -sparse.eye_array(4 * n)])
        least = optimize.linprog(np.r_[cost, capacity], rows, 0 * tails, bounds=(0, 1)).fun
        chosen = least_cut(cost, tails, heads, capacity).is_chosen
        value = cost[chosen].sum() + capacity[chosen[tails] & ~chosen[heads]].sum()
        assert_allclose(value, least, atol=1e-9)


def test_a_cut_gives_up_at_its_limit(monkeypatch):
    monkeypatch.setattr(host_cuts, "_STEPS_PER_CALL", 50)
    cost, tails, heads = sparse_graph(3000, np.random.default_rng(0))
    graph = 1.0 * cost, tails, heads, np.ones(len(tails))
    steps = least_cut(*graph).steps
    assert least_cut(*graph, max_steps=steps).is_chosen is not None
    assert least_cut(*graph, max_steps=steps - 200).is_chosen is None


@pytest.mark.slow
def test_numba_loads_at_the_first_cut_and_needs_nowhere_to_write(tmp_path):
    shutil.copytree(
        Path(isojax.__file__).parent, tmp_path / "isojax", ignore=shutil.ignore_patterns("__py*")
    )
    # A file in place of a folder stops every user from writing there, even one with all rights.
    blocked = tmp_path / "isojax/_src/core/kernels/__pycache__"
    blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    program = f"""
import sys, isojax
assert isojax.__file__.startswith({str(tmp_path)!r})
isojax.project([2.0, 1.0])
assert "numba" not in sys.modules
diamond = isojax.orders.from_edges(4, [(1, 0), (2, 0), (3, 1), (3, 2)])
assert isojax.project([0.0, 5, 1, 3], diamond).tolist() == [0, 4, 1, 4]
assert "numba" in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=os.environ | folders, check=True
    )


def test_a_damaged_cache_of_numba_does_not_stop_a_cut(tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = host_numba.compiled(numba.int64)
    assert compiled(double)(1) == 2
    (index,) = tmp_path.rglob("*.nbi")
    whole = index.read_bytes()
    for damaged in (b"", whole[:-9], bytes(len(whole)), b"\x80\xff", b"cmoved_module\nname\n."):
        index.write_bytes(damaged)
        assert compiled(double)(2) == 4
    index.unlink()
    index.mkdir()
    assert compiled(double)(3) == 6


def test_an_error_that_is_not_of_the_cache_is_raised(monkeypatch):
    def njit(types, *, nogil, cache=False):
        if cache:
            raise ZeroDivisionError
        return lambda function: function

    monkeypatch.setattr(numba, "njit", njit)
    with pytest.raises(ZeroDivisionError):
        host_numba.compiled(numba.int64)(abs)
