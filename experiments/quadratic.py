"""The paper's counter-example, and how often each semidefinite relaxation is tight."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import orders

_A = np.array([[-193, -100, -100], [-100, 317, -100], [-100, -100, -45]]) / 100
# The paper prints the opposite sign.
_C = np.array([146, -136, 216]) / 100
_RELAXATIONS = ("pairwise", "full")


def _problems(rng: np.random.Generator, count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Indefinite quadratics with a stationary point in the box, so that few end at a corner."""
    couplings = -np.triu(rng.random((count, n, n)), 1)
    A = (
        couplings
        + couplings.swapaxes(1, 2)
        + np.eye(n) * (n - 1) / 2 * rng.normal(0.5, 1, (count, n, 1))
    )
    return A, -(A @ rng.random((count, n, 1)))[..., 0]


def _solutions(
    problems: tuple[np.ndarray, np.ndarray], order: orders.Order, relaxation: str
) -> isojax.Solution:
    solve = data.replicated(
        lambda p: isojax.minimize_quadratic(p[0], p[1], order, relaxation=relaxation)
    )
    return solve(problems)


def compute(config: ConfigDict) -> Results:
    example = {name: isojax.minimize_quadratic(_A, _C, relaxation=name) for name in _RELAXATIONS}
    example["as printed"] = isojax.minimize_quadratic(_A, -_C)
    rng = np.random.default_rng(config.seed)
    fits: dict[str, list[isojax.Solution]] = {}
    for n in tqdm(config.sizes, desc="quadratic"):
        problems, named = (
            _problems(rng, config.replications, n),
            {"no order": orders.unordered(n), "chain": orders.chain(n)},
        )
        for relaxation, name in itertools.product(_RELAXATIONS, named):
            fits.setdefault(f"{relaxation}, {name}", []).append(
                _solutions(problems, named[name], relaxation)
            )
    found = {
        name: {"x": s.x, "value": s.value, "lower_bound": s.lower_bound}
        for name, s in example.items()
    }
    return {
        "counter_example": found,
        "sizes": config.sizes,
        "tight_share": {name: [s.converged.mean() for s in row] for name, row in fits.items()},
        "by_replication": {
            name: {"is_tight": [s.converged for s in row], "gap": [s.gap for s in row]}
            for name, row in fits.items()
        },
    }


def draw(results: Results) -> dict[str, Figure]:
    figure, (axes,) = plotting.panels(1)
    for index, (name, shares) in enumerate(results["tight_share"].items()):
        plotting.mean_curve(
            axes,
            results["sizes"],
            shares,
            data.by_replication(results, name, "is_tight"),
            marker="os^v"[index],
            fillstyle="none",
            color=plotting.colour(index),
            label=name,
        )
    plotting.finish(
        axes,
        "Semidefinite relaxations",
        "number of variables",
        "share of problems certified optimal",
    )
    return {"quadratic": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    def example(name: str) -> str:
        found = results["counter_example"][name]
        point = np.round(found["x"], 4).tolist()
        return f"{found['value']:.6f} at {point}, bound {found['lower_bound']:.6f}"

    shares = "; ".join(
        f"{name}: {np.mean(share):.1%}" for name, share in results["tight_share"].items()
    )
    return [
        ("The counter-example has minimum -0.3835 and relaxation -0.3862.", example("pairwise")),
        ("With the sign of c as printed, it is no counter-example.", example("as printed")),
        ("The full relaxation closes its gap.", example("full")),
        ("The relaxation is most often tight.", shares),
    ]


EXPERIMENT = runner.Experiment("quadratic", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
