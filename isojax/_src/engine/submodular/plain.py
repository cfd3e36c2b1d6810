"""The paper's two solvers, each wrapped with a certificate.

They run on one variable for each node of the order, so that tied entries share a row.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from isojax._src.core.orders.order import collect
from isojax._src.engine.submodular.certificate import (
    Certificate,
    PaperStep,
    by_entry,
    certify_step,
    on_nodes,
    start_certificate,
)
from isojax._src.paper import frank_wolfe, subgradient
from isojax._src.paper.discretize import Oracle
from isojax._src.paper.frank_wolfe import FrankWolfeState
from isojax._src.paper.subgradient import SubgradientState


class CertifiedState(NamedTuple):
    """The state of one of the paper's solvers, and what the certificate needs beside it.

    Attributes:
      certificate: The best point and bound so far.
      mean_subgradient: The mean that gives the bound, with one row for each entry.
      at_zero: The oracle's value at the lowest levels.
      inner: The solver's own state.
    """

    certificate: Certificate
    mean_subgradient: Array
    at_zero: Array
    inner: FrankWolfeState | SubgradientState

    @property
    def survival(self) -> Array:
        return self.inner.survival


def _start(oracle: Oracle, inner: FrankWolfeState | SubgradientState) -> CertifiedState:
    certificate = start_certificate(oracle)
    no_mean = by_entry(oracle, jnp.zeros_like(inner.survival))
    return CertifiedState(certificate, no_mean, oracle.value(certificate.levels), inner)


def _after(
    oracle: Oracle, old: CertifiedState, inner: FrankWolfeState | SubgradientState, step: PaperStep
) -> CertifiedState:
    certificate = certify_step(oracle, old.certificate, old.at_zero, step)
    return CertifiedState(certificate, by_entry(oracle, step.average), old.at_zero, inner)


def frank_wolfe_init(oracle: Oracle) -> CertifiedState:
    return _start(oracle, frank_wolfe.init(on_nodes(oracle)))


def frank_wolfe_step(oracle: Oracle, state: CertifiedState) -> CertifiedState:
    """The dual point is a mean of subgradients already, and so gives the bound."""
    assert isinstance(state.inner, FrankWolfeState)
    inner, found = frank_wolfe.step(on_nodes(oracle), state.inner)
    step = PaperStep(state.survival, found, inner.mean_subgradient, inner.levels)
    return _after(oracle, state, inner, step)


def subgradient_init(oracle: Oracle, rule: optax.GradientTransformation) -> CertifiedState:
    return _start(oracle, subgradient.init(on_nodes(oracle), rule))


def subgradient_step(
    oracle: Oracle, rule: optax.GradientTransformation, plain: bool, state: CertifiedState
) -> CertifiedState:
    """Unless it is `plain`, the levels that give the bound are tried as a point too."""
    assert isinstance(state.inner, SubgradientState)
    inner, found = subgradient.step(on_nodes(oracle), rule, state.inner)
    # Later subgradients count for more, as they come from nearer the optimum.
    number = (state.certificate.num_steps + 1).astype(inner.survival.dtype)
    average = collect(oracle.order, state.mean_subgradient)
    average += 3 / (number + 2) * (found.subgradient - average)
    step = PaperStep(state.survival, found, average, inner.levels if plain else None)
    return _after(oracle, state, inner, step)
