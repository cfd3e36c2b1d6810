"""Solves the relaxation of the paper's section 5.2 on the host, and rounds it in JAX.

The three ways of rounding are those of the three tight cases in appendix C.1.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.callbacks import on_host
from isojax._src.numerics.transforms import varying_like
from isojax._src.orders.order import Graph
from isojax._src.projection import unit_box
from isojax._src.quadratic import host_sdp
from isojax._src.quadratic.host_sdp import Quadratic


def value_at(problem: Quadratic, x: Array) -> Array:
    return (problem.entries * x[problem.rows] * x[problem.columns]).sum() / 2 + problem.linear @ x


def solve(problem: Quadratic, graph: Graph, group: Array, full: bool) -> tuple[Array, Array, Array]:
    """A feasible point, a lower bound and the solver's steps. The order binds within groups."""

    def relax(*arrays: Array) -> host_sdp.Floats:
        *terms, upper, lower, joined = arrays
        return host_sdp.relax(Quadratic(*terms, upper[joined], lower[joined]), full)  # type: ignore[call-arg]

    like = jnp.zeros(2 * graph.size + 2, problem.linear.dtype)
    result = on_host(relax, like, *problem, group[problem.upper] == group[problem.lower])
    mean, square = result[2:].reshape(2, -1)
    # Each is optimal in one of the paper's tight cases: convex, c <= 0, and diagonal <= 0.
    starts = jnp.stack([mean, jnp.sqrt(jnp.maximum(square, 0)), (mean > 0.4999).astype(mean.dtype)])
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    starts = varying_like(starts, value_at(problem, mean))
    model = jax.value_and_grad(lambda x: value_at(problem, x))
    project = functools.partial(unit_box.project, graph, group=group)
    points = jax.vmap(lambda x: unit_box.descend(model, project, project(x), 200))(starts)
    return points[jnp.argmin(jax.vmap(model)(points)[0])], result[0], result[1]
