"""The properties of `harsh.py` for `minimize`, which is given the objective as one function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import harsh
import harsh_problems
from harsh_oracle import Oracle
from harsh_problems import SIZE, WIDE, Problems, samplers
from isojax import minimize
from reference import make_loss, random_case

NUM_LEVELS = 9
# Without a grid, the curvature of each of these is at most 1.
LOSSES = ("squared", "huber", "cauchy", "truncated")


class Setting(NamedTuple):
    """What is static in a call, so that all the problems of one setting compile once."""

    kind: str
    loss: str
    dtype: str
    on_grid: bool
    method: str = "frank_wolfe"

    def __str__(self):
        kind = "grid" if self.on_grid else "continuous"
        return "-".join(["minimize", *self[:3], kind, self.method])

    @property
    def batch(self):
        """Fewer problems where each takes long. Only a chain is projected without cuts."""
        return (200 if self.on_grid else 20) // (1 if self.kind in ("chain", "tied") else 10)


SETTINGS = [
    Setting("chain", "squared", "float32", on_grid=True),
    Setting("chain", "squared", "float32", on_grid=False),
    Setting("tied", "cauchy", "float64", on_grid=True),
    Setting("forest", "truncated", "float32", on_grid=True),
    Setting("tied", "cauchy", "float64", on_grid=False),
    Setting("dag", "cauchy", "float32", on_grid=True, method="auto"),
    Setting("tied", "truncated", "float32", on_grid=False, method="auto"),
]


def draw(setting, count, rng):
    """Targets in a box that may lie far from zero, with weights and penalties of many sizes."""
    some, decades = samplers(count, rng)
    y = some(0.5, np.sort(rng.random((count, SIZE))), rng.random((count, SIZE)))
    y = some(0.1, np.round(2 * y) / 2, y)
    weights = some(0.5, decades(-6, 6, SIZE), some(0.15, decades(-6, 6, SIZE), 1, SIZE))
    weights = some(0.2, some(0.3, 0, weights, SIZE), weights)
    weights = some(0.05, 0, weights)
    smoothness = some(0.3, 0, some(0.5, decades(-1, 1), decades(-6, 6)))
    low, width = some(0.3, decades(0, 3), 0), some(0.3, decades(-3, 3), 1)
    columns = decades(-1, 0) * width, smoothness, low * width, (low + 1) * width
    problems = Problems((low + y) * width, weights, *(column[:, 0] for column in columns))
    return problems.astype(setting.dtype)


def minimize_all(setting, order, links, problems):
    """The terms can be read only if the order and the links are not traced."""
    if setting.method == "auto":
        return _with_fixed_graph(setting, order, tuple(map(tuple, links.tolist())), problems)
    return _with_any_graph(setting, order, links, problems)


def _minimize_all(setting, order, links, problems):
    links = np.array(links, int).reshape(-1, 2) if isinstance(links, tuple) else links

    def objective(x, problem):
        x, loss = x.ravel(), make_loss(setting.loss, problem.parameter)
        steps = x[links[:, 0]] - x[links[:, 1]]
        return problem.weights @ loss(x, problem.y) + problem.edge_weights / 2 * (steps @ steps)

    def solve(problem):
        pulls = jnp.zeros_like(problem.y).at[links.ravel()].add(problem.edge_weights)
        curvature = (1.001 * (problem.weights + pulls)).reshape(order.shape)
        return minimize(
            objective,
            order,
            args=(problem,),
            bounds=(problem.low, problem.high),
            num_levels=NUM_LEVELS,
            method=setting.method,
            max_steps=200,
            max_curvature=None if setting.on_grid else curvature,
        )

    return jax.vmap(solve)(problems)


_with_any_graph = jax.jit(_minimize_all, static_argnums=0)
_with_fixed_graph = jax.jit(_minimize_all, static_argnums=(0, 1, 2))


def _oracle(setting, case, problems):
    """All the edges of a problem have one weight."""
    each = np.repeat(problems.edge_weights[:, None], len(case.links), axis=1)
    smooth = harsh_problems.Setting(setting.kind, setting.loss, setting.dtype, "quadratic")
    return Oracle(smooth, case, problems._replace(edge_weights=each).astype(WIDE))


def check_certificates(setting, seed, count):
    """Checks what `minimize` claims, against the optimum. Gives the share that converged."""
    rng = np.random.default_rng(seed)
    case, problems = random_case(setting.kind, SIZE, rng), draw(setting, count, rng)
    fit = jax.tree.map(np.asarray, minimize_all(setting, case.order, case.links, problems))
    oracle, x = _oracle(setting, case, problems), fit.x.reshape(count, SIZE)
    require = functools.partial(
        harsh.require, setting=setting, seed=seed, problems=problems, x=x, bound=fit.lower_bound
    )
    inside = (problems.low <= x.min(axis=1)) & (x.max(axis=1) <= problems.high)
    require(inside & np.array([case.holds(row) for row in x]), "The point is infeasible")
    eps, value = np.finfo(setting.dtype).eps, oracle.value(x.astype(WIDE))
    require(abs(fit.value - value) <= 32 * eps * value, "The value is not the objective")

    if setting.on_grid:
        # The library's levels are floats, which may differ from these by a unit of rounding.
        levels = np.linspace(problems.low.astype(WIDE), problems.high.astype(WIDE), NUM_LEVELS).T
        best = oracle.best_among(np.repeat(levels[:, None], SIZE, axis=1))
    else:
        best = oracle.minimizer(x.astype(WIDE))
    optimum, rounded = oracle.value(best), oracle.value(best.astype(setting.dtype).astype(WIDE))
    shift = 4 * eps * problems.high.astype(WIDE)[:, None]
    if setting.on_grid:
        slopes = problems.weights * (abs(best - problems.y) + shift)
        jumps = abs(best[:, case.links[:, 0]] - best[:, case.links[:, 1]])
        moved = (slopes * shift).sum(axis=1) + 2 * problems.edge_weights * (jumps * shift).sum(
            axis=1
        )
        optimum, excused = optimum + moved, 0
    else:
        # No float need be nearer to the optimum than the spacing of the floats.
        pulls = problems.weights.sum(axis=1) + problems.edge_weights * case.links.size
        excused = 64 * abs(rounded - optimum) + pulls * shift[:, 0] ** 2
    found = {"value": value, "best": best, "optimum": optimum}
    require(fit.lower_bound > -np.inf, "A true promise was refuted", **found)
    require(fit.lower_bound <= optimum, "The bound is above the optimum", **found)
    excused += (1e-6 if setting.dtype == "float64" else 1e-4) * value
    require(~fit.converged | (value <= optimum + excused), "It converged too soon", **found)
    return fit.converged.mean()
