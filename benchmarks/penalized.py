"""Warm times of fits with total variation and no order."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import isojax
from benchmarks import peers, timing, warm
from isojax import losses, orders, penalties

_SCALE = 0.05


def pieces(*shape: int) -> np.ndarray:
    """Constant pieces of about 100 entries each, with noise and 30% uniform outliers."""
    width = round(100 ** (1 / len(shape)))
    heights = np.random.default_rng(0).uniform(0.1, 0.9, [-(-side // width) for side in shape])
    return warm.noisy(heights[np.ix_(*(np.arange(side) // width for side in shape))], 0.3)


def denoise(y: Any, weight: float, **options: Any) -> Callable[[], isojax.Solution]:
    options |= {"penalty": penalties.absolute(weight), "ordered": False}
    return functools.partial(isojax.isotonic_regression, y, orders.grid(y.shape), **options)


def _on_grid(y: np.ndarray, weight: float, peer: Callable[..., float], links: np.ndarray) -> str:
    return timing.compare(
        denoise(y, weight, loss=losses.cauchy(_SCALE), bounds=(0, 1), num_levels=32),
        functools.partial(peer, y.ravel(), links, _SCALE, 32, weight),
        lambda fit, value: np.isclose(fit.value, value, rtol=1e-10),
    )


def variation_grid() -> str:
    return _on_grid(pieces(1000), 0.02, peers.dynamic_program, np.arange(-1, 999))


def variation_certified() -> str:
    y, loss = pieces(100_000), losses.cauchy(_SCALE)
    rising = warm.noisy(np.linspace(0.1, 0.9, len(y)), 0.3)
    result = timing.compare(
        denoise(y, 0.02, loss=loss),
        functools.partial(isojax.isotonic_regression, rising, loss=loss),
        lambda a, b: a.converged & b.converged,
    )
    return f"{result}; {timing.peak_memory()}"


def _against_condat(n: int) -> str:
    y = pieces(n)
    return timing.compare(
        denoise(jnp.asarray(y), 0.5),
        functools.partial(peers.total_variation, y, 0.5),
        lambda fit, x: fit.converged and np.allclose(fit.x, x, rtol=1e-10),
    )


def variation_squared() -> str:
    return _against_condat(10**5)


ROWS = {row.__name__: row for row in (variation_grid, variation_certified, variation_squared)}
