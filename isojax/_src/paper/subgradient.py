"""The projected subgradient method: the paper's sections 4.1 and 4.2.

It minimizes the convex extension f↓ over the matrices ρ in S ∩ T whose entries lie in [0, 1]. Each
step moves ρ against a greedy subgradient, and projects it back. The answer is the best point that
any greedy pass has visited, whose value F(z) is at most f↓(ρ).
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int

from isojax._src.core.numerics import floats
from isojax._src.paper.cone import project
from isojax._src.paper.discretize import Oracle, value_dtype
from isojax._src.paper.extension import Greedy, greedy


class SubgradientState(NamedTuple):
    """The iterate after t steps, and the best point so far.

    Attributes:
      survival: The iterate ρ.
      levels: The best levels z that a greedy pass has visited.
      value: F(z), which is infinite before the first step.
      rule_state: What the step rule remembers.
    """

    survival: Float[Array, "*shape k-1"]
    levels: Int[Array, "*shape"]
    value: Float[Array, ""]
    rule_state: optax.OptState


def diminishing_moves() -> optax.GradientTransformation:
    """The default step rule: step t moves against the subgradient by a length of √(n (k - 1) / t).

    The paper states no step lengths. These give its rate of 1 / √t, as √(n (k - 1)) is the
    diameter of the box that holds ρ. They need no knowledge of the size of F.
    """

    def update(subgradient: Array, taken: Array, _: object = None) -> tuple[Array, Array]:
        # A power of two brings the entries near 1, so that their squares cannot overflow.
        scaled = subgradient * floats.inverse_unit(jnp.abs(subgradient).max())
        direction = scaled / jnp.maximum(jnp.linalg.norm(scaled), 1e-9)
        number = taken + 1
        length = jnp.sqrt(subgradient.size / number.astype(subgradient.dtype))
        return -direction * length, number

    return optax.GradientTransformation(lambda _: jnp.int32(0), update)  # type: ignore[arg-type]


def init(oracle: Oracle, rule: optax.GradientTransformation) -> SubgradientState:
    """The state before the first step, in which each variable is uniform on the k levels."""
    shape, count, dtype = oracle.order.shape, oracle.num_levels, value_dtype(oracle)
    uniform = jnp.arange(count - 1, 0, -1, dtype=dtype) / count
    survival = jnp.broadcast_to(uniform, (*shape, count - 1))
    lowest = jnp.zeros(shape, jnp.int32)
    return SubgradientState(survival, lowest, jnp.array(jnp.inf, dtype), rule.init(survival))


def step(
    oracle: Oracle, rule: optax.GradientTransformation, state: SubgradientState
) -> tuple[SubgradientState, Greedy]:
    """Takes one step, and also returns what its greedy pass found."""
    found = greedy(oracle.value, state.survival, oracle.order)

    move, rule_state = rule.update(found.subgradient, state.rule_state, state.survival)
    # A rule that divides by a subgradient of zero, or overflows, must not end the search.
    moved = jnp.nan_to_num(state.survival + move).astype(state.survival.dtype)
    survival = project(moved, oracle.order, box=True)

    is_better = found.best_value < state.value
    levels = jnp.where(is_better, found.best_levels, state.levels)
    value = jnp.where(is_better, found.best_value, state.value)
    return SubgradientState(survival, levels, value, rule_state), found
