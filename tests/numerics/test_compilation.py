"""Concrete calls share a few compilations, and their padding shows in no result."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders, project
from isojax._src.numerics import compilation
from isojax._src.orders import host_padding
from isojax._src.regression import concrete
from isojax._src.regression.program import PROGRAM
from reference import KINDS, counting_compilations, random_case


@pytest.mark.parametrize("kind", KINDS)
def test_sizes_share_a_compilation_and_give_the_unpadded_answer(kind):
    def fits(y, w, order):
        robust = isotonic_regression(y, order, loss=losses.cauchy(0.3), weights=w)
        return project(y, order), project(y, order, weights=w), robust.x, robust.value

    rng = np.random.default_rng(0)
    for n in (12, 20, 48):
        order = random_case(kind, n, rng).order
        y, w = rng.normal(size=order.shape), rng.uniform(0.5, 2, order.shape)
        with counting_compilations() as compilations:
            padded = fits(y, w, order)
        assert n == 12 or compilations == []
    for ours, traced in zip(padded, jax.jit(fits)(y, w, order), strict=True):
        assert_allclose(ours, traced, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(("build", "step"), [(orders.chain, 4096), (orders.unordered, 1024)])
def test_padding_adds_less_than_a_step_to_a_long_order(build, step):
    sizes = np.r_[np.arange(4097, 2**15, 512), 2**15]
    classes = np.array([host_padding.padded(build(int(n))).order.shape[0] for n in sizes])
    assert ((sizes <= classes) & (classes < sizes + step)).all()
    assert len(set(classes)) == (2**15 - 4096) // step


def test_an_option_that_xla_does_not_know_breaks_nothing(monkeypatch):
    monkeypatch.setitem(compilation._QUICK_OPTIONS, "xla_no_such_option", True)
    compilation._known_options.cache_clear()
    assert compilation.Program(lambda x: x + 1)(1, is_quick=True) == 2
    assert "xla_backend_optimization_level" in compilation._known_options()


def test_a_call_that_keeps_coming_is_optimized():
    program = compilation.Program(lambda x: x)
    assert [program.starts_quickly(np.zeros(3)) for _ in range(130)] == [True] * 128 + [False] * 2
    assert program.starts_quickly(np.zeros(4))


def test_a_slow_call_is_optimized_once_its_size_comes_back(monkeypatch):
    program, were_quick = compilation.Program(lambda x: x), []

    class Spy:
        starts_quickly, note_slow = program.starts_quickly, program.note_slow

        def __call__(self, *args, is_quick):
            were_quick.append(is_quick)
            return PROGRAM(*args, is_quick=True)

    monkeypatch.setattr(concrete, "PROGRAM", Spy())
    (noise, chance), loss = np.random.default_rng(0).random((2, 250)), losses.tukey(1.0)
    easy = np.linspace(0, 5, 250) + noise
    hard = 100 * np.where(chance < 0.6, noise, np.linspace(0, 1, 250) + noise / 100)
    for y in (easy, easy, hard, hard[1:], hard, easy):
        assert isotonic_regression(y, loss=loss).converged
    assert were_quick == [True] * 5 + [False]


def dispatches(function, y, folder):
    """The number of events that XLA's runtime records in one warm call."""
    compiled = jax.jit(function)
    jax.block_until_ready(compiled(y))
    with jax.profiler.trace(folder):
        jax.block_until_ready(compiled(y))
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    return sum(1 for plane in profile.planes for line in plane.lines for _ in line.events)


def test_scalar_loops_are_not_dispatched_step_by_step(tmp_path):
    """Such loops stay right, and get tens of times slower. On JAX 0.10, `fused` prevents it."""
    n = 20_000
    y, tree = np.random.default_rng(0).normal(size=n), np.c_[1:n, np.arange(n - 1) // 2]
    on_tree = functools.partial(isotonic_regression, order=orders.from_edges(n, tree), num_levels=8)
    assert dispatches(project, y, tmp_path / "chain") < n / 10
    assert dispatches(on_tree, y, tmp_path / "tree") < n / 10
    # No loop that sorts can be one native function, so this shows that the count sees each step.
    assert (
        dispatches(lambda y: jax.lax.map(jax.numpy.sort, y.reshape(-1, 2)), y, tmp_path / "sort")
        > n / 2
    )
