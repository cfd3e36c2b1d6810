"""The objective of Figure 3, right, as a black box: error against evaluations of it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

import isojax
from experiments._support import data
from experiments._support.runner import Results
from isojax import losses, orders, solvers

_N, _CORRUPTION, _SCALE, _SMOOTHNESS = 25, 0.25, 0.1, 0.02
# On [0, 1]ⁿ, the loss gives a slope of at most κ / 2 and a curvature of at most 1, over n.
_LIPSCHITZ, _CURVATURE = _SCALE / 2 / _N + _SMOOTHNESS, 1 / _N + 2 * _SMOOTHNESS
_STEPS = 50


def _counted(function: Callable[[Array], Array], counts: list[int]) -> Callable[[Array], Array]:
    """Notes the size of each batch of evaluations as it runs."""
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def rule(size: int, _: Any, x: Array) -> tuple[Array, bool]:
        jax.debug.callback(lambda _: counts.append(size), x[0, 0])
        return jax.vmap(function)(x), True

    return call


def compute(
    noise: float,
    seed: int,
    degrees: Sequence[int],
    levels: Sequence[int],
    tolerances: Sequence[float],
) -> Results:
    (y,), order = data.observations(_N, _CORRUPTION, noise, seed, 1), orders.chain(_N, False)
    objective, counts = functools.partial(data.smoothed, _SCALE, _SMOOTHNESS, y), list[int]()
    counting = _counted(objective, counts)
    best = isojax.isotonic_regression(
        y,
        order,
        loss=losses.cauchy(_SCALE),
        weights=1 / _N,
        smoothness=_SMOOTHNESS,
        bounds=(0, 1),
        tol=1e-12,
    )

    def error(fit: isojax.Solution) -> float:
        return float((fit.value - best.lower_bound) / best.value)

    def adaptive(tol: float) -> Results:
        counts.clear()
        fit = jax.block_until_ready(
            isojax.minimize(
                counting, order, method="frank_wolfe", max_curvature=_CURVATURE, tol=tol
            )
        )
        jax.effects_barrier()
        return {"error": error(fit), "gap": fit.gap / best.value, "evaluations": sum(counts)}

    def taylor(degree: int, k: int) -> Results:
        fit = isojax.minimize(
            objective,
            order,
            num_levels=k,
            taylor_degree=degree,
            method="frank_wolfe",
            max_steps=_STEPS,
        )
        return {"error": error(fit), "evaluations": int(fit.num_steps) * (_N * (k - 1) + 1)}

    with warnings.catch_warnings():
        # The paper takes a set number of steps, so this run is not meant to close its gap.
        warnings.filterwarnings("ignore", ".*ran out of steps", RuntimeWarning)
        grid = isojax.minimize(
            objective, order, num_levels=levels[-1], method="plain_subgradient", max_steps=_STEPS
        )
    accuracy = error(grid) * float(best.value)
    return {
        "adaptive": [adaptive(tol) for tol in tolerances],
        "taylor": {f"degree {degree}": [taylor(degree, k) for k in levels] for degree in degrees},
        "plain": {"accuracy": accuracy, "num_levels": levels[-1], "num_steps": grid.num_steps},
        "promised": solvers.guarantee(_N, accuracy, _LIPSCHITZ, higher_bound=_CURVATURE)._asdict(),
    }
