"""The paper's data, and replications of a fit across devices."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from experiments._support import dirt
from isojax import losses

OPPOSITE = "the paper's opposite line"
CORRUPTIONS = (OPPOSITE, *dirt.KINDS)
# The share of its fall that each signal has made at a place in [0, 1].
SIGNALS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda t: t,
    "steps": lambda t: np.minimum(np.floor(5 * t), 4) / 4,
    "sigmoid": lambda t: (1 + np.tanh(12 * t - 6) / np.tanh(6)) / 2,
    "decay": lambda t: np.expm1(-5 * t) / np.expm1(-5),
}


def signal(n: int, shape: str = "line") -> np.ndarray:
    """A signal that falls from 0.9 to 0.1, at n evenly spaced points of [0, 1]."""
    return 0.9 - 0.8 * SIGNALS[shape](np.linspace(0, 1, n))


def observations(
    n: int,
    corruption: float,
    noise: float,
    seed: int,
    count: int,
    kind: str = OPPOSITE,
    shape: str = "line",
) -> np.ndarray:
    """`count` noisy copies of the signal, in each of which a random share is corrupted.

    In the paper's kind of corruption, that share follows the signal turned upside down.
    """
    if not 0 <= corruption <= 1:
        raise ValueError(f"A share of corrupted data must be between 0 and 1, not {corruption}.")
    # Separate streams keep each replication the same whatever the count.
    truth, rng = signal(n, shape), np.random.default_rng(seed)
    if kind != OPPOSITE:
        rising = [dirt.spoilt(truth[::-1], noise, kind, corruption, r) for r in rng.spawn(count)]
        return np.array(rising)[:, ::-1]
    places, errors = rng.spawn(2)
    corrupted = places.random((count, n)).argsort(axis=1) < round(corruption * n)
    return np.where(corrupted, 1 - truth, truth) + noise * errors.normal(size=(count, n))


def smoothed(scale: float, smoothness: float, y: Any, x: jax.Array) -> jax.Array:
    """The objective of Figure 3, right."""
    return losses.cauchy(scale)(x, y).mean() + smoothness / 2 * (jnp.diff(x) ** 2).sum()


def replicated(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps over the leading axis of the first argument, spread over this process's CPUs."""
    mesh, rows = (
        Mesh(jax.local_devices(backend="cpu"), "replications"),
        PartitionSpec("replications"),
    )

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


def log_errors(errors: Any) -> dict[str, Any]:
    """The log10 of each replication's errors, floored at float64's rounding, and their means.

    `errors` is an array, or nested dictionaries of arrays, with the replications on the last axis.
    """

    def each(function: Callable[[Any], Any], part: Any) -> Any:
        if isinstance(part, dict):
            return {name: each(function, inner) for name, inner in part.items()}
        return function(part)

    logs = each(lambda array: np.log10(np.maximum(array, 1e-18)), errors)
    return {"log10_error": each(lambda a: a.mean(axis=-1), logs), "by_replication": logs}


def by_replication(results: dict[str, Any], *keys: str) -> Any:
    """The values behind one mean, or None for results that were stored without them."""
    found = results.get("by_replication")
    return found and functools.reduce(operator.getitem, keys, found)


def slope(num_levels: Any, log_errors: Any) -> float:
    """The slope of log error against log k, over the last decade of k."""
    x = np.log10(num_levels)
    last = x >= min(x[-1] - 1.01, x[max(len(x) - 2, 0)])
    return float(np.polyfit(x[last], np.asarray(log_errors)[last], 1)[0]) if len(x) > 1 else np.nan
