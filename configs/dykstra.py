"""Figure 3, left."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 200,
    "noise": 0.03,
    "corruption": 0.5,
    "replications": 20,
    "scale": 0.02,
    "num_levels": variants.quarter_decades(1, 3.5),
    "num_steps": 40,
}
SMOKE = {"n": 30, "replications": 2, "num_levels": (10, 100), "num_steps": 30}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
