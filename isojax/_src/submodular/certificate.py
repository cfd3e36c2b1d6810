"""What a submodular solver has found and proved, and the pass that every step makes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import choose
from isojax._src.numerics.loops import running
from isojax._src.orders.order import graph_of, spread
from isojax._src.submodular import greedy_pass
from isojax._src.submodular.greedy_pass import Pass
from isojax._src.submodular.oracles import Oracle


class Certificate(NamedTuple):
    """The best levels so far, and how far from optimal they can be.

    Attributes:
      levels: The best levels, in the order's shape.
      value: The oracle's value there; infinite before the first step, and NaN if a value was not
        finite.
      lower_bound: A bound on the oracle's minimum if it is submodular; `-inf` once it is refuted.
      rounding: The allowance for rounding that was taken off the bound.
      refuted: Whether a value has shown that the oracle is not submodular.
      num_steps: The steps taken.
    """

    levels: Array
    value: Array
    lower_bound: Array
    rounding: Array
    refuted: Array
    num_steps: Array


def oracle_pass(oracle: Oracle, survival: Array) -> Pass:
    return greedy_pass.greedy(lambda levels: oracle.value(spread(oracle.order, levels)), survival)


def finite_subgradient(path: Pass) -> Array:
    """The pass's subgradient, made harmless for the projections if a value was not finite."""
    return jnp.where(jnp.isfinite(path.subgradient).all(), path.subgradient, 0)


def blank_certificate(oracle: Oracle) -> Certificate:
    levels = jnp.zeros(oracle.order.shape, jnp.int32)
    zero = jnp.zeros((), jax.eval_shape(oracle.value, levels).dtype)
    return Certificate(levels, zero + jnp.inf, zero - jnp.inf, zero, jnp.array(False), jnp.int32(0))


def along(path: Pass, matrix: Array) -> Array:
    """The sum of a matrix over the entries that the path has raised, after each step."""
    return running(jnp.add, jnp.zeros(matrix.size, matrix.dtype).at[path.position].set(matrix))


def rounding_along(values: Array) -> Array:
    """The rounding of a sum of the differences between these successive values of a function."""
    return 2 * jnp.finfo(values.dtype).eps * (len(values) + 15) ** 0.5 * jnp.abs(values).max()


def audit(path: Pass, average: Array) -> tuple[Array, Array]:
    """The rounding of a bound from this average, and the most by which the path passes under it."""
    excess = (path.values[0] + along(path, average) - path.values[1:]).max()
    return rounding_along(path.values), excess


def certify(
    oracle: Oracle, old: Certificate, path: Pass, average: Array, candidate: Array | None = None
) -> Certificate:
    """Takes in a greedy pass, and the bound from an `average` of greedy subgradients.

    The average's sums along each row are a separable minorant of the oracle, so their least
    total over ordered levels is a lower bound. Those levels are tried too, unless a `candidate`
    is given.
    """
    minorant = jnp.pad(running(jnp.add, average.T).T, ((0, 0), (1, 0)))
    levels = choose.in_table(graph_of(oracle.order), minorant)
    bound = path.values[0] + jnp.take_along_axis(minorant, levels[:, None], axis=1).sum()

    levels = levels if candidate is None else candidate
    candidates = old.levels, spread(oracle.order, path.best_levels), spread(oracle.order, levels)
    values = jnp.stack([old.value, path.values.min(), oracle.value(candidates[2])])
    defined = jnp.isfinite(path.values).all() & jnp.isfinite(values[2]) & ~jnp.isnan(old.value)
    value = jnp.where(defined, values.min(), jnp.nan)

    noise, excess = audit(path, average)
    rounding = jnp.maximum(old.rounding, noise)
    excess = jnp.maximum(excess, jnp.maximum(bound, old.lower_bound) - value)
    refuted = old.refuted | (excess > 16 * rounding)
    bound = jnp.minimum(jnp.maximum(bound - rounding, old.lower_bound), value - rounding)
    return Certificate(
        levels=jnp.stack(candidates)[jnp.argmin(values)],
        value=value,
        lower_bound=jnp.where(refuted | ~defined, -jnp.inf, bound),
        rounding=rounding,
        refuted=refuted,
        num_steps=old.num_steps + 1,
    )
