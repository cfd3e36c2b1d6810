"""The semidefinite relaxations."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "sizes": (3, 4, 6, 8, 12),
    "replications": 300,
}
SMOKE = {"sizes": (3,), "replications": 20}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
