"""Spares both searches a chain that is in order already, which takes the most rounds of all."""

import jax.numpy as jnp

from isojax._src.numerics.loops import running
from isojax._src.numerics.xla_hints import LONG
from isojax._src.regression.certified.progress import Progress
from isojax._src.regression.problem import Problem


def or_targets(problem: Problem, first: Progress) -> Progress:
    """Where a search starts: at the targets of a long chain if they cost nothing, or at `first`."""
    is_long_chain = problem.graph.kind == "chain" and len(problem.y) >= LONG
    if not is_long_chain or problem.loss.least != 0:
        return first
    y = jnp.where(problem.weights > 0, problem.y, problem.low)
    if problem.owner is not None:
        y = (
            jnp.full(problem.graph.size, problem.low)
            .at[problem.owner]
            .max(y, mode="drop", wrap_negative_indices=False)
        )
    x = problem.clip(running(jnp.maximum, y))
    is_perfect = problem.objective(x) == 0
    x = jnp.where(is_perfect, x, first.x)
    return Progress.at(x, jnp.where(is_perfect, 0, first.value), first.bound)
