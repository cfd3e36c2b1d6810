"""Answers and inputs that owe nothing to the library's solvers."""

import contextlib
import itertools
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse import csgraph

from isojax import losses, orders


def _one_less_cube(u):
    """`1 - (1 - u)³`, factored so that it does not cancel near zero."""
    return u * (1 + (1 - u) + (1 - u) ** 2)


FORMULAS = {
    "squared": lambda r, s: r**2 / 2,
    "absolute": lambda r, s: abs(r),
    "quantile": lambda r, s: np.maximum(-s * r, (1 - s) * r),
    "expectile": lambda r, s: np.where(r < 0, s, 1 - s) * r**2,
    "huber": lambda r, s: np.where(abs(r) <= s, r**2 / 2, s * (abs(r) - s / 2)),
    "cauchy": lambda r, s: s**2 / 2 * np.log1p((r / s) ** 2),
    "welsch": lambda r, s: -(s**2) / 2 * np.expm1(-((r / s) ** 2)),
    "tukey": lambda r, s: s**2 / 6 * _one_less_cube(np.minimum((r / s) ** 2, 1)),
    "truncated": lambda r, s: np.minimum(r**2, s**2) / 2,
}
PENALTIES = {
    "quadratic": lambda d: d**2 / 2,
    "absolute": abs,
    "hinge": lambda d: np.maximum(-d, 0),
}
KINDS = ("chain", "tied", "forest", "lattice", "dag")


def make_loss(name, parameter):
    build = getattr(losses, name)
    return build() if name in ("squared", "absolute") else build(parameter)


class Case(NamedTuple):
    """An order, its constraints on flat indices, and the edges that carry a penalty."""

    order: orders.Order
    constraints: np.ndarray
    links: np.ndarray
    is_listed: bool = False

    def for_penalty(self, ordered):
        """With the links in the documented sequence, and only the ties unless it is `ordered`."""
        links = self.links[np.lexsort((self.links.max(axis=1), self.links.min(axis=1)))]
        links = self.links if self.is_listed else links
        pairs = set(map(tuple, self.constraints.tolist()))
        is_kept = [ordered or (j, i) in pairs for i, j in self.constraints.tolist()]
        return Case(self.order, self.constraints[is_kept], links, self.is_listed)

    def holds(self, x):
        x = np.ravel(x)
        return bool((x[self.constraints[:, 0]] >= x[self.constraints[:, 1]]).all())


def random_case(kind, n, rng):
    """Cases of one kind and even size have the same array shapes, and so compile once."""
    label = rng.permutation(n)
    if kind == "chain":
        edges = np.c_[1:n, : n - 1]
        return Case(orders.chain(n), edges, edges)
    if kind == "tied":
        feature = np.r_[: n // 2, rng.integers(0, n // 2, n // 2)][label]
        one = np.unique(feature, return_index=True)[1]
        pairs = np.argwhere(np.isin(feature[:, None] - feature, (0, 1)))
        return Case(orders.from_points(feature), pairs, np.c_[one[1:], one[:-1]])
    if kind == "lattice":
        rows = max(d for d in range(1, int(n**0.5) + 1) if n % d == 0)
        at = np.arange(n).reshape(rows, -1)
        edges = np.r_[
            np.c_[at[1:].ravel(), at[:-1].ravel()], np.c_[at[:, :-1].ravel(), at[:, 1:].ravel()]
        ]
        return Case(orders.grid(at.shape, (True, False)), edges, edges)
    if kind == "forest":
        edges = rng.permuted(np.c_[2:n, rng.integers(0, np.arange(2, n))], axis=1)
    else:
        # Edges join each layer to the next, so that none is redundant.
        layer = np.arange(n) * max(int(n**0.5), 2) // n
        edges = rng.permutation(np.argwhere(layer[:, None] - layer == 1))[: 4 * n // 3]
    return Case(orders.from_edges(n, label[edges]), label[edges], label[edges], True)


def feasible_levels(case, n, k):
    levels = np.array(list(itertools.product(range(k), repeat=n)))
    return levels[
        (levels[:, case.constraints[:, 0]] >= levels[:, case.constraints[:, 1]]).all(axis=1)
    ]


def grid_points(case, low, high, k):
    """All the ordered points of the grids that the connected parts spread over their bounds."""
    n = np.prod(case.order.shape)
    low, high = np.broadcast_to(low, n), np.broadcast_to(high, n)
    ends = np.r_[case.constraints, case.links].T
    _, part = csgraph.connected_components(sparse.coo_array((np.ones(len(ends[0])), ends), (n, n)))
    table = np.array([np.linspace(low[part == p].min(), high[part == p].max(), k) for p in part])
    return np.clip(table[np.arange(n), feasible_levels(case, n, k)], low, high)


def objective(x, case, y, weights, name, parameter, smoothness=0.0):
    """The regression objective, for flat points along the last axis."""
    x, y, weights = (np.asarray(v, float) for v in (x, y, weights))
    jumps = x[..., case.links[:, 0]] - x[..., case.links[:, 1]]
    return FORMULAS[name](x - y, parameter) @ weights + smoothness / 2 * (jumps**2).sum(axis=-1)


def convex_minimum(case, n, cost):
    """The minimizer and minimum of `cost(x)`, from cvxpy."""
    x = cp.Variable(n)
    upper, lower = case.constraints.T
    problem = cp.Problem(cp.Minimize(cost(x)), [x[upper] >= x[lower]] if len(upper) else [])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


def linear_program_minimum(case, costs):
    """The least total cost of ordered levels, from HiGHS."""
    n, k = costs.shape
    cell = np.arange(n * (k - 1)).reshape(n, k - 1)
    high = np.r_[cell[:, :-1].ravel(), cell[case.constraints[:, 0]].ravel()]
    low = np.r_[cell[:, 1:].ravel(), cell[case.constraints[:, 1]].ravel()]
    pick = sparse.eye_array(cell.size, format="csr")
    result = optimize.linprog(
        np.diff(costs).ravel(), pick[low] - pick[high], 0 * low, bounds=(0, 1)
    )
    return result.fun + costs[:, 0].sum()


def local_minimum(case, start, value, bounds):
    """A feasible point that SciPy reaches from `start`."""
    pick = np.eye(len(start))
    rows = pick[case.constraints[:, 0]] - pick[case.constraints[:, 1]]
    constraints = optimize.LinearConstraint(rows, 0)
    x = optimize.minimize(
        value,
        start,
        method="SLSQP",
        bounds=optimize.Bounds(*bounds),
        constraints=constraints,
        tol=1e-14,
    ).x
    for _ in start:
        np.maximum.at(x, case.constraints[:, 0], x[case.constraints[:, 1]])
    return np.clip(x, *bounds)


def corrupted_line(n, share, seed):
    """The paper's data: the decreasing signal, and the observations."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    signal = 0.9 - 0.8 * t
    return signal, np.where(rng.random(n) < share, 1 - signal, signal) + 0.03 * rng.normal(size=n)


def slow(*values):
    """A case that takes long to compile, which a quick run leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


@contextlib.contextmanager
def counting_compilations():
    """Gives the names of the programs that are compiled meanwhile."""
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
