"""Warm times of fits with total variation and no order."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import isojax
from benchmarks import peers, timing, warm
from isojax import losses, orders, penalties

_SCALE = 0.05


def _pieces(*shape: int) -> np.ndarray:
    """Constant pieces of about 100 entries each, with noise and 30% uniform outliers."""
    width = round(100 ** (1 / len(shape)))
    heights = np.random.default_rng(0).uniform(0.1, 0.9, [-(-side // width) for side in shape])
    return warm.noisy(heights[np.ix_(*(np.arange(side) // width for side in shape))], 0.3)


def _denoise(y: np.ndarray, weight: float, **options: Any) -> Callable[[], isojax.Solution]:
    options |= {"penalty": penalties.absolute(weight), "ordered": False}
    return functools.partial(isojax.isotonic_regression, y, orders.grid(y.shape), **options)


def _against_cut(y: np.ndarray, weight: float) -> str:
    edges = orders.edges(orders.grid(y.shape))
    return timing.compare(
        _denoise(y, weight, loss=losses.cauchy(_SCALE), bounds=(0, 1), num_levels=32),
        functools.partial(peers.boykov_kolmogorov, y.ravel(), edges, _SCALE, 32, weight),
        lambda fit, value: np.isclose(fit.value, value, rtol=1e-10),
    )


def variation_grid() -> str:
    return _against_cut(_pieces(1000), 0.02)


def variation_image() -> str:
    return _against_cut(_pieces(128, 128), 0.006)


def variation_certified() -> str:
    y, loss = _pieces(100_000), losses.cauchy(_SCALE)
    rising = warm.noisy(np.linspace(0.1, 0.9, len(y)), 0.3)
    result = timing.compare(
        _denoise(y, 0.02, loss=loss),
        functools.partial(isojax.isotonic_regression, rising, loss=loss),
        lambda a, b: a.converged & b.converged,
    )
    return f"{result}; {timing.peak_memory()}"


def variation_squared() -> str:
    y = _pieces(100_000)
    return timing.compare(
        _denoise(y, 0.5),
        functools.partial(peers.total_variation, y, 0.5),
        lambda fit, x: np.allclose(fit.x, x, atol=1e-3),
    )


ROWS = {
    row.__name__: row
    for row in (variation_grid, variation_image, variation_certified, variation_squared)
}
