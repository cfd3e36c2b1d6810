"""Figures 2 and 4. Another `loss`, `corruption` or `signal` leaves the paper's setting."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 200,
    "noise": 0.03,
    "replications": 20,
    "num_levels": 1000,
    "loss": "cauchy",
    "corruption": "the paper's opposite line",
    "signal": "line",
    "scales": (0.01, 0.001),
    "corruptions": tuple(step / 20 for step in range(20)),
    "example_corruption": 0.5,
    "panel_corruptions": (0.25, 0.4, 0.5, 0.6, 0.75, 0.9),
    "max_local_steps": 1_000_000,
}
SMOKE = {"replications": 3, "num_levels": 200, "corruptions": (0.0,)}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
