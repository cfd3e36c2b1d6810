"""Figure 1. The measures are beta distributions with these shapes."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "num_atoms": 1000,
    "upper_shape": (6.0, 3.0),
    "lower_shape": (3.0, 5.0),
}
SMOKE = {"num_atoms": 100}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
