"""Frank-Wolfe on the dual of the strongly convex problem: the paper's sections 4.1 and 4.2.

The primal problem is to minimize f↓(ρ) + ‖ρ‖² / 2 over the cone S ∩ T, with no limits on the size
of ρ. The extension f↓(ρ) is F(0) plus the greatest ⟨w, ρ⟩ over the averages w of greedy
subgradients. For a fixed w, the best ρ is the projection P(-w) onto the cone. So the dual problem
is to minimize ‖P(-w)‖² / 2 over those averages.

The gradient of the dual at w is -P(-w). Frank-Wolfe therefore moves towards the average that
maximizes ⟨w, ρ⟩ at ρ = P(-w), and that is the greedy subgradient at ρ.

Call `step` in a loop, and read the answer from the state's `levels`. The paper takes a set number
of steps. `isojax.solvers.run` stops sooner, once the lower bound that w gives is near the best
value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from isojax._src.paper.cone import project
from isojax._src.paper.discretize import Oracle, value_dtype
from isojax._src.paper.extension import Greedy, greedy


class FrankWolfeState(NamedTuple):
    """The iterates after t steps.

    Attributes:
      mean_subgradient: The dual point w.
      survival: The primal point ρ = P(-w). It has the units of F, and is no probability.
      levels: The answer z so far. Each zᵢ is the largest j with ρᵢⱼ ≥ 0, or else 0.
      num_steps: t.
    """

    mean_subgradient: Float[Array, "*shape k-1"]
    survival: Float[Array, "*shape k-1"]
    levels: Int[Array, "*shape"]
    num_steps: Int[Array, ""]


def init(oracle: Oracle) -> FrankWolfeState:
    """The state before the first step, which will give its subgradient all the weight."""
    shape = oracle.order.shape
    zeros = jnp.zeros((*shape, oracle.num_levels - 1), value_dtype(oracle))
    return FrankWolfeState(zeros, zeros, jnp.zeros(shape, jnp.int32), jnp.int32(0))


def step(oracle: Oracle, state: FrankWolfeState) -> tuple[FrankWolfeState, Greedy]:
    """Takes one step, and also returns what its greedy pass found."""
    found = greedy(oracle.value, state.survival, oracle.order)

    # The paper states no step length. This is the usual one, 2 / (t + 2).
    length = 2 / (state.num_steps + 2).astype(state.survival.dtype)
    mean_subgradient = (1 - length) * state.mean_subgradient + length * found.subgradient
    survival = project(-mean_subgradient, oracle.order)

    # A row of ρ does not increase, so the largest j with ρᵢⱼ ≥ 0 is the number of such entries.
    levels = (survival >= 0).sum(axis=-1, dtype=jnp.int32)
    return FrankWolfeState(mean_subgradient, survival, levels, state.num_steps + 1), found
