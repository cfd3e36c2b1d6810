"""Warm times, against other libraries and against ourselves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import isotonic_regression as scipy_fit

import isojax
from benchmarks import peers, timing
from experiments._support import data
from isojax import losses, orders

ROWS: dict[str, Callable[[], str]] = {}


def _row(function: Callable[[], str]) -> Callable[[], str]:
    ROWS[function.__name__] = function
    return function


def _paper(n: int, corruption: float = 0.5) -> jax.Array:
    return jnp.asarray(data.observations(n, corruption, 0.03, 0, 1)[0])


def _chain_fit(n: int, **options: Any) -> Callable[[], isojax.Solution]:
    options = {"loss": losses.cauchy(0.01), "bounds": (0, 1), **options}
    return functools.partial(
        isojax.isotonic_regression, _paper(n), orders.chain(n, False), **options
    )


def noisy(trend: np.ndarray, outliers: float) -> np.ndarray:
    rng = np.random.default_rng(1)
    clean = trend + 0.05 * rng.normal(size=trend.shape)
    return np.where(rng.random(trend.shape) < outliers, rng.random(trend.shape), clean)


def _against(
    peer: Callable[[], float],
    y: Any,
    order: orders.Order,
    scale: float,
    k: int,
    on_grid: bool = True,
) -> str:
    """Compares a Cauchy fit with a peer that gives the optimal value on `k` levels."""

    def check(fit: isojax.Solution, value: float) -> Any:
        # The grid's optimum exceeds the continuous one by at most n h² / 8.
        allowed = 1e-10 if on_grid else len(y) / 8 / (k - 1) ** 2
        return fit.converged and -1e-10 <= value - fit.value <= allowed

    options: dict[str, Any] = {
        "loss": losses.cauchy(scale),
        "bounds": (0, 1),
        "num_levels": k if on_grid else None,
    }
    return timing.compare(lambda: isojax.isotonic_regression(y, order, **options), peer, check)


def _in_plane(n: int, k: int) -> str:
    points = np.random.default_rng(0).random((n, 2))
    y, edges = noisy(points.mean(axis=1), 0.3), peers.planar_neighbours(points)
    cut = functools.partial(peers.boykov_kolmogorov, y, edges, 0.05, k)
    return _against(cut, y, orders.from_points(points), 0.05, k, on_grid=False)


def _scaling(n: int) -> str:
    result = timing.compare(
        _chain_fit(n),
        _chain_fit(n // 10),
        lambda a, b: a.converged & b.converged,
    )
    return f"{result}; {timing.peak_memory()}"


def _rising(*shape: int) -> np.ndarray:
    return noisy(np.broadcast_to(np.linspace(0, 1, shape[-1]), shape), 0)


@_row
def grid_chain() -> str:
    y = np.asarray(_paper(200))
    program = functools.partial(peers.dynamic_program, y[::-1], np.arange(-1, 199), 0.01, 1000)
    return _against(program, y, orders.chain(200, False), 0.01, 1000)


@_row
def grid_chain_cut() -> str:
    y = np.asarray(_paper(200))
    cut = functools.partial(peers.boykov_kolmogorov, y, np.c_[:199, 1:200], 0.01, 1000)
    return _against(cut, y, orders.chain(200, False), 0.01, 1000)


@_row
def project() -> str:
    y = _rising(10**6)
    return timing.compare(
        functools.partial(isojax.project, jnp.asarray(y)), lambda: scipy_fit(y).x, np.allclose
    )


@_row
def project_short() -> str:
    y = _rising(1000)
    return timing.compare(lambda: isojax.project(y), lambda: scipy_fit(y).x, np.allclose)


@_row
def project_lattice() -> str:
    at = np.arange(10_000).reshape(100, 100)
    y, order = noisy((at // 100 + at % 100) / 200, 0.3), orders.grid((100, 100))
    edges = np.r_[
        np.c_[at[1:].ravel(), at[:-1].ravel()], np.c_[at[:, 1:].ravel(), at[:, :-1].ravel()]
    ]
    peer = functools.partial(peers.quadratic_program, y.ravel(), edges)
    return timing.compare(
        lambda: isojax.project(y, order), peer, lambda a, b: np.allclose(a.ravel(), b, atol=1e-3)
    )


def _smoothed(x: jax.Array, y: jax.Array) -> jax.Array:
    return losses.cauchy(0.1)(x, y).mean() + 0.01 * (jnp.diff(x) ** 2).sum()


def _minimize(n: int, k: int) -> str:
    y, order = _paper(n, 0.25), orders.chain(n, False)
    solve = functools.partial(
        isojax.minimize, _smoothed, order, args=(y,), num_levels=k, method="frank_wolfe"
    )
    first, fit = timing.once(solve)
    exact = isojax.isotonic_regression(
        y,
        order,
        loss=losses.cauchy(0.1),
        weights=1 / n,
        smoothness=0.02,
        bounds=(0, 1),
        num_levels=k,
    )
    if not np.isclose(fit.value, exact.value, rtol=1e-12, atol=0):
        raise AssertionError("minimize missed the dynamic program's optimum.")

    warm = timing.shown(timing.warm(solve)[0])
    return f"{warm}, {fit.num_steps} steps; first call {timing.shown(first)}"


@_row
def minimize() -> str:
    return _minimize(25, 32)


@_row
def certified_chain() -> str:
    grid = _chain_fit(100_000, num_levels=1000)
    return timing.compare(
        _chain_fit(100_000),
        grid,
        lambda a, b: a.converged and 0 <= b.value - a.value <= 1e5 / 8 / 999**2,
    )


@_row
def certified_scaling() -> str:
    return _scaling(10**6)


@_row
def certified_plane() -> str:
    return _in_plane(2000, 1000)


@_row
def median() -> str:
    y, loss = np.asarray(_paper(100_000))[::-1].copy(), losses.absolute()
    return timing.compare(
        functools.partial(isojax.isotonic_regression, jnp.asarray(y), loss=loss),
        functools.partial(peers.median_by_heap, y),
        lambda fit, x: np.isclose(fit.value, loss(x, y).sum(), 1e-12),
    )


@_row
def curve_batch() -> str:
    from sklearn.isotonic import IsotonicRegression

    rng, queries = np.random.default_rng(0), np.linspace(0.1, 0.9, 100)
    x, rows = rng.random(1000), rng.integers(0, 1000, (1000, 1000))
    resamples = x[rows], noisy(x, 0)[rows]
    ours = jax.jit(jax.vmap(lambda x, y: isojax.fit_curve(x, y)(queries)))
    return timing.compare(
        functools.partial(ours, *map(jnp.asarray, resamples)),
        lambda: [
            IsotonicRegression().fit(*pair).predict(queries)
            for pair in zip(*resamples, strict=True)
        ],
        np.allclose,
    )


@_row
def predict() -> str:
    from sklearn.isotonic import IsotonicRegression

    x, queries = np.split(np.random.default_rng(0).random(1_010_000), [10_000])
    models = isojax.sklearn.IsotonicRegressor(), IsotonicRegression(out_of_bounds="clip")
    ours, peer = (functools.partial(model.fit(x, noisy(x, 0)).predict, queries) for model in models)
    return timing.compare(ours, peer, np.allclose)


def _continuous(n: int, tol: float) -> Callable[[], isojax.Solution]:
    options: dict[str, Any] = {
        "args": (_paper(n, 0.25),),
        "max_curvature": 1 / n + 0.04,
        "tol": tol,
        "method": "frank_wolfe",
    }
    return functools.partial(isojax.minimize, _smoothed, orders.chain(n, False), **options)


def _agrees(fit: isojax.Solution, tol: float) -> Any:
    n, loss = len(fit.x), losses.cauchy(0.1)
    exact = isojax.isotonic_regression(
        _paper(n, 0.25),
        orders.chain(n, False),
        loss=loss,
        weights=1 / n,
        smoothness=0.02,
        bounds=(0, 1),
    )
    return fit.converged and fit.lower_bound <= exact.value and fit.value <= exact.value * (1 + tol)


@_row
def minimize_continuous() -> str:
    grid = jax.jit(lambda y: isojax.minimize(_smoothed, orders.chain(25, False), args=(y,)))
    return timing.compare(
        _continuous(25, 1e-6),
        functools.partial(grid, _paper(25, 0.25)),
        lambda fit, _: _agrees(fit, 1e-6),
    )


def _plain_cauchy(x: jax.Array, y: jax.Array) -> jax.Array:
    return 0.01**2 / 2 * jnp.log1p(((x - y) / 0.01) ** 2)


def _own_loss(n: int) -> str:
    fit = functools.partial(isojax.isotonic_regression, _paper(n, 0.4), orders.chain(n, False))
    return timing.compare(
        functools.partial(fit, loss=_plain_cauchy),
        functools.partial(fit, loss=losses.cauchy(0.01)),
        lambda a, b: a.converged and np.isclose(a.value, b.value, rtol=1e-6),
    )


@_row
def own_loss() -> str:
    return _own_loss(1000)


@_row
def smoothness() -> str:
    grid = _chain_fit(1000, smoothness=1.0, num_levels=1000)
    return timing.compare(
        _chain_fit(1000, smoothness=1.0),
        grid,
        lambda a, b: a.converged and a.lower_bound <= b.value,
    )
