"""Figure 3, middle: the grid's error is 1/k² for a smooth loss, and 1/k for a kinked one."""

import functools

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import losses, orders


def _fit(num_levels: int | None, y: Array, loss: losses.Loss) -> isojax.Solution:
    order = orders.chain(len(y), False)
    return isojax.isotonic_regression(
        y, order, loss=loss, weights=1 / len(y), bounds=(0, 1), num_levels=num_levels, tol=1e-12
    )


def compute(config: ConfigDict) -> Results:
    y = data.observations(
        config.n, config.corruption, config.noise, config.seed, config.replications
    )
    named = {"square": losses.squared(), "absolute": losses.absolute()}
    named |= {f"log, κ={scale:g}": losses.cauchy(scale) for scale in config.scales}
    fits = []
    for num_levels in tqdm((None, *config.num_levels), desc="discretization"):
        solve = data.replicated(functools.partial(_fit, num_levels))
        fits.append({name: solve(y, loss) for name, loss in named.items()})
    best = fits.pop(0)
    errors = {
        name: np.array([fit[name].value - best[name].lower_bound for fit in fits]).T
        for name in named
    }
    return {
        "num_levels": config.num_levels,
        **data.log_errors({name: error.T for name, error in errors.items()}),
        "reference_share": max((best[name].gap[:, None] / errors[name]).max() for name in named),
    }


def draw_panel(axes: Axes, results: Results) -> None:
    for index, (name, errors) in enumerate(results["log10_error"].items()):
        each, style = data.by_replication(results, name), {"color": plotting.colour(index)}
        plotting.mean_curve(
            axes, results["num_levels"], errors, each, marker=".", label=name, **style
        )
    axes.set_xscale("log")
    plotting.finish(
        axes, "Separable problems", "number of levels k", "log10 of the objective's error"
    )


def draw(results: Results) -> dict[str, Figure]:
    figure, (axes,) = plotting.panels(1)
    draw_panel(axes, results)
    return {"figure3_middle": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    slopes = [
        (
            f"The error of '{name}' tends to the slope {-1 if name == 'absolute' else -2}.",
            f"{data.slope(results['num_levels'], errors):.2f} over the last decade",
        )
        for name, errors in results["log10_error"].items()
    ]
    share = f"its gap is at most {results['reference_share']:.1e} of any error"
    return [*slopes, ("The reference optimum is well below the errors plotted.", share)]


EXPERIMENT = runner.Experiment("discretization", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
