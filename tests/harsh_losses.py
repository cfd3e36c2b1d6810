"""Randomly composed losses, whose enclosures and certificates are checked against their values.

A loss is a random tree of operations. Its numbers are traced, so each tree is compiled once and
then tried with many of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

from isojax import isotonic_regression
from isojax._src.engine.intervals.arithmetic import Interval
from isojax._src.engine.intervals.interpreter import enclose

SIZE, NUMBERS = 8, 4


@jax.custom_jvp
def with_false_slope(u):
    return u * u


with_false_slope.defjvp(lambda primals, tangents: (with_false_slope(*primals), -tangents[0]))

UNARY = {
    "square": lambda u, c: u**2,
    "times_itself": lambda u, c: c * u * u,
    "cube": lambda u, c: u**3,
    "abs": lambda u, c: jnp.abs(u),
    "cauchy": lambda u, c: jnp.log1p(u * u),
    "welsch": lambda u, c: -jnp.expm1(-u * u),
    "exp": lambda u, c: jnp.exp(c * u),
    "log": lambda u, c: jnp.log(jnp.abs(u) + c) + jnp.log2(u * u + c),
    "root": lambda u, c: jnp.sqrt(jnp.abs(u)),
    "rsqrt": lambda u, c: lax.rsqrt(u * u + c),
    "power": lambda u, c: (1 + u * u) ** (c - 1),
    "exponential": lambda u, c: c**u,
    "pole": lambda u, c: 1 / (u - c) ** 2,
    "odd_pole": lambda u, c: jnp.tanh(c / u),
    "tanh": lambda u, c: jnp.tanh(u),
    "sigmoid": lambda u, c: jax.nn.sigmoid(u),
    "softplus": lambda u, c: jax.nn.softplus(u),
    "erf": lambda u, c: special.erf(u) + c * special.erfc(u),
    "atan": lambda u, c: jnp.arctan(u) - jnp.arcsinh(c * u),
    "cosh": lambda u, c: jnp.cosh(jnp.clip(u, -9, 9)) - c * jnp.sinh(jnp.tanh(u)),
    "wave": lambda u, c: jnp.sin(u) + c * jnp.cos(u),
    "censored": lambda u, c: -stats.norm.logsf(u),
    "cdf": lambda u, c: stats.norm.cdf(u),
    "capped": lambda u, c: jnp.minimum(u, c),
    "huber": lambda u, c: jnp.where(jnp.abs(u) <= c, u * u / 2, c * (jnp.abs(u) - c / 2)),
    "masked": lambda u, c: (u > 0).astype(u.dtype) * u + jnp.sign(u) * c * u,
    "jump": lambda u, c: jnp.where(u > c, u - c - 1, u * u),
    "floor": lambda u, c: jnp.floor(c * u) - u,
    "barrier": lambda u, c: jnp.where((u > c) & (u < 2 * c), jnp.inf, jnp.abs(u)),
    "nan_to_number": lambda u, c: jnp.where(jnp.log(u) < c, u, -c),
    "stop_gradient": lambda u, c: u * lax.stop_gradient(u),
    "false_slope": lambda u, c: with_false_slope(u),
}
BINARY = {
    "add": lambda u, v, c: u + c * v,
    "subtract": lambda u, v, c: u - c * v,
    "multiply": lambda u, v, c: u * v,
    "divide": lambda u, v, c: u / (c + v * v),
    "minimum": lambda u, v, c: jnp.minimum(u, v + c),
    "maximum": lambda u, v, c: jnp.maximum(u, v - c),
    "mixture": lambda u, v, c: -jnp.logaddexp(-u, -v - c),
    "logsumexp": lambda u, v, c: -special.logsumexp(jnp.stack([-u, -v - c]), axis=0),
    "choice": lambda u, v, c: jnp.where(u < v, c * u, v),
}


def random_tree(rng, depth=3):
    number = int(rng.integers(NUMBERS))
    if depth == 0:
        return str(rng.choice(["residual", "residual", "shifted"])), number
    if rng.random() < 0.3:
        parts = random_tree(rng, depth - 1), random_tree(rng, int(rng.integers(depth)))
        return str(rng.choice(list(BINARY))), number, *parts
    return str(rng.choice(list(UNARY))), number, random_tree(rng, depth - 1)


def evaluate(tree, numbers, x, y):
    name, number, *parts = tree
    if not parts:
        return (x - y) / numbers[number] - int(name == "shifted")
    operands = [evaluate(part, numbers, x, y) for part in parts]
    return (UNARY | BINARY)[name](*operands, numbers[number])


@functools.cache
def _function(tree):
    return functools.partial(evaluate, tree)


def as_loss(tree, numbers):
    return jax.tree_util.Partial(_function(tree), numbers)


class Setting(NamedTuple):
    tree: tuple
    dtype: str
    bounded: bool = True
    batch = 20

    def __str__(self):
        return f"composed-{self.dtype}-{'bounded' if self.bounded else 'free'}"


@functools.partial(jax.jit, static_argnums=0)
def values_of(tree, numbers, x, y):
    return evaluate(tree, numbers, x, y)


def check_enclosures(tree, dtype, seed, count=2000):
    """Values and chords in float64 must lie in the enclosures. Gives the share that are finite."""
    rng = np.random.default_rng(seed)
    numbers = (10 ** rng.uniform(-1, 0.3, NUMBERS)).astype(dtype)
    y, low = (rng.normal(size=(2, count)) * 10 ** rng.uniform(-1, 1, count)).astype(dtype)
    high = (low + 10 ** rng.uniform(-4, 1, count)).astype(dtype)
    value, slope, _ = enclose(as_loss(tree, numbers), Interval(low, high), (y,)).enclosure
    x = np.linspace(np.float64(low), np.float64(high), 9)
    seen = np.asarray(
        values_of(tree, np.float64(numbers), x, np.broadcast_to(np.float64(y), x.shape))
    )
    value, slope = (np.asarray(part, float) for part in (value, slope))
    with np.errstate(all="ignore"):
        # What float32 underflows or overflows is not the same function any more.
        noise = np.where(np.isfinite(seen), 1e-13 * (abs(seen) + 1), 0)
        is_sane = (abs(seen) < 1e30).all(axis=0)
        is_out = (seen + noise < value[0]) | (seen - noise > value[1])
        rises, doubt = np.diff(seen, axis=0), (noise[1:] + noise[:-1]) * 1e3
        widths = np.diff(x, axis=0)
        is_steep = (rises + doubt < slope[0] * widths) | (rises - doubt > slope[1] * widths)
    for claim, fails in (("value", is_out), ("slope", is_steep)):
        for row in np.flatnonzero(fails.any(axis=0) & is_sane)[:1]:
            found = numbers, y[row], x[:, row], seen[:, row], value[:, row], slope[:, row]
            raise AssertionError(f"A {claim} escapes: {tree}, {dtype}, seed {seed}: {found}")
    return np.isfinite(slope).all(axis=0).mean()


@functools.partial(jax.jit, static_argnums=0)
def fit_all(setting, numbers, y, weights):
    def fit(numbers, y, weights):
        bounds = (-3, 3) if setting.bounded else None
        loss = as_loss(setting.tree, numbers)
        return isotonic_regression(y, loss=loss, weights=weights, bounds=bounds, max_cells=2**15)

    return jax.vmap(fit)(numbers, y, weights)


def dense_minimum(setting, numbers, y, weights, x):
    """The least objective in float64, on a fine grid and near the targets and the fit `x`."""
    steps = np.r_[0, np.geomspace(1e-9, 0.1, 40), -np.geomspace(1e-9, 0.1, 40)]
    grid = np.linspace(-3, 3, 4001) * (1 if setting.bounded else 5)
    levels = np.r_[grid, (np.r_[y, x][:, None] + steps).ravel()]
    levels = np.sort(levels.clip(-3, 3) if setting.bounded else levels)
    points = np.broadcast_arrays(np.float64(levels.astype(setting.dtype)), np.float64(y)[:, None])
    costs = np.asarray(values_of(setting.tree, np.float64(numbers), *points))
    best = np.zeros(len(levels))
    for row in np.where(np.isnan(costs), np.inf, costs) * np.float64(weights)[:, None]:
        best = np.minimum.accumulate(best + row)
    return best[-1]


def check_certificates(setting, seed, count):
    """No bound may exceed a feasible value. Gives the share of the fits that converged."""
    rng = np.random.default_rng(seed)
    numbers = (10 ** rng.uniform(-1, 0.3, (count, NUMBERS))).astype(setting.dtype)
    y = (rng.normal(size=(count, SIZE)) + np.linspace(-1, 1, SIZE)).astype(setting.dtype)
    weights = (10 ** rng.uniform(-1, 1, y.shape)).astype(setting.dtype)
    fits = jax.tree.map(np.asarray, fit_all(setting, numbers, y, weights))
    for row in np.flatnonzero(fits.lower_bound > -np.inf):
        problem, bound = (numbers[row], y[row], weights[row]), fits.lower_bound[row]
        with np.errstate(all="ignore"):
            least = dense_minimum(setting, *problem, fits.x[row])
        if bound > least + np.finfo(setting.dtype).tiny * 100:
            raise AssertionError(
                f"The bound {bound!r} is above the value {least!r}: {setting!r}, seed {seed}, "
                f"row {row}: {[part.tolist() for part in (*problem, fits.x[row])]}"
            )
    return fits.converged.mean()
