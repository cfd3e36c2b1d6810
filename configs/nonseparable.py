"""Figure 3, right, and Figure 5. The `prior_` fields are for the left panel of Figure 5."""

from ml_collections import ConfigDict

from experiments import variants

FULL = {
    "seed": 0,
    "n": 25,
    "noise": 0.03,
    "corruption": 0.25,
    "replications": 6,
    "scale": 0.1,
    "smoothness": 0.02,
    "degrees": (0, 1, 2),
    "num_levels": (4, 8, 16, 32, 56, 100),
    "trace_levels": (32, 100),
    "num_steps": 50,
    "prior_n": 200,
    "prior_scale": 0.03,
    "prior_smoothness": 0.1,
}
SMOKE = {
    "degrees": (0, 2),
    "replications": 2,
    "num_levels": (16,),
    "trace_levels": (16,),
    "num_steps": 20,
    "prior_n": 50,
    "prior_smoothness": 0.02,
}


def get_config(variant: str | None = None) -> ConfigDict:
    return variants.select(variant, FULL, SMOKE)
