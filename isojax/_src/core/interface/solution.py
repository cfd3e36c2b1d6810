"""The result of every solver."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

# The allowance for rounding, in units of the machine epsilon: a few for each term of an objective,
# and the rest for their sum.
ROUNDING_UNITS = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A feasible point, with a proof of how good it is.

    Attributes:
      x: The point. It satisfies every order constraint and bound exactly.
      value: The objective at `x`.
      lower_bound: No feasible point has a smaller objective, up to rounding. It is `-inf` where
        nothing is proven.
      converged: Whether the gap met the tolerance.
      num_steps: The number of rounds or iterations taken; 1 for a direct method.
    """

    x: Array
    value: Array
    lower_bound: Array
    converged: Array
    num_steps: Array

    @property
    def gap(self) -> Array:
        """The most by which `value` can exceed the optimum."""
        return self.value - self.lower_bound


def default_tolerance(dtype: DTypeLike) -> float:
    """The relative gap at which a solver stops unless told otherwise."""
    return 1e-6 if dtype == jnp.float64 else 1e-4


def rounding(value: Array) -> Array:
    """The allowance for rounding in an objective of this size."""
    return ROUNDING_UNITS * jnp.finfo(value.dtype).eps * jnp.abs(value)


def is_within(value: Array, bound: Array, tol: ArrayLike, floor: ArrayLike = 0.0) -> Array:
    """The one rule for convergence: the gap is within `tol` of the value, or under a floor."""
    gap = value - bound
    allowed = jnp.maximum(jnp.asarray(tol, gap.dtype) * jnp.abs(value), floor)
    return jnp.isfinite(gap) & (gap <= allowed)


def empty_solution(shape: tuple[int, ...], dtype: DTypeLike) -> Solution:
    zero = jnp.zeros((), dtype)
    return checked_solution(jnp.zeros(shape, dtype), zero, zero, True, 0, True)


def checked_solution(
    x: Array,
    value: Array,
    bound: Array,
    converged: Array | bool,
    steps: ArrayLike,
    valid: Array | bool,
) -> Solution:
    """Assembles a result that claims nothing if the input was bad or the objective overflowed."""
    proven = valid & jnp.isfinite(value) & jnp.isfinite(bound)
    return Solution(
        x=jnp.where(valid, x, jnp.nan),
        value=jnp.where(valid, value, jnp.nan),
        lower_bound=jnp.where(proven, bound, -jnp.inf),
        converged=proven & converged,
        num_steps=jnp.asarray(steps, jnp.int32),
    )
