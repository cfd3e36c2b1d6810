"""Random compositions for `minimize` to read, checked against brute force.

A composition may be a sum of local terms or not, and submodular or not. Whatever `minimize` makes
of it, a bound must be true. One that is read as a sum must be solved exactly, unless a cut refutes
it.
"""

import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from isojax import minimize, orders, submodular
from isojax._src.core.numerics import closures
from isojax._src.engine.terms import host_structure

SIZE, NUM_LEVELS = 4, 4
ORDERS = {
    "unordered": orders.unordered(SIZE),
    "chain": orders.chain(SIZE, increasing=False),
    "tied": orders.from_points([2, 0, 1, 2]),
    "tree": orders.from_edges(SIZE, [(0, 2), (1, 2), (3, 0)]),
    "diamond": orders.from_edges(SIZE, [(0, 1), (0, 2), (1, 3), (2, 3)]),
}


class Setting(NamedTuple):
    order: str
    dtype: str
    batch = 4

    def __str__(self):
        return "-".join(["terms", *self])


SETTINGS = [Setting("unordered", "float64"), Setting("tied", "float32"), Setting("tree", "float64")]


def _vector(rng, depth):
    """A random function from `x` to a vector of its length."""
    if not depth:
        return lambda x: x
    u, v = _vector(rng, depth - 1), _vector(rng, rng.integers(depth))
    index, mask, shift = (
        rng.integers(0, SIZE, SIZE),
        rng.random(SIZE) < 0.5,
        int(rng.integers(1, 4)),
    )
    c = rng.normal(size=SIZE).round(1) * (rng.random(SIZE) < 0.8)
    matrix = rng.integers(-1, 2, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.4)

    def like(values, x):
        return np.asarray(values, x.dtype)

    choices = [
        lambda x: u(x)[::-1],
        lambda x: u(x)[index],
        lambda x: jnp.roll(u(x), shift),
        lambda x: u(x).reshape(2, 2).T.ravel(),
        lambda x: jnp.pad(jnp.diff(u(x)), (0, 1), constant_values=0.5),
        lambda x: jnp.concatenate([u(x)[:1], v(x)[1:]]),
        lambda x: u(x).at[shift].set(v(x)[0]),
        lambda x: u(x).at[index].add(v(x)),
        lambda x: jnp.take(u(x), index + shift, mode="fill", fill_value=2),
        lambda x: jnp.cumsum(u(x)),
        lambda x: jnp.sort(u(x)),
        lambda x: like(matrix, x) @ u(x),
        lambda x: u(x) @ like(matrix, x),
        lambda x: (jnp.abs(u(x)[:, None] - v(x)[None]) * like(matrix, x)).sum(axis=1),
        lambda x: jnp.stack([u(x), v(x)]).max(axis=0),
        lambda x: u(x) - u(x).mean(),
        lambda x: u(x) * like(c, x),
        lambda x: jnp.cos(3 * u(x) + like(c, x)),
        lambda x: (u(x) - v(x)[index]) ** 2,
        lambda x: jnp.abs(u(x) - jnp.roll(v(x), shift)),
        lambda x: u(x) + v(x),
        lambda x: -u(x) * v(x),
        lambda x: u(x) / (2 + v(x) ** 2),
        lambda x: jnp.where(mask, u(x), v(x)),
        lambda x: jnp.where(u(x) > 0.4142, v(x), 0.25),
        lambda x: (u(x) > 0.4142).astype(x.dtype),
        lambda x: jax.lax.stop_gradient(u(x)),
        lambda x: v(x)[(u(x) > 0.4142).astype(jnp.int32)],
        lambda x: jax.vmap(jnp.logaddexp)(u(x), v(x)),
        lambda x: jax.jit(u)(x),
        lambda x: jnp.full_like(x, u(x) @ v(x)),
    ]
    return choices[rng.integers(len(choices))]


def _feasible(order, dtype):
    levels = np.array([*itertools.product(range(NUM_LEVELS), repeat=SIZE)])
    ordered = jax.vmap(lambda z: submodular.order_penalty(z, order) == 0)(levels * 1.0)
    return (levels[np.asarray(ordered)] / (NUM_LEVELS - 1)).astype(dtype)


def check_certificates(setting, seed, count):
    """Gives the share of the compositions that were read as sums."""
    rng, order = np.random.default_rng(seed), ORDERS[setting.order]
    points, read = _feasible(order, setting.dtype), 0
    bounds, slack = np.array([0, 1], setting.dtype), 256 * np.finfo(setting.dtype).eps
    for number in range(count):
        parts = [_vector(rng, rng.integers(1, 4)) for _ in range(2)]

        def fun(x, parts=parts):
            return parts[0](x).sum() + parts[1](x).mean()

        traced = closures.trace(fun, points[0])
        if isinstance(structure := host_structure.structure(traced, order), str):
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = minimize(fun, order, bounds=tuple(bounds), num_levels=NUM_LEVELS)
        values = np.asarray(jax.jit(jax.vmap(fun))(points))
        least, where = values.min(), f"{setting}, seed {seed}, number {number}"
        allowed = slack * (1 + np.abs(values).max())
        assert np.isclose(points, np.asarray(fit.x)[None]).all(axis=1).any(), where
        assert fit.lower_bound <= least + allowed, where
        if any("not submodular" in str(warning.message) for warning in caught):
            assert not structure.graph.is_forest and fit.lower_bound == -np.inf, where
        else:
            assert fit.value <= least + allowed and fit.gap <= allowed, where
        read += 1
    return read / count
