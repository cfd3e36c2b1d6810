"""Warm times on JAX's default device, in float32, beside the same work on the host's CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import isotonic_regression as scipy_fit

import isojax
from benchmarks import timing
from benchmarks.warm import noisy
from isojax import losses, orders


def _data(*shape: int, outliers: float = 0.0) -> np.ndarray:
    return noisy(np.broadcast_to(np.linspace(0, 1, shape[-1]), shape), outliers).astype(np.float32)


def _agree(one: Any, other: Any) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.allclose(a, b, rtol=1e-4, atol=1e-4) for a, b in pairs)


def _on_device(function: Callable[..., Any], y: np.ndarray) -> Callable[[], Any]:
    return functools.partial(function, jax.device_put(y))


def _against_cpu(function: Callable[..., Any], y: np.ndarray) -> str:
    on_cpu = functools.partial(function, jax.device_put(y, jax.devices("cpu")[0]))
    return timing.compare(_on_device(function, y), on_cpu, _agree)


@jax.jit
@jax.vmap
def _with_gradient(y: Array) -> tuple[Array, Array]:
    """The projection, and the gradient of half its squared norm."""
    x, pull_back = jax.vjp(isojax.project, y)
    return x, pull_back(x)[0]


def gpu_batch() -> str:
    return _against_cpu(_with_gradient, _data(1024, 1024))


def gpu_scipy() -> str:
    """The same projections, with no gradient, against one callback to SciPy for the batch."""

    def each_row(y: Array) -> np.ndarray:
        return np.array([scipy_fit(row).x for row in np.asarray(y)], np.float32)

    y = _data(1024, 1024)
    peer = jax.jit(lambda y: jax.pure_callback(each_row, jax.ShapeDtypeStruct(y.shape, y.dtype), y))
    ours = jax.jit(jax.vmap(isojax.project))
    return timing.compare(_on_device(ours, y), _on_device(peer, y), _agree)


def gpu_torchsort() -> str:
    """It needs torchsort, built against a PyTorch with CUDA. That kernel's fits fall."""
    import torch
    from torchsort import ops

    y = _data(1024, 1024)
    kind = "cpu" if jax.default_backend() == "cpu" else "cuda"
    falling = torch.as_tensor(-y, device=kind)

    def peer() -> tuple[Any, Any]:
        x = ops.isotonic_l2[kind](falling)
        gradient = ops.isotonic_l2_backward[kind](falling, x, x)
        torch.get_device_module(kind).synchronize()
        return x, gradient

    def agree(ours: tuple[Array, Array], theirs: tuple[Any, Any]) -> bool:
        return _agree(ours, [-each.cpu().numpy() for each in theirs])

    return timing.compare(_on_device(_with_gradient, y), peer, agree)


def gpu_long() -> str:
    return _against_cpu(jax.jit(isojax.project), _data(10**7))


def _robust(y: Array, order: orders.Order | None = None, num_levels: int | None = None) -> Array:
    loss = losses.cauchy(0.01)
    return isojax.isotonic_regression(
        y, order, loss=loss, bounds=(0, 1), num_levels=num_levels
    ).value


def gpu_grid() -> str:
    fits = jax.jit(jax.vmap(functools.partial(_robust, num_levels=1000)))
    return _against_cpu(fits, _data(1000, 200, outliers=0.3))


def gpu_host() -> str:
    """Calls that are sent to the host's CPU."""
    y, plane = (
        _data(1000, outliers=0.3),
        orders.from_points(np.random.default_rng(0).random((1000, 2))),
    )
    calls: dict[str, Callable[..., Any]] = {
        "certified": _robust,
        "certified under jit": jax.jit(_robust),
        "cuts": functools.partial(isojax.project, order=plane),
        "unimodal": lambda y: isojax.unimodal_regression(y).value,
    }
    return "".join(f"\n  {name}: {_against_cpu(call, y)}" for name, call in calls.items())


ROWS: dict[str, Callable[[], str]] = {
    row.__name__: row for row in (gpu_batch, gpu_scipy, gpu_long, gpu_grid, gpu_host, gpu_torchsort)
}
