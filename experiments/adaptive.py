"""The certified continuous solver against the fixed grid, in loss evaluations and in time."""

import functools
import itertools
import timeit
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import black_box, data, plotting, runner
from experiments._support.runner import Results
from isojax import losses, orders


class _Counting:
    """A loss that counts its evaluations, slopes included, as they happen."""

    def __init__(self, loss: losses.Loss):
        self.loss, self.count = loss, 0

    def _add(self, size: int, _: Any) -> None:
        self.count += size

    def __call__(self, prediction: Array, target: Array) -> Array:
        jax.debug.callback(functools.partial(self._add, prediction.size), prediction.ravel()[0])
        return self.loss(prediction, target)


def compute(config: ConfigDict) -> Results:
    (y,) = data.observations(config.n, config.corruption, config.noise, config.seed, 1)
    fit = functools.partial(
        isojax.isotonic_regression, y, orders.chain(config.n, False), bounds=(0, 1)
    )
    loss = losses.cauchy(config.scale)
    best, counting = fit(loss=loss, tol=1e-13), _Counting(loss)

    def measure(**options: Any) -> Results:
        result = fit(loss=loss, **options)
        seconds = min(
            timeit.repeat(
                lambda: jax.block_until_ready(fit(loss=loss, **options)), number=1, repeat=3
            )
        )
        return {
            "error": (result.value - best.lower_bound) / best.value,
            "gap": result.gap / best.value,
            "seconds": seconds,
        }

    def count(tol: float) -> Results:
        # Only a user's own loss can count, and it has a looser bound than the built-in one.
        counting.count = 0
        result = jax.block_until_ready(
            fit(loss=losses.custom(counting, max_curvature=1, centered=True), tol=tol)
        )
        jax.effects_barrier()
        error, gap = (result.value - best.lower_bound) / best.value, result.gap / best.value
        return {"error": error, "gap": gap, "evaluations": counting.count / config.n}

    return {
        "grid": [
            measure(num_levels=k) | {"evaluations": k} for k in tqdm(config.num_levels, desc="grid")
        ],
        "timed": [measure(tol=tol) for tol in tqdm(config.tolerances, desc="adaptive")],
        "counted": [count(tol) for tol in tqdm(config.tolerances, desc="counting")],
        "black_box": black_box.compute(
            config.noise, config.seed, config.box_degrees, config.box_levels, config.tolerances
        ),
        "reference_gap": best.gap / best.value,
    }


def _draw_black_box(axes: Axes, results: Results) -> None:
    colours = plotting.ORANGE, plotting.BLACK, plotting.GREEN, plotting.PINK
    curves = [
        (runs, "error", ".-", colour, f"Taylor {name}: error")
        for (name, runs), colour in zip(results["taylor"].items(), itertools.cycle(colours))
    ]
    curves += [
        (results["adaptive"], "gap", ".--", plotting.BLUE, "adaptive: certified gap"),
        (results["adaptive"], "error", ".-", plotting.BLUE, "adaptive: error"),
    ]
    for runs, key, style, colour, label in curves:
        axes.loglog(
            *np.transpose([(run["evaluations"], run[key]) for run in runs]),
            style,
            color=colour,
            label=label,
        )
    plotting.finish(
        axes,
        "Any submodular function",
        "evaluations of H, or of its expansion",
        "relative error of the objective",
    )


def _black_box_claims(results: Results) -> list[tuple[str, str]]:
    last, plain, promised = results["adaptive"][-1], results["plain"], results["promised"]
    return [
        (
            "Ours: any submodular function has an adaptive scheme.",
            f"gap {last['gap']:.1e} at {last['evaluations']:,} evaluations",
        ),
        (
            "The paper's k and t suffice for a wanted error.",
            f"k = {plain['num_levels']} and t = {plain['num_steps']} gave {plain['accuracy']:.1e}, "
            f"for which it asks k = {promised['num_levels']:,} and t = {promised['num_steps']:.1e}",
        ),
    ]


def draw(results: Results) -> dict[str, Figure]:
    figure, panels = plotting.panels(2 + ("black_box" in results))
    views = (
        ("evaluations", "counted", "loss evaluations per point", "Through losses.custom"),
        ("seconds", "timed", "seconds, warm", "With the built-in loss"),
    )
    for axes, (cost, runs, label, title) in zip(panels, views, strict=False):
        for source, key, style, colour, name in (
            ("grid", "error", ".-", plotting.ORANGE, "fixed grid: error"),
            (runs, "gap", ".--", plotting.BLUE, "adaptive: certified gap"),
            (runs, "error", ".-", plotting.BLUE, "adaptive: error"),
        ):
            axes.loglog(
                *np.transpose([(run[cost], run[key]) for run in results[source]]),
                style,
                color=colour,
                label=name,
            )
        plotting.finish(axes, title, label, "relative error of the objective")
    if "black_box" in results:
        _draw_black_box(panels[-1], results["black_box"])
    return {"adaptive": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    grid, timed, counted = (results[name][-1] for name in ("grid", "timed", "counted"))
    return [
        (
            "Ours: adaptive cells reach a smaller error with fewer evaluations.",
            f"grid: error {grid['error']:.1e} at {grid['evaluations']} per point; "
            f"adaptive: gap {counted['gap']:.1e} at {counted['evaluations']:.0f}",
        ),
        (
            "Ours: they do so in less time.",
            f"grid: {grid['seconds']:.3f} s; "
            f"adaptive: gap {timed['gap']:.1e} in {timed['seconds']:.3f} s",
        ),
        *(_black_box_claims(results["black_box"]) if "black_box" in results else ()),
    ]


EXPERIMENT = runner.Experiment("adaptive", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
