"""Our Frank-Wolfe, on the same dual problem as `paper/frank_wolfe.py`.

That problem is to minimize ‖P(-w)‖² / 2 over averages w of greedy subgradients, where P projects
onto the cone S ∩ T. The paper moves w towards each new subgradient by a set step. Ours keeps some
of the subgradients, which are called atoms, and finds their best weights again in each step.

Only the signs of the primal point decide the minimizer. So the corrective steps clip it to a small
radius, which keeps its signs. The dual's squares then become Huber's function, and the few atoms
that are kept need fit only the entries whose sign is in doubt.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.numerics.transforms import full_precision
from isojax._src.core.orders.order import graph_of, structure_of
from isojax._src.engine.submodular.certificate import (
    Certificate,
    by_entry,
    certify,
    if_finite,
    on_nodes,
    start_certificate,
)
from isojax._src.paper.cone import onto_cone
from isojax._src.paper.discretize import Oracle
from isojax._src.paper.extension import greedy_path

# More atoms than this save few steps, and the corrective step grows with their square.
_MAX_ATOMS = 64
# A large problem keeps fewer atoms, so that they have at most this many entries, or 64 MB.
_ATOM_ENTRIES = 2**23
# The most trials in a line search. Each costs a projection, and cuts the move to no less than a
# twentieth.
_MAX_TRIALS = 6
# The radius is this many times the gap over the number of variables. It shrinks with the gap, so
# that the atoms are always spent on the signs that are still in doubt.
_RADIUS = 4
_Projection = Callable[[Array], tuple[Array, Array]]


class Dual(NamedTuple):
    """The atoms and their weights; and the primal point, with the labels of its blocks.

    The primal point is the paper's ρ without the limits 0 and 1. It has the units of the function.
    """

    atoms: Array
    weights: Array
    primal: Array
    labels: Array

    @property
    def average(self) -> Array:
        return jnp.tensordot(self.weights, self.atoms, 1, precision="highest")


class CorrectiveState(NamedTuple):
    certificate: Certificate
    dual: Dual
    mean_subgradient: Array


class _Cycle(NamedTuple):
    weights: Array
    active: Array
    is_blocked: Array


class _LineSearch(NamedTuple):
    state: Dual
    length: Array
    number: Array


def start(like: Array) -> Dual:
    """The dual before any subgradient, with a buffer for atoms of the shape of `like`."""
    zeros = jnp.zeros_like(like)
    count = min(_MAX_ATOMS, max(_ATOM_ENTRIES // like.size, 4))
    atoms, weights = jnp.zeros((count, *zeros.shape), zeros.dtype), jnp.zeros(count, zeros.dtype)
    return Dual(atoms, weights, zeros, zeros.astype(jnp.int32))


def init(oracle: Oracle) -> CorrectiveState:
    certificate = start_certificate(oracle)
    shape = structure_of(oracle.order).size, oracle.num_levels - 1
    like = jnp.zeros(shape, certificate.value.dtype)
    return CorrectiveState(certificate, start(like), by_entry(oracle, like))


def _admit(atoms: Array, weights: Array, atom: Array) -> tuple[Array, Array, Array]:
    """Frees an index for a new atom by merging the two lightest, which keeps the average."""
    index, keeper = jnp.argsort(weights)[:2]
    total = weights[index] + weights[keeper]
    share = weights[index] / jnp.where(total > 0, total, 1)
    atoms = atoms.at[keeper].add(share * (atoms[index] - atoms[keeper])).at[index].set(atom)
    return atoms, weights.at[keeper].set(total).at[index].set(0), index


def _least_norm(gram: Array, slopes: Array, weights: Array, active: Array) -> Array:
    """Wolfe's minor cycle: the best weights on the `active` face of the simplex.

    They minimize `slopes @ d + d @ gram @ d / 2`, where d is their change from `weights`. An atom
    whose weight reaches zero leaves the face.
    """
    info, diagonal = jnp.finfo(gram.dtype), jnp.diagonal(gram)
    ridge = 64 * info.eps * diagonal + info.eps * info.eps * diagonal.max() + info.tiny

    def cycle(state: _Cycle) -> _Cycle:
        current, active, _ = state
        mask = active.astype(gram.dtype)
        face = jnp.outer(mask, mask)
        system = jnp.where(face > 0, gram, 0) + jnp.diag(jnp.where(active, ridge, 1))
        # The atoms are centred, so the Gram matrix is singular along the weights themselves. A
        # multiple of the matrix of ones makes it regular, and changes nothing, as the weights keep
        # their sum of 1.
        system += face * jnp.where(active, diagonal, jnp.inf).min()
        right = jnp.stack([slopes + gram @ (current - weights), jnp.ones_like(slopes)], axis=1)
        factor = jax.scipy.linalg.cho_factor(system)
        newton, normal = jax.scipy.linalg.cho_solve(factor, right * mask[:, None]).T
        move = jnp.nan_to_num(normal * (newton.sum() / normal.sum()) - newton, posinf=0, neginf=0)
        limits = jnp.where(active & (move < 0), current / -move, jnp.inf)
        blocked = limits.min() < 1
        active &= ~blocked | (limits > limits.min())
        moved = jnp.maximum(current + jnp.minimum(limits.min(), 1) * move, 0)
        return _Cycle(jnp.where(active, moved, 0), active, blocked)

    start = _Cycle(weights, active, jnp.array(True))
    best = while_loop(lambda state: state.is_blocked, cycle, start).weights
    return best / best.sum()


def _correct(state: Dual, index: Array, metric: Array, radius: Array | float) -> Array:
    """The best weights of the atoms, if the blocks of the projection stay as they are.

    The projection is then an average over each block, so the dual is a quadratic in the weights.
    """
    atoms, labels = state.atoms.reshape(len(state.atoms), -1), state.labels.ravel()
    unit = floats.inverse_unit(jnp.abs(atoms[index]).max())
    centred = (atoms - (state.weights @ atoms)[None]) * unit
    block_weights = jax.ops.segment_sum(metric.ravel(), labels, len(labels))
    # Beyond the radius the dual is straight. A little curvature there keeps the move short.
    clipped = jnp.clip(state.primal, -radius, radius).ravel()
    magnitude = jnp.abs(state.primal).ravel()
    softness = jnp.where(magnitude > radius, radius / magnitude, 1)
    pooled = jax.ops.segment_sum(centred.T * softness[:, None], labels, len(labels))
    pooled *= jax.lax.rsqrt(jnp.where(block_weights > 0, block_weights, 1))[:, None]
    slopes, active = -centred @ (clipped * unit), (state.weights > 0).at[index].set(True)
    return _least_norm(pooled.T @ pooled, slopes, state.weights, active)


def _search(
    state: Dual, goal: Array, project: _Projection, metric: Array, radius: Array | float
) -> Dual:
    """A line search from the present weights towards `goal`, with one projection for each trial."""
    start, end = jnp.tensordot(jnp.stack([state.weights, goal]), state.atoms, 1)
    unit = floats.inverse_unit(jnp.abs(start).max())

    def slope(primal: Array) -> Array:
        return -jnp.vdot(jnp.clip(primal, -radius, radius) * unit, (end - start) * unit)

    def rise(primal: Array) -> Array:
        """Twice the change in the dual, taken entry by entry so that little cancels."""
        new, old = jnp.abs(primal) * unit, jnp.abs(state.primal) * unit
        a, b = jnp.minimum(new, radius * unit), jnp.minimum(old, radius * unit)
        return jnp.vdot(metric, (a - b) * (a + b) + 2 * (a * (new - a) - b * (old - b)))

    def attempt(trial: _LineSearch) -> _LineSearch:
        _, length, count = trial
        primal, labels = project(-(start + length * (end - start)) / metric)
        weights = (1 - length) * state.weights + length * goal
        # The next length is where the slope, taken as linear, would vanish.
        shrink = slope(state.primal) / (slope(state.primal) - slope(primal))
        moved = state._replace(weights=weights, primal=primal, labels=labels)
        return _LineSearch(moved, length * jnp.clip(jnp.nan_to_num(shrink), 0.05, 0.9), count + 1)

    def overshoots(trial: _LineSearch) -> Array:
        is_worse = (rise(trial.state.primal) > 0) & (slope(state.primal) < 0)
        return (trial.number == 0) | (is_worse & (trial.number < _MAX_TRIALS))

    untried = _LineSearch(state, jnp.ones((), start.dtype), jnp.int32(0))
    return while_loop(overshoots, attempt, untried).state


@full_precision()
def corrected(
    dual: Dual,
    subgradient: Array,
    project: _Projection,
    metric: Array,
    radius: Array | float = jnp.inf,
) -> Dual:
    """The dual after it has taken in a new subgradient.

    `project` is the projection in the norm that weighs each entry by `metric`. The primal point is
    sought only within `radius` of zero.
    """
    atoms, weights, index = _admit(dual.atoms, dual.weights, subgradient)
    weights = weights.at[index].set(jnp.where(weights.any(), 0, 1).astype(weights.dtype))
    dual = dual._replace(atoms=atoms, weights=weights)
    return _search(dual, _correct(dual, index, metric, radius), project, metric, radius)


def step(oracle: Oracle, state: CorrectiveState) -> CorrectiveState:
    proof, primal = state.certificate, state.dual.primal
    path = greedy_path(on_nodes(oracle).value, primal)
    project = functools.partial(onto_cone, graph_of(oracle.order))
    radius = _RADIUS * jnp.fmin(proof.value - proof.lower_bound, jnp.inf) / len(primal)
    dual = corrected(
        state.dual, if_finite(path.subgradient), project, jnp.ones_like(primal), radius
    )
    proof = certify(oracle, proof, path, dual.average)
    return CorrectiveState(proof, dual, by_entry(oracle, dual.average))
