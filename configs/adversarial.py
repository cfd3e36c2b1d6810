"""Each loss under several kinds of corruption. Scales are in units of the noise."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 200,
    "noise": 0.03,
    "replications": 20,
    "corruptions": tuple(step / 10 for step in range(9)),
    "huber_scale": 1.345,
    "cauchy_scale": 0.3,
    "welsch_scale": 1.0,
    "tukey_scale": 2.0,
    "truncated_scale": 1.0,
}
SMOKE = {"n": 100, "replications": 2, "corruptions": (0.0, 0.5)}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
