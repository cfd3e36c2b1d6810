"""The projected subgradient method of the paper's sections 4.1 and 4.2.

It minimizes the extension over the matrices in the cone S ∩ T whose entries lie in [0, 1].
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from isojax._src.numerics import floats
from isojax._src.orders.order import collect, graph_of, structure_of
from isojax._src.projection.cone import onto_cone
from isojax._src.submodular.certificate import (
    Certificate,
    by_entry,
    certify,
    finite_subgradient,
    oracle_pass,
    start_certificate,
)
from isojax._src.submodular.oracles import Oracle


class State(NamedTuple):
    """The certificate, the iterate ρ, the mean subgradient, and the state of the step rule."""

    certificate: Certificate
    survival: Array
    mean_subgradient: Array
    rule: optax.OptState


def init(oracle: Oracle, rule: optax.GradientTransformation | None) -> State:
    certificate, count = start_certificate(oracle), oracle.num_levels
    uniform = jnp.arange(count - 1, 0, -1, dtype=certificate.value.dtype) / count
    survival = jnp.tile(uniform, (structure_of(oracle.order).size, 1))
    return State(
        certificate,
        survival,
        by_entry(oracle, 0 * survival),
        () if rule is None else rule.init(survival),
    )


def step(
    oracle: Oracle, rule: optax.GradientTransformation | None, plain: bool, state: State
) -> State:
    path = oracle_pass(oracle, state.survival)
    slopes, steps = (
        finite_subgradient(path),
        (state.certificate.num_steps + 1).astype(state.survival.dtype),
    )
    if rule is None:
        # A move of set length needs no knowledge of the function's scale.
        direction = slopes * floats.inverse_unit(jnp.abs(slopes).max())
        direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-9)
        move, rule_state = -direction * jnp.sqrt(slopes.size / steps), state.rule
    else:
        move, rule_state = rule.update(slopes, state.rule, state.survival)
    target = jnp.nan_to_num(state.survival + move).astype(slopes.dtype)
    survival = jnp.clip(onto_cone(graph_of(oracle.order), target)[0], 0, 1)
    # Later subgradients count for more, as they come from nearer the optimum.
    average = collect(oracle.order, state.mean_subgradient)
    average += 3 / (steps + 2) * (slopes - average)
    return State(
        certify(oracle, state.certificate, path, average, path.best_levels if plain else None),
        survival,
        by_entry(oracle, average),
        rule_state,
    )
