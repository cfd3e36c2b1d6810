"""Figure 3, left: Dykstra's projections solve the separable problem, down to the grid's error."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import cone, losses, orders, separable


def _values(config: ConfigDict, num_levels: int, y: Array) -> dict[str, Array]:
    """The objective of the thresholded iterate at each step, and the grid's optimum."""
    order = orders.chain(config.n, False)
    costs = losses.cauchy(config.scale)(jnp.linspace(0, 1, num_levels), y[:, None]) / config.n

    def value(levels: Array) -> Array:
        return jnp.take_along_axis(costs, levels[:, None], axis=1).sum()

    def trace(accelerated: bool) -> Array:
        return cone.dykstra(
            -jnp.diff(costs),
            order,
            num_steps=config.num_steps,
            accelerated=accelerated,
            trace=lambda matrix: value((matrix > 0).sum(axis=1)),
        ).trace

    return {
        "plain": trace(False),
        "accelerated": trace(True),
        "exact": value(separable.choose_levels(costs, order))[None],
    }


def compute(config: ConfigDict) -> Results:
    y = data.observations(
        config.n, config.corruption, config.noise, config.seed, config.replications
    )
    order, loss = orders.chain(config.n, False), losses.cauchy(config.scale)
    best = data.replicated(
        lambda y: isojax.isotonic_regression(
            y, order, loss=loss, weights=1 / config.n, bounds=(0, 1), tol=1e-12
        )
    )(y)
    runs = [
        data.replicated(functools.partial(_values, config, k))(y)
        for k in tqdm(config.num_levels, desc="dykstra")
    ]
    errors = {name: [(run[name] - best.lower_bound[:, None]).T for run in runs] for name in runs[0]}
    return {
        "num_levels": config.num_levels,
        **data.log_errors(errors),
        "reference_gap": best.gap.max(),
    }


def draw_panel(axes: Axes, results: Results) -> None:
    shades = cm.ScalarMappable(
        colors.LogNorm(min(results["num_levels"]), 1.5 * max(results["num_levels"])), "cividis"
    )
    for name, style in (("plain", "--"), ("accelerated", "-")):
        each = data.by_replication(results, name)
        for row, errors in enumerate(results["log10_error"][name]):
            look = {"linestyle": style, "color": shades.to_rgba(results["num_levels"][row])}
            steps = np.arange(len(errors)) + 1
            plotting.mean_curve(axes, steps, errors, each and each[row], linewidth=1.1, **look)
        axes.plot([], [], style, color=plotting.BLACK, label=name)
    axes.figure.colorbar(shades, ax=axes, label="number of levels k")
    labels = "Dykstra's projections", "iteration", "log10 of the objective's error"
    plotting.finish(axes, *labels, ncols=2, loc="upper right")


def draw(results: Results) -> dict[str, Figure]:
    figure, (axes,) = plotting.panels(1)
    draw_panel(axes, results)
    return {"figure3_left": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    errors, sizes = (
        {name: np.array(e) for name, e in results["log10_error"].items()},
        results["num_levels"],
    )

    def steps(name: str) -> str:
        close = errors[name][-1] <= errors["exact"][-1] + 0.1
        return f"{name} {close.argmax() + 1 if close.any() else f'over {len(close)}'}"

    spacing = -data.slope(sizes, errors["accelerated"][:, -1]) / 4
    return [
        (
            "Dykstra's algorithm converges quickly, and faster when accelerated.",
            f"steps to within 0.1 decade of the grid's optimum at k = {sizes[-1]}: "
            f"{steps('plain')}, {steps('accelerated')}",
        ),
        (
            "A quarter decade in k lowers the final error by half a decade.",
            f"{spacing:.2f} decades",
        ),
    ]


EXPERIMENT = runner.Experiment("dykstra", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
