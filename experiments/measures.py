"""Figure 1: a measure's reversed cumulative function and its inverse, and stochastic dominance."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict
from scipy import stats

from experiments._support import plotting, runner
from experiments._support.runner import Results
from isojax import measures


def compute(config: ConfigDict) -> Results:
    x = (np.arange(config.num_atoms) + 0.5) / config.num_atoms
    densities = {
        "μ": stats.beta.pdf(x, *config.upper_shape),
        "ν": stats.beta.pdf(x, *config.lower_shape),
    }
    named = {
        name: measures.Measure(jnp.array(x), jnp.array(density))
        for name, density in densities.items()
    }
    return {
        "x": x,
        "density": densities,
        "reversed_cdf": {
            name: measures.reversed_cdf(measure, x) for name, measure in named.items()
        },
        "inverse": measures.inverse_reversed_cdf(named["μ"], x),
        "dominates": measures.dominates(named["μ"], named["ν"]),
        "overlap": np.minimum(*densities.values()).mean(),
    }


def draw(results: Results) -> dict[str, Figure]:
    figure, (left, right) = plotting.panels(2)
    x = results["x"]
    for axes, names in ((left, "μ"), (right, "μν")):
        for name, colour in zip(names, (plotting.BLUE, plotting.ORANGE), strict=False):
            density = np.array(results["density"][name])
            axes.fill_between(
                x,
                density / density.max() / 2,
                color=colour,
                alpha=0.2,
                label=f"density of {name}, scaled",
            )
            axes.plot(x, results["reversed_cdf"][name], color=colour, label=f"F of {name}")
        axes.set_ylim(0, 1.25)
    left.plot(x, results["inverse"], "--", color=plotting.BLACK, label="inverse of F")
    plotting.finish(
        left,
        "Reversed cumulative function F",
        "x, or t for the inverse",
        "F(x), or its inverse",
        ncols=3,
        loc="upper center",
    )
    plotting.finish(right, "Stochastic dominance", "x", "F(x)", ncols=2, loc="upper center")
    return {"figure1": figure}


def claims(results: Results) -> list[tuple[str, str]]:
    measured = (
        f"μ dominates ν: {results['dominates']}; they share {results['overlap']:.0%} of their mass"
    )
    return [("One measure can dominate another while their densities overlap.", measured)]


EXPERIMENT = runner.Experiment("measures", compute, draw, claims)

if __name__ == "__main__":
    runner.main(EXPERIMENT)
