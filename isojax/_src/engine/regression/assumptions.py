"""Tests what the solvers must assume of a user's own loss or penalty.

The range of `y` stands in for a missing bound. It holds an optimum if clipping a point to it raises
no term of the objective, so a user's terms are tried beyond each end that was not given. And the
promises of `losses.custom` are tried near the targets, near the fit, and across the range.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.core.interface.notices import warn
from isojax._src.core.interface.solution import rounding
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import for_loop, indices, scan
from isojax._src.core.numerics.transforms import stage
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.regression.problem import Fit, Problem

# A user's terms are tried at these distances beyond each end of the range, in widths of the range.
_DISTANCES = 2.0 ** np.arange(-10, 6.1, 0.5)


class Doubts(NamedTuple):
    """Whether clipping was seen to raise an entry's loss at each end, or to raise the penalty."""

    below: Array
    above: Array
    penalty: Array

    @property
    def any(self) -> Array:
        return self.below | self.above | self.penalty


def _rises(free: Array, clipped: Array) -> Array:
    return clipped > free + rounding(free)


def doubts_of(given: Problem, count: int = 1) -> Doubts:
    """Tries the loss, and a custom penalty on the pairs of those values and `count` levels."""
    problem, no = given.with_finite_bounds(), jnp.array(False)
    ends = jnp.stack([problem.low, problem.high])
    width = jnp.where(ends[0] < ends[1], ends[1] - ends[0], jnp.maximum(jnp.abs(ends[0]), 1))
    steps = jnp.asarray(np.outer(_DISTANCES, [-1, 1]), ends.dtype)
    beyond = jnp.clip(ends[None] + steps * width, given.low, given.high)

    def losses_at(value: Array) -> Array:
        return given.entry_losses(given.clip(jnp.full(given.graph.size, value)))

    def probe(_: None, value: Array) -> tuple[None, Array]:
        return None, _rises(losses_at(value), losses_at(jnp.clip(value, *ends))).any()

    falls, rises = jnp.stack([no, no]), no
    if not given.loss.centered:
        falls = scan(probe, None, beyond.ravel())[1].reshape(beyond.shape).any(axis=0)
    if not given.penalty.is_convex:
        outside = beyond.ravel()[:, None]
        every = jnp.concatenate([beyond.ravel(), floats.linspace(ends[0], ends[1], count)])[None]
        for upper, lower in ((outside, every), (every, outside)):
            clipped = given.penalty.costs(jnp.clip(upper, *ends), jnp.clip(lower, *ends))
            is_allowed = (upper >= lower) | (not given.graph.binds)
            rises |= (_rises(given.penalty.costs(upper, lower), clipped) & is_allowed).any()
    return Doubts(falls[0], falls[1], rises)


# Each entry's loss is tried on this many triples of points around its target, as many around its
# fit, and as many across the range. Around a point, each triple is a quarter as wide as the last.
_TRIPLES = 12
# Multiples of the golden ratio, modulo 1, stagger the entries' triples evenly.
_GOLDEN = (5**0.5 - 1) / 2


class Refuted(NamedTuple):
    """Whether some values contradict each promise."""

    max_curvature: Array
    centered: Array
    convex: Array


def _triple(problem: Problem, x: Array, number: Array) -> Array:
    """Three rising points for each entry, in the problem's finite range or just beyond it."""
    span, kind, turn = problem.high - problem.low, number // _TRIPLES, number % _TRIPLES
    # The entries are staggered, so that together they try many more points.
    stagger = indices(len(problem.y)).astype(x.dtype) * _GOLDEN % 1
    turn = turn.astype(x.dtype)
    across = problem.low + span * (turn + stagger) / _TRIPLES
    centre = jnp.where(kind == 0, problem.y, jnp.where(kind == 1, problem.at(x), across))
    width = span * jnp.where(kind == 2, 1 / _TRIPLES, 4 ** -(turn + stagger))
    return jnp.stack([centre - width, centre, centre + width])


def _violations(problem: Problem, points: Array) -> Refuted:
    """Which promises the loss breaks on each triple, by more than its rounding."""
    assert isinstance(problem.loss, CustomLoss)
    loss = problem.loss.map_entries(lambda each: each[None])
    y, eps = jnp.broadcast_to(problem.y, points.shape), jnp.finfo(points.dtype).eps
    values = loss.value(points, y)
    if loss.is_enclosed:
        doubt = -jnp.subtract(*loss.enclosure(points, points, y)[0])
    else:
        doubt = eps**0.5 * jnp.abs(values)
        doubt += 64 * eps * jnp.abs(loss.value(y + (problem.high - problem.low), y))
    doubt = (doubt + 16 * eps * jnp.abs(values)).sum(axis=0)
    (a, c, b), (left, middle, right), no = points, values, jnp.zeros(len(problem.y), bool)
    bent = falls = crosses = no
    if loss.max_curvature is not None:
        chord = left + (right - left) * ((c - a) / (b - a))
        bent = middle < chord - loss.max_curvature * (c - a) * (b - c) / 2 * (1 + 16 * eps) - doubt
    if loss.centered:
        away = jnp.where(points[:-1] >= y[1:], 1, jnp.where(points[1:] <= y[1:], -1, 0 * y[1:]))
        falls = (away * jnp.diff(values, axis=0) < -doubt[None]).any(axis=0)
    if loss.convex:
        rise = loss.derivative(c[None], y[:1]) * (points - c[None])
        crosses = (values < (middle - doubt)[None] + rise - eps**0.5 * jnp.abs(rise)).any(axis=0)
    return Refuted(bent, falls, crosses)


@stage()
def _test_promises(problem: Problem, fit: Fit) -> tuple[Fit, Refuted]:
    # The range in which the fit was sought. Only `centered` speaks of the loss beyond it.
    is_centered = problem.loss.centered
    searched = problem.with_search_bounds() if is_centered else problem.with_finite_bounds()
    low, high = jnp.minimum(searched.low, fit.x.min()), jnp.maximum(searched.high, fit.x.max())
    probed = problem._replace(low=low, high=jnp.where(low < high, high, low + jnp.abs(low) + 1))

    def probe(number: Array, so_far: Refuted) -> Refuted:
        points = jnp.clip(_triple(probed, fit.x, number), problem.low, problem.high)
        found, matters = _violations(probed, points), problem.weights > 0
        is_inside = matters & (points[0] >= low) & (points[2] <= high)
        counts = Refuted(is_inside, matters, is_inside)
        return Refuted(*(s | (f & c).any() for s, f, c in zip(so_far, found, counts, strict=True)))

    refuted = for_loop(0, 3 * _TRIPLES, probe, Refuted(*[jnp.array(False)] * 3))
    is_false = functools.reduce(jnp.logical_or, refuted)
    return fit._replace(bound=jnp.where(is_false, -jnp.inf, fit.bound)), refuted


def with_promises_tested(problem: Problem, fit: Fit) -> tuple[Fit, Refuted | None]:
    """The fit, with no bound if a promise is refuted; and which are, or None if there are none."""
    loss = problem.loss
    if isinstance(loss, CustomLoss) and (loss.rests_on_promise or loss.centered):
        return _test_promises(problem, fit)
    return fit, None


def without_promises(loss: Loss, refuted: Refuted) -> CustomLoss:
    """The loss without the promises that a concrete fit has refuted, of each of which it warns."""
    assert isinstance(loss, CustomLoss)
    broken = [name for name, is_false in refuted._asdict().items() if is_false]
    for name in broken:
        warn(
            f"The values of the loss refute its promise {name}={getattr(loss, name)}, so the fit "
            "does not rest on that promise. Correct or drop it in losses.custom.",
            RuntimeWarning,
        )
    return dataclasses.replace(
        loss,
        max_curvature=None if refuted.max_curvature else loss.max_curvature,
        centered=loss.centered and not refuted.centered,
        convex=loss.convex and not refuted.convex,
    )
