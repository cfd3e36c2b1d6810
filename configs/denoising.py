"""Total variation with gross outliers. Each pair of weights is for the signal and the image."""

from ml_collections import ConfigDict

from experiments import variants

# Each weight gave its loss the least error on the data of other seeds.
FULL = {
    "seed": 0,
    "n": 400,
    "side": 48,
    "noise": 0.03,
    "corruption": 0.5,
    "scale": 0.05,
    "squared_weights": (0.4, 0.1),
    "absolute_weights": (3.0, 0.7),
    "cauchy_weights": (0.06, 0.012),
    "local_steps": 50,
}
SMOKE = {"n": 200, "side": 32, "local_steps": 10}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
