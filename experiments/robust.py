"""Figures 2 and 4: a non-convex loss, solved globally, withstands corrupted data."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from tqdm import tqdm

import isojax
from experiments._support import data, plotting, runner
from experiments._support.runner import Results
from isojax import local, losses, orders, separable

_PAPER = {"loss": "cauchy", "corruption": data.OPPOSITE, "signal": "line"}


def _loss(config: ConfigDict, scale: float) -> losses.Loss:
    return getattr(losses, config.loss)(scale)


def _methods(config: ConfigDict) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """A function from a batch of observations to each method's fits."""
    options: dict[str, Any] = {"order": orders.chain(config.n, False), "bounds": (0, 1)}
    solve = data.replicated(
        lambda y, loss: (
            isojax.isotonic_regression(y, loss=loss, num_levels=config.num_levels, **options).x
        )
    )
    descend = data.replicated(
        lambda y, loss: local.majorize_minimize(
            y, loss=loss, max_steps=config.max_local_steps, **options
        )
    )

    name = "log" if config.loss == "cauchy" else config.loss

    def fit(y: np.ndarray) -> dict[str, np.ndarray]:
        fits = {"square": solve(y, losses.squared()), "absolute": solve(y, losses.absolute())}
        for scale in config.scales:
            baseline = descend(y, _loss(config, scale))
            if baseline.num_steps.max() >= config.max_local_steps:
                raise ValueError(
                    "The local baseline did not converge. Raise config.max_local_steps."
                )
            fits[f"{name}, κ={scale:g}"] = solve(y, _loss(config, scale))
            fits[f"local, κ={scale:g}"] = baseline.x
        return fits

    return fit


def _cut_error(config: ConfigDict, y: np.ndarray) -> float:
    """How far the paper's minimum cut is from the dynamic program's value, relatively."""
    order, loss = orders.chain(config.n, False), _loss(config, config.scales[0])
    costs = np.asarray(loss(jnp.linspace(0, 1, config.num_levels)[None], jnp.asarray(y)[:, None]))
    by_cut = costs[np.arange(config.n), separable.choose_levels(costs, order, method="cut")].sum()
    fit = isojax.isotonic_regression(
        y, order, loss=loss, bounds=(0, 1), num_levels=config.num_levels
    )
    return abs(by_cut - float(fit.value)) / (float(fit.value) or 1)


def compute(config: ConfigDict) -> Results:
    fit, errors, examples = _methods(config), {}, {}
    shown = {config.example_corruption, *config.panel_corruptions}
    for share in tqdm(sorted({*config.corruptions, *shown}), desc="robust"):
        y = data.observations(
            config.n,
            share,
            config.noise,
            config.seed,
            config.replications,
            config.corruption,
            config.signal,
        )
        fits = fit(y)
        truth = data.signal(config.n, config.signal)
        squares = errors[share] = {
            name: np.mean((x - truth) ** 2, axis=1) for name, x in fits.items()
        }
        # The example is the replication in which the local baseline has its median error.
        row = np.argsort(squares[f"local, κ={config.scales[0]:g}"])[len(y) // 2]
        examples[share] = {
            "corruption": share,
            "y": y[row],
            "fits": {name: x[row] for name, x in fits.items()},
        }
    return {
        "corruptions": list(errors),
        **data.log_errors({name: [row[name] for row in errors.values()] for name in fits}),
        "example": examples[config.example_corruption],
        "cut_error": _cut_error(config, examples[config.example_corruption]["y"]),
        "panels": [examples[share] for share in config.panel_corruptions],
    }


def _style(name: str, names: list[str]) -> dict[str, Any]:
    # A local method has the colour of the global one, which comes just before it.
    exact = [other for other in names[: names.index(name) + 1] if not other.startswith("local")]
    colour = plotting.colour(len(exact) - 1)
    return {"color": colour, "linestyle": "--" if name.startswith("local") else "-", "label": name}


def _draw_fits(axes: Axes, example: Results, shape: str) -> None:
    t, names = plotting.observed(axes, example["y"]), list(example["fits"])
    axes.plot(
        t, data.signal(len(t), shape), ":", color=plotting.GREEN, linewidth=2, label="true signal"
    )
    for name in names[:4]:
        axes.plot(t, example["fits"][name], **_style(name, names))
    plotting.finish(
        axes, f"{example['corruption']:.0%} corrupted", "t", "value", ncols=3, loc="upper center"
    )


def draw(results: Results) -> dict[str, Figure]:
    second, (left, right) = plotting.panels(2)
    shape = (_PAPER | results["config"])["signal"]
    _draw_fits(left, results["example"], shape)
    for name, errors in results["log10_error"].items():
        each, style = data.by_replication(results, name), _style(name, list(results["log10_error"]))
        plotting.mean_curve(right, results["corruptions"], errors, each, **style)
    title = f"Mean of {results['config']['replications']} replications"
    plotting.finish(right, title, "share of corrupted data", "log10 of the mean squared error")
    if not (count := len(results["panels"])):
        return {"figure2": second}
    fourth, panels = plotting.panels(min(count, 3), -(-count // 3))
    for axes, example in zip(panels, results["panels"], strict=False):
        _draw_fits(axes, example, shape)
    for axes in panels[count:]:
        axes.remove()
    return {"figure2": second, "figure4": fourth}


def claims(results: Results) -> list[tuple[str, str]]:
    names = list(results["log10_error"])

    def errors(share: float, chosen: list[str]) -> str:
        if share not in results["corruptions"]:
            return f"not run at {share:.0%}"
        row = results["corruptions"].index(share)
        listed = "; ".join(f"{name}: {results['log10_error'][name][row]:.2f}" for name in chosen)
        return f"log10 error at {share:.0%}: {listed}"

    exact = [*names[:1], *names[2::2]]
    of_paper = [
        (
            "The square loss is not robust, and the absolute loss is somewhat more so.",
            errors(0.25, names[:2]),
        ),
        (
            "The non-convex loss still finds the signal at 50% corruption.",
            errors(0.5, [*names[:2], *names[2::2]]),
        ),
        ("Majorization-minimization does worse than the global optimum.", errors(0.5, names[2:])),
        ("The global optimum is still reasonable at 75%.", errors(0.75, exact)),
        ("It is not at 90%.", errors(0.9, exact)),
    ]
    config = _PAPER | results["config"]
    if changes := [
        f"{field}={config[field]}" for field in _PAPER if config[field] != _PAPER[field]
    ]:
        note = f"That claim is about the paper's setting, and this run has {', '.join(changes)}."
        of_paper = [(f"{claim} {note}", measured) for claim, measured in of_paper]
    return [
        *of_paper,
        *[
            (
                "One minimum cut gives the dynamic program's value.",
                f"they differ by {results[key]:.1e} of it",
            )
            for key in {"cut_error"} & set(results)
        ],
    ]


EXPERIMENT = runner.Experiment("robust", compute, draw, claims, ("figure4",))

if __name__ == "__main__":
    runner.main(EXPERIMENT)
