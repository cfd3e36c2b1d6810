"""The continuous solver against the fixed grid. The `box_` fields are for `minimize`."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 5000,
    "noise": 0.03,
    "corruption": 0.5,
    "scale": 0.05,
    "num_levels": (30, 100, 300, 1000, 3000, 10_000, 30_000),
    "tolerances": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10),
    "box_degrees": (0, 1, 2),
    "box_levels": (8, 24, 64),
}
SMOKE = {
    "n": 300,
    "num_levels": (100, 10_000),
    "tolerances": (1e-4, 1e-9),
    "box_degrees": (0,),
    "box_levels": (8,),
}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
