"""Concrete calls share a few compilations, and their padding shows in no result."""

import logging
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders, project
from reference import KINDS, counting_compilations, random_case


@pytest.mark.slow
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


class _AboutToCompile(Exception):
    """Carries the length of a program's longest argument."""


class _StopAtLongProgram(logging.Handler):
    def emit(self, record):
        message = record.getMessage()
        longest = max(map(int, re.findall(r"float\d+\[(\d+)\]", message)), default=0)
        if message.startswith("Compiling") and longest > 4096:
            raise _AboutToCompile(longest)


def _compiled_length(order):
    """The length that `project` compiles for, from JAX's log. The compilation itself is spared."""
    logger, handler = logging.getLogger("jax"), _StopAtLongProgram()
    logger.addHandler(handler)
    # JAX compiles anew for each precision, so no program of another test can answer this call.
    unusual = jax.default_matmul_precision("tensorfloat32")
    try:
        with unusual, jax.log_compiles(), pytest.raises(_AboutToCompile) as stopped:
            project(np.zeros(order.shape), order)
    finally:
        logger.removeHandler(handler)
    return stopped.value.args[0]


@pytest.mark.parametrize(("build", "step"), [(orders.chain, 4096), (orders.unordered, 1024)])
def test_padding_adds_less_than_a_step_to_a_long_order(build, step):
    sizes = np.r_[np.arange(4097, 2**15, 512), 2**15]
    classes = np.array([_compiled_length(build(int(n))) for n in sizes])
    assert ((sizes <= classes) & (classes < sizes + step)).all()
    assert len(set(classes)) == (2**15 - 4096) // step


def test_a_result_does_not_depend_on_earlier_calls():
    y, loss = np.random.default_rng(0).normal(size=(150, 200)), losses.cauchy(0.3)
    first = [isotonic_regression(row, loss=loss) for row in y]
    for row, before in zip(y[:20], first, strict=False):
        assert jax.tree.all(
            jax.tree.map(np.array_equal, isotonic_regression(row, loss=loss), before)
        )
