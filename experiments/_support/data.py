"""The paper's data, and replications of a fit across devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from isojax import losses


def signal(n: int) -> np.ndarray:
    """The decreasing line, at n evenly spaced points of [0, 1]."""
    return 0.9 - 0.8 * np.linspace(0, 1, n)


def observations(n: int, corruption: float, noise: float, seed: int, count: int) -> np.ndarray:
    """`count` noisy copies of the signal, in each of which a random share follows a rising line."""
    if not 0 <= corruption <= 1:
        raise ValueError(f"A share of corrupted data must be between 0 and 1, not {corruption}.")
    # Separate streams keep each replication the same whatever the count.
    places, errors = np.random.default_rng(seed).spawn(2)
    corrupted = places.random((count, n)).argsort(axis=1) < round(corruption * n)
    return np.where(corrupted, 1 - signal(n), signal(n)) + noise * errors.normal(size=(count, n))


def smoothed(scale: float, smoothness: float, y: Any, x: jax.Array) -> jax.Array:
    """The objective of Figure 3, right."""
    return losses.cauchy(scale)(x, y).mean() + smoothness / 2 * (jnp.diff(x) ** 2).sum()


def replicated(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps over the leading axis of the first argument, spread over this process's devices."""
    mesh, rows = Mesh(jax.local_devices(), "replications"), PartitionSpec("replications")

    def mapped(batch: Any, shared: tuple[Any, ...]) -> Any:
        return jax.vmap(lambda row: function(row, *shared))(batch)

    spread = jax.shard_map(mapped, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)
    # Under `shard_map` each loop is traced several times, which one device does not repay.
    sharded = jax.jit(spread if mesh.size > 1 else mapped)

    def run(batch: Any, *shared: Any) -> Any:
        count = len(jax.tree.leaves(batch)[0])
        padded = np.arange(count + -count % mesh.size) % count
        results = sharded(jax.tree.map(lambda array: array[padded], batch), shared)
        return jax.tree.map(lambda array: np.asarray(array)[:count], results)

    return run


def mean_log(errors: np.ndarray) -> np.ndarray:
    """The mean over replications of log10 of the errors, floored at float64's rounding."""
    return np.log10(np.maximum(errors, 1e-18)).mean(axis=0)


def slope(num_levels: Any, log_errors: Any) -> float:
    """The slope of log error against log k, over the last decade of k."""
    x = np.log10(num_levels)
    last = x >= min(x[-1] - 1.01, x[max(len(x) - 2, 0)])
    return float(np.polyfit(x[last], np.asarray(log_errors)[last], 1)[0]) if len(x) > 1 else np.nan
