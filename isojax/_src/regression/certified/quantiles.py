"""Quantiles of the targets. They only guide a search, so those of a sample will do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import as_int, fold, indices, put, scan
from isojax._src.numerics.xla_hints import fused
from isojax._src.regression.problem import Problem

_SAMPLE_SIZE = 512


class _Sample(NamedTuple):
    """The values taken, followed by infinities; and the entries to skip before the next."""

    values: Array
    size: Array
    wait: Array


@fused
def _sample(y: Array, weights: Array) -> _Sample:
    """Evenly spaced entries. Those of no weight do not count, so that padding changes nothing."""
    present = as_int(weights > 0)
    stride = (fold(jnp.add, present) - 1) // _SAMPLE_SIZE + 1

    def visit(sample: _Sample, entry: tuple[Array, Array]) -> tuple[_Sample, None]:
        value, counts = entry
        takes = counts > sample.wait
        values = put(sample.values, sample.size, jnp.where(takes, value, jnp.inf))
        wait = jnp.where(takes, stride, sample.wait) - counts
        return _Sample(values, sample.size + as_int(takes), wait), None

    empty = _Sample(jnp.full(_SAMPLE_SIZE + 1, jnp.inf, y.dtype), jnp.int32(0), jnp.int32(0))
    return scan(visit, empty, (y, present))[0]


def quantiles(problem: Problem, parts: int) -> Array:
    """The values within the bounds that cut a sample of `y` into equal parts."""
    sample = _sample(problem.y, problem.weights)
    cuts = jnp.sort(sample.values)[indices(parts)[1:] * sample.size // parts]
    return jnp.clip(cuts, problem.low, problem.high)
