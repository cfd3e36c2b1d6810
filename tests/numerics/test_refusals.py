"""What JAX refuses to do with a user's function is worked around. Any other error is raised."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from isojax._src.core.interface import callables
from isojax._src.core.numerics import closures
from isojax._src.core.numerics.transforms import differentiation_for


def _with_loop(x):
    return lax.while_loop(lambda total: total < 9, lambda total: 2 * total, x.sum())


def _with_callback(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x).sum()


def _with_reverse_rule(x):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, change: (change,))
    return identity(x).sum()


def _with_rule_that_raises(error):
    def rule(primals, tangents):
        raise error

    function = jax.custom_jvp(lambda x: x.sum())
    function.defjvp(rule)
    return function


@pytest.mark.parametrize(
    ("function", "mode"),
    [
        (_with_reverse_rule, jax.grad),
        (_with_loop, jax.jacfwd),
        (_with_callback, None),
        (lambda x: _with_loop(_with_reverse_rule(x)), None),
        (_with_rule_that_raises(NotImplementedError), None),
    ],
)
def test_a_function_gets_a_mode_of_differentiation_that_jax_allows(function, mode):
    assert differentiation_for(function, jnp.ones(2)) is mode


@pytest.mark.parametrize("error", [NameError, KeyError, AttributeError, AssertionError])
def test_a_fault_in_a_rule_is_not_taken_for_a_missing_derivative(error):
    with pytest.raises(error):
        differentiation_for(_with_rule_that_raises(error), jnp.ones(2))


def _elementwise(function):
    return callables.elementwise(callables.as_pytree("loss", function), [float], "Be elementwise")


@pytest.mark.parametrize("function", [lambda x: x[:], lambda x: x + 0 * len(x), jax.vmap(abs)])
def test_a_function_may_take_only_arrays(function):
    assert_array_equal(_elementwise(function)(jnp.arange(3.0)), [0, 1, 2])


def test_a_fault_in_tracing_is_not_taken_for_a_need_of_arrays(monkeypatch):
    def trace(function, example, trace=closures.trace):
        if not example.shape:
            raise IndexError("unrelated")
        return trace(function, example)

    monkeypatch.setattr(closures, "trace", trace)
    with pytest.raises(IndexError, match="unrelated"):
        _elementwise(jnp.abs)
