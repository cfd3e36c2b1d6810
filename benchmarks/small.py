"""What the largest quickly compiled fits save at their first call, and lose at each later one."""

import functools
from collections.abc import Callable
from unittest import mock

import numpy as np

import isojax
from benchmarks import timing
from benchmarks.warm import noisy
from isojax import losses, orders
from isojax._src.numerics.compilation import Program
from isojax._src.regression.concrete import SMALL_SEARCH

_GRAPHS = {"chain": "chain", "tree": "forest", "plane": "dag"}


def _order(kind: str) -> tuple[orders.Order, np.ndarray]:
    """An order of this kind, and a trend that respects it."""
    n, rng = SMALL_SEARCH[_GRAPHS[kind]], np.random.default_rng(0)
    trend = np.linspace(0, 1, n)
    if kind == "chain":
        return orders.chain(n), trend
    if kind == "tree":
        edges = np.c_[1:n, rng.integers(0, np.arange(1, n))]
        return orders.from_edges(n, edges), trend
    points = rng.random((n, 2))
    return orders.from_points(points), points.mean(axis=1)


def _both_ways(kind: str) -> str:
    order, trend = _order(kind)
    y = noisy(trend, 0.3)

    def fit(is_quick: bool) -> isojax.Solution:
        with mock.patch.object(Program, "starts_quickly", lambda *_: is_quick):
            return isojax.isotonic_regression(y, order, loss=losses.cauchy(0.05))

    ways = functools.partial(fit, True), functools.partial(fit, False)
    (first, quick), (second, optimized) = map(timing.once, ways)
    if not np.isclose(quick.value, optimized.value, rtol=1e-6, atol=0):
        raise AssertionError("The answers differ.")
    calls = f"first call {timing.shown(first)}; optimizing then takes {timing.shown(second)}"
    return f"{timing.ratio(*timing.warm(*ways))}; {calls}"


ROWS: dict[str, Callable[[], str]] = {
    f"small_{kind}": functools.partial(_both_ways, kind) for kind in _GRAPHS
}
