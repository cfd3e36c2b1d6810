"""Figure 3, middle."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 200,
    "noise": 0.03,
    "corruption": 0.5,
    "replications": 20,
    "scales": (0.1, 0.001),
    "num_levels": variants.quarter_decades(1, 4.5),
}
SMOKE = {"replications": 4, "num_levels": (1000, 10_000)}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
