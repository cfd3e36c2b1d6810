"""The derivative of a minimum, which is that of the objective at the fixed minimizer."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.interface.solution import Solution
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.transforms import jvp_of_moving, refusing, without_derivative


@jax.custom_jvp
def at_moving_minimizer(fun: Callable[[Array], Array], x: Array) -> Array:
    """`fun(x)` at a minimizer that moves with `fun`, which only a first derivative may ignore."""
    return fun(x).astype(x.dtype)


@functools.partial(at_moving_minimizer.defjvp, symbolic_zeros=True)
def _envelope_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    message = "Off a grid, a minimum has no second derivative."
    fun, x = without_derivative(lambda *same: same, message)(*primals)
    return jvp_of_moving(lambda fun: fun(x).astype(x.dtype), (fun,), tangents[:1])


def with_derivative_of_value(
    solution: Solution, value: Array, box: list[Array], name: str
) -> Solution:
    """The solution, whose value and bound have the derivative of this objective `value`.

    The function of this `name` refuses a derivative of `x`, and one in the arrays of its `box`.
    """
    value = refusing(value, box, f"{name} has no derivative in its bounds or its levels.")
    change = jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), 0)
    x = refusing(solution.x, [value], f"Only the value of {name} has a derivative, and not x.")
    value, bound = solution.value + change, solution.lower_bound + change
    return dataclasses.replace(solution, x=x, value=value, lower_bound=bound)
