"""Past the paper: total-variation denoising of a step signal and an image with gross outliers."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

import isojax
from experiments._support import plotting, runner
from experiments._support.runner import Results
from isojax import losses, orders, penalties

_METHODS = "squared", "absolute", "local", "cauchy"
_TITLES = {
    "squared": "Squared loss",
    "absolute": "Absolute loss",
    "local": "Cauchy, local method",
    "cauchy": "Cauchy, global optimum",
}


def _steps(n: int) -> np.ndarray:
    return np.array([0.15, 0.9, 0.5, 0.05, 0.75])[np.arange(n) * 5 // n]


def _picture(side: int) -> np.ndarray:
    """A bright disc and a grey rectangle on a dark ground."""
    u, v = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    ground = np.where((abs(u - 0.72) < 0.17) & (abs(v - 0.62) < 0.28), 0.55, 0.1)
    return np.where(np.hypot(u - 0.3, v - 0.35) < 0.22, 0.9, ground)


def _fit(y: jax.Array, weight: float, **options: object) -> isojax.Solution:
    order, penalty = orders.grid(y.shape), penalties.absolute(weight)
    return isojax.isotonic_regression(y, order, penalty=penalty, ordered=False, **options)  # type: ignore[arg-type]


def _local(y: jax.Array, weight: float, scale: float, steps: int) -> jax.Array:
    """Reweighted least squares from the observations, as in the paper's section 6."""

    def step(_: int, x: jax.Array) -> jax.Array:
        return _fit(y, weight, weights=1 / (1 + ((x - y) / scale) ** 2)).x

    return jax.lax.fori_loop(0, steps, step, y)


def _objective(x: jax.Array, y: jax.Array, weight: float, scale: float) -> jax.Array:
    variation = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in range(x.ndim))
    return losses.cauchy(scale)(x, y).sum() + weight * variation


def _denoised(truth: np.ndarray, index: int, config: ConfigDict) -> Results:
    rng, scale = np.random.default_rng([config.seed, index]), config.scale
    clean = truth + config.noise * rng.normal(size=truth.shape)
    is_corrupted = rng.random(truth.shape) < config.corruption
    y = jnp.asarray(np.where(is_corrupted, rng.random(truth.shape), clean))
    weight = config.cauchy_weights[index]
    best = _fit(y, weight, loss=losses.cauchy(scale))
    fits = {
        "squared": _fit(y, config.squared_weights[index]).x,
        "absolute": _fit(y, config.absolute_weights[index], loss=losses.absolute()).x,
        "local": _local(y, weight, scale, config.local_steps),
        "cauchy": best.x,
    }
    return {
        "truth": truth,
        "y": y,
        "fits": fits,
        "error": {name: np.abs(x - truth).mean() for name, x in fits.items()},
        "local_value": _objective(fits["local"], y, weight, scale),
        "value": best.value,
        "lower_bound": best.lower_bound,
    }


def compute(config: ConfigDict) -> Results:
    for field in ("squared_weights", "absolute_weights", "cauchy_weights"):
        if len(config[field]) != 2:
            raise ValueError(f"config.{field} must hold two weights: the signal's and the image's.")
    return {
        "signal": _denoised(_steps(config.n), 0, config),
        "image": _denoised(_picture(config.side), 1, config),
    }


def draw(results: Results) -> dict[str, Figure]:
    figure = Figure(figsize=(16, 6.6), layout="constrained")
    above, below = figure.subplots(2, 1 + len(_METHODS))
    signal, image = results["signal"], results["image"]
    t = np.linspace(0, 1, len(signal["y"]))
    for name, line, picture in zip((None, *_METHODS), above, below, strict=True):
        line.plot(t, signal["truth"], color=plotting.BLACK, linewidth=1, label="truth")
        if name is None:
            line.plot(t, signal["y"], "x", color=plotting.PINK, markersize=3, label="observations")
            titles = ["Observations"] * 2
        else:
            line.plot(t, signal["fits"][name], color=plotting.ORANGE, label="fit")
            errors = (data["error"][name] for data in (signal, image))
            titles = [f"{_TITLES[name]}\nmean error {error:.3f}" for error in errors]
        line.set_ylim(-0.05, 1.2)
        plotting.finish(line, titles[0], "t", "value", ncols=2, loc="upper center")
        picture.imshow(image["fits"][name] if name else image["y"], cmap="gray", vmin=0, vmax=1)
        picture.set(title=titles[1], xticks=[], yticks=[])
    return {"denoising": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    both = [(kind, results[kind]) for kind in ("signal", "image")]
    errors = "; ".join(
        f"{kind}, " + ", ".join(f"{name}: {data['error'][name]:.4f}" for name in _METHODS)
        for kind, data in both
    )
    values = "; ".join(
        f"{kind}, local {data['local_value']:.5f}, global {data['value']:.5f}, "
        f"bound {data['lower_bound']:.5f}"
        for kind, data in both
    )
    return [
        ("With total variation too, the non-convex loss has the least mean error.", errors),
        ("The local method stops above the certified optimum.", values),
    ]


EXPERIMENT = runner.Experiment("denoising", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
