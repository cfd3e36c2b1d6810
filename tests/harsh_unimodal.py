"""The properties of `harsh.py` for `unimodal_regression`, against every place for the peak."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import harsh
import harsh_problems
from harsh_problems import LEVELS, SIZE, WIDE
from isojax import unimodal_regression
from reference import FORMULAS, make_loss

LOSSES = ("squared", "absolute", "huber", *LEVELS)
# The derivative of each loss, to the right of a kink.
SLOPES = {
    "squared": lambda r, s: r,
    "absolute": lambda r, s: np.where(r < 0, -1, 1),
    "huber": lambda r, s: np.clip(r, -s, s),
    "quantile": lambda r, s: np.where(r < 0, -s, 1 - s),
    "expectile": lambda r, s: 2 * np.where(r < 0, s, 1 - s) * r,
}


class Setting(NamedTuple):
    loss: str
    dtype: str
    bounded: bool
    batch = 200

    def __str__(self):
        return "-".join(["unimodal", *self[:2], "bounded" if self.bounded else "free"])


SETTINGS = [
    Setting("quantile", "float32", bounded=False),
    Setting("huber", "float32", bounded=True),
    Setting("expectile", "float32", bounded=True),
]


def draw(setting, count, rng):
    """The problems of a chain in a random sequence, some with an extreme level or one bound."""
    plain = harsh_problems.Setting("chain", setting.loss, setting.dtype)
    problems = harsh_problems.draw(plain, count, 1, rng)
    some, decades = harsh_problems.samplers(count, rng)
    y, parameter = rng.permuted(problems.y, axis=1), problems.parameter
    if setting.loss in LEVELS:
        extreme = some(0.5, decades(-4, -1), 1 - decades(-4, -1))
        parameter = some(0.3, extreme, parameter[:, None])[:, 0]
    ends = np.sort(np.quantile(y, [0.25, 0.75], axis=1).T)
    low, high = some(0.7 * setting.bounded, ends, [-np.inf, np.inf], 2).T
    return problems._replace(y=y, parameter=parameter, low=low, high=high).astype(setting.dtype)


@functools.partial(jax.jit, static_argnums=0)
def fit_all(setting, problems):
    def fit(problem):
        loss = make_loss(setting.loss, problem.parameter)
        bounds = (problem.low, problem.high) if setting.bounded else None
        return unimodal_regression(problem.y, loss=loss, weights=problem.weights, bounds=bounds)

    return jax.vmap(fit)(problems)


def objective(name, problems, x):
    return (problems.weights * FORMULAS[name](x - problems.y, problems.parameter[:, None])).sum(-1)


def minimizer(name, problems):
    """The best unimodal choice among the targets and the optima of all runs of entries."""
    y, weights, parameter, _, low, high = (field.reshape(len(field), 1, -1) for field in problems)
    start, stop = np.triu_indices(SIZE + 1, 1)
    is_inside = (start[:, None] <= np.arange(SIZE)) & (np.arange(SIZE) < stop[:, None])
    left, right = (np.repeat(end, len(start), axis=1) for end in (y.min(axis=2), y.max(axis=2)))
    for _ in range(130):
        middle = (left + right) / 2
        slopes = is_inside * weights * SLOPES[name](middle[..., None] - y, parameter)
        left, right = np.where(slopes.sum(axis=2) < 0, (middle, right), (left, middle))
    levels = np.sort(np.clip(np.c_[right, problems.y], low[:, 0], high[:, 0]))
    costs = weights * FORMULAS[name](levels[..., None] - y, parameter)

    # A state is a level on the way up, or in reverse sequence one on the way down.
    levels, costs = np.c_[levels, levels[:, ::-1]], np.concatenate([costs, costs[:, ::-1]], axis=1)
    totals = [costs[..., 0]]
    for entry in range(1, SIZE):
        totals.append(np.minimum.accumulate(totals[-1], axis=1) + costs[..., entry])
    state, x = np.full(len(levels), levels.shape[1]), []
    for total in reversed(totals):
        state = np.where(np.arange(levels.shape[1]) <= state[:, None], total, np.inf).argmin(axis=1)
        x.append(levels[np.arange(len(levels)), state])
    return np.transpose(x[::-1])


def check_certificates(setting, seed, count):
    """Checks what a fit claims, against the real-valued optimum. Gives the share that converged."""
    problems = draw(setting, count, np.random.default_rng(seed))
    fit = jax.tree.map(np.asarray, fit_all(setting, problems))
    check = functools.partial(
        harsh.require, setting=setting, seed=seed, problems=problems, x=fit.x, bound=fit.lower_bound
    )
    has_fallen = np.logical_or.accumulate(np.diff(fit.x) < 0, axis=1)
    inside = (problems.low <= fit.x.min(axis=1)) & (fit.x.max(axis=1) <= problems.high)
    check(inside & ~(has_fallen & (np.diff(fit.x) > 0)).any(axis=1), "The fit is infeasible")

    wide = problems.astype(WIDE)
    best = minimizer(setting.loss, wide)
    value, optimum, rounded = (
        objective(setting.loss, wide, x.astype(WIDE))
        for x in (fit.x, best, best.astype(setting.dtype))
    )
    found = {"value": value, "best": best, "optimum": optimum, "rounded": rounded}
    harsh.check_claims(setting, problems, fit, check, **found)
    return fit.converged.mean()
