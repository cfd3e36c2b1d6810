"""Figure 3, right, and Figure 5: a smoothness prior, and Taylor oracles of rising degree."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import losses, oracles, orders, solvers

# The paper's algorithm, and ours.
_SOLVERS: dict[str, Callable[[oracles.Oracle], solvers.Solver]] = {
    "subgradient": functools.partial(solvers.subgradient, plain=True),
    "Frank-Wolfe": solvers.frank_wolfe,
}
_LABELS = {"subgradient": "the paper's subgradient", "Frank-Wolfe": "our Frank-Wolfe"}


def _certified(scale: float, smoothness: float, tol: float, y: Array) -> isojax.Solution:
    order, loss = orders.chain(len(y), False), losses.cauchy(scale)
    return isojax.isotonic_regression(
        y, order, loss=loss, weights=1 / len(y), bounds=(0, 1), smoothness=smoothness, tol=tol
    )


def _trace(config: ConfigDict, method: str, degree: int, num_levels: int, y: Array) -> Array:
    """The true objective at the best point after each step."""
    objective = functools.partial(data.smoothed, config.scale, config.smoothness, y)
    oracle = oracles.discretize(
        objective, orders.chain(len(y), False), num_levels=num_levels, taylor_degree=degree
    )
    _, values = solvers.run(
        _SOLVERS[method](oracle),
        max_steps=config.num_steps,
        tol=0,
        trace=lambda state: objective(oracle.point(state.certificate.levels)),
    )
    return values


def _sdp_error(config: ConfigDict, y: np.ndarray, x: np.ndarray) -> float:
    """How far the paper's relaxation is from the local solver, in the cells of these points."""
    objective = functools.partial(data.smoothed, config.scale, config.smoothness, y)
    count = config.trace_levels[0]
    cells, values = np.minimum(x * count, count - 1).astype(np.int32), []
    for solver in ("local", "sdp"):
        oracle = oracles.discretize(
            objective,
            orders.chain(len(y), False),
            num_levels=count,
            taylor_degree=2,
            cell_solver=solver,
        )
        values.append(jax.jit(jax.vmap(oracle.value))(cells))
    return float(np.abs(values[1] / values[0] - 1).max())


def _prior(config: ConfigDict) -> Results:
    y = data.observations(
        config.prior_n, config.corruption, config.noise, config.seed, config.replications
    )
    fits = {
        name: data.replicated(functools.partial(_certified, config.prior_scale, smoothness, 1e-6))(
            y
        ).x
        for name, smoothness in (
            ("no prior", 0.0),
            (f"λ={config.prior_smoothness:g}", config.prior_smoothness),
        )
    }
    errors = {
        name: np.mean((x - data.signal(config.prior_n)) ** 2, axis=1) for name, x in fits.items()
    }
    return {"y": y[0], "fits": {name: x[0] for name, x in fits.items()}, **data.log_errors(errors)}


def compute(config: ConfigDict) -> Results:
    y = data.observations(
        config.n, config.corruption, config.noise, config.seed, config.replications
    )
    best = data.replicated(functools.partial(_certified, config.scale, config.smoothness, 1e-11))(y)
    sizes, runs = sorted({*config.num_levels, *config.trace_levels}), []
    for method, degree, k in tqdm(
        list(itertools.product(_SOLVERS, config.degrees, sizes)), desc="nonseparable"
    ):
        values = data.replicated(functools.partial(_trace, config, method, degree, k))(y)
        errors = data.log_errors((values - best.lower_bound[:, None]).T)
        runs.append({"method": method, "degree": degree, "num_levels": k, **errors})
    return {
        "runs": runs,
        "sdp_error": _sdp_error(config, y[0], best.x),
        "reference_gap": best.gap.max(),
        "prior": _prior(config),
    }


def _final(results: Results, method: str, degree: int) -> tuple[list[int], list[float], Any]:
    """The numbers of levels, and for each the last step's mean error and its replications."""
    runs = [run for run in results["runs"] if (run["method"], run["degree"]) == (method, degree)]
    each = data.by_replication(runs[0]) and [data.by_replication(run)[-1] for run in runs]
    return [run["num_levels"] for run in runs], [run["log10_error"][-1] for run in runs], each


def _style(method: str, degree: int) -> Results:
    line = "-" if method == "subgradient" else "--"
    return {
        "color": plotting.colour(degree),
        "linestyle": line,
        "label": f"degree {degree}, {_LABELS[method]}",
    }


def draw_panel(axes: Axes, results: Results) -> None:
    for method, degree in itertools.product(_SOLVERS, results["config"]["degrees"]):
        plotting.mean_curve(
            axes, *_final(results, method, degree), marker=".", **_style(method, degree)
        )
    axes.set_xscale("log")
    title = f"Non-separable, after {results['config']['num_steps']} steps"
    plotting.finish(axes, title, "number of levels k", "log10 of the objective's error")


def draw(results: Results) -> dict[str, Figure]:
    third, (axes,) = plotting.panels(1)
    draw_panel(axes, results)
    fifth, (left, *others) = plotting.panels(1 + len(results["config"]["trace_levels"]))
    t = plotting.observed(left, results["prior"]["y"])
    for (name, x), colour in zip(
        results["prior"]["fits"].items(), (plotting.BLACK, plotting.BLUE), strict=True
    ):
        left.plot(t, x, color=colour, label=name)
    plotting.finish(left, "A smoothness prior", "t", "value", ncols=3, loc="upper center")
    for axes, k in zip(others, results["config"]["trace_levels"], strict=True):
        for run in results["runs"]:
            if run["num_levels"] == k:
                steps = np.arange(len(run["log10_error"])) + 1
                each, style = data.by_replication(run), _style(run["method"], run["degree"])
                plotting.mean_curve(axes, steps, run["log10_error"], each, **style)
        plotting.finish(axes, f"Convergence at k = {k}", "step", "log10 of the objective's error")
    return {"figure3_right": third, "figure5": fifth}


def claims(results: Results) -> list[tuple[str, str]]:
    degrees, size = results["config"]["degrees"], results["runs"][-1]["num_levels"]
    prior = "; ".join(
        f"{name}: {error:.2f}" for name, error in results["prior"]["log10_error"].items()
    )
    return [
        ("A smoothness prior gives a better estimate.", f"log10 squared error, {prior}"),
        *(
            (
                f"Degree 1 does not help, and degree 2 helps much ({method}).",
                f"log10 error at k = {size}: "
                + "; ".join(
                    f"degree {d}: {_final(results, method, d)[1][-1]:.2f}" for d in degrees
                ),
            )
            for method in _SOLVERS
        ),
        *[
            (
                "The relaxation agrees with the local cell solver.",
                f"to {results[key]:.1e} of the value",
            )
            for key in {"sdp_error"} & set(results)
        ],
        (
            "The reference optimum is certified.",
            f"its gap is at most {results['reference_gap']:.1e}",
        ),
    ]


EXPERIMENT = runner.Experiment("nonseparable", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
