"""`minimize` on sums of terms, each given as one function, beside solvers of that problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import isojax
from benchmarks import peers, penalized, timing
from isojax import losses, orders


def _agrees(fit: isojax.Solution, value: float) -> bool:
    return bool(fit.converged and np.isclose(fit.value, value, rtol=1e-10))


def terms_chain() -> str:
    """Sparse, smooth denoising, with a price of |x|^(1/8) on each value."""
    t, levels = np.linspace(-1, 1, 200), np.arange(-25, 26) / 25
    y = np.maximum(1 - 9 * t**2, 0) + 0.1 * np.random.default_rng(0).normal(size=len(t))

    def objective(x: jax.Array) -> jax.Array:
        return ((x - y) ** 2 + 0.05 * jnp.abs(x) ** 0.125).sum() + 2 * (jnp.diff(x) ** 2).sum()

    def peer() -> float:
        costs = (levels - y[:, None]) ** 2 + 0.05 * np.abs(levels) ** 0.125
        return peers.viterbi(costs, 2 * (levels[:, None] - levels) ** 2)

    ours = functools.partial(isojax.minimize, objective, orders.unordered(len(y)), levels=levels)
    return timing.compare(ours, peer, _agrees)


def terms_image() -> str:
    """Cauchy's loss with total variation."""
    y, scale, weight, count = penalized.pieces(64, 64), 0.05, 0.005, 16

    def objective(x: jax.Array) -> jax.Array:
        variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
        return losses.cauchy(scale)(x, y).sum() + weight * variation

    ours = functools.partial(
        isojax.minimize, objective, orders.unordered(y.shape), num_levels=count
    )
    edges = orders.edges(orders.grid(y.shape))
    cut = functools.partial(peers.boykov_kolmogorov, y.ravel(), edges, scale, count, weight)
    stated = penalized.denoise(
        y, weight, loss=losses.cauchy(scale), bounds=(0, 1), num_levels=count
    )
    beside_cut = timing.compare(ours, cut, _agrees)
    return f"{beside_cut}; beside isotonic_regression, {timing.ratio(*timing.warm(ours, stated))}"


ROWS = {row.__name__: row for row in (terms_chain, terms_image)}
