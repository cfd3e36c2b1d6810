"""Checks the harsh properties on fresh seeds, until the time is up or one fails."""

import argparse
import collections
import itertools
import time

import jax
import numpy as np

import harsh
import harsh_losses
import harsh_minimize
from reference import FORMULAS, KINDS

# A setting takes seconds to compile, so it is kept for a while.
MODULES = harsh, harsh_losses, harsh_minimize
SECONDS_PER_SETTING = 8
DTYPES, BOTH = ("float32", "float64"), (False, True)
# The penalty, and whether the order is dropped.
EDGES = [("", False), ("hinge", True), *itertools.product(("quadratic", "absolute"), BOTH)]
SETTINGS = [
    *(
        harsh.Setting(*plain, *edges, *flags)
        for plain in itertools.product(KINDS, [*FORMULAS, "custom", "convex"], DTYPES)
        for edges in EDGES
        for flags in itertools.product(BOTH, BOTH)
    ),
    *itertools.starmap(
        harsh_minimize.Setting, itertools.product(KINDS, harsh_minimize.LOSSES, DTYPES, BOTH)
    ),
    # Each of these stands for many losses, which are drawn when its turn comes.
    *[harsh_losses.Setting((), dtype, bounded) for dtype in DTYPES for bounded in BOTH] * 50,
]


def words_of(setting):
    return set(str(setting).split("-"))


def check(setting, rng, deadline):
    """Checks one setting for a while. Gives the counts of what was checked."""
    module = next(each for each in MODULES if isinstance(setting, each.Setting))
    if module is harsh_losses:
        setting = setting._replace(tree=harsh_losses.random_tree(rng))
        harsh_losses.check_enclosures(setting.tree, setting.dtype, rng.integers(2**31))
    shares, stop = [], None
    while stop is None or time.monotonic() < stop:
        shares.append(module.check_certificates(setting, rng.integers(2**31), setting.batch))
        stop = stop or min(time.monotonic() + SECONDS_PER_SETTING, deadline)
    count = len(shares) * setting.batch
    print(f"{setting}: {np.mean(shares):.1%} of {count:,} converged", flush=True)
    if module is harsh_losses:
        return {"composed losses": 1, f"certificates of those in {setting.dtype}": count}
    if module is harsh_minimize:
        return {"certificates of minimize": count}
    if harsh.takes_one_pass(setting):
        harsh.check_against_bisection(setting, rng.integers(2**31), setting.batch)
    if not (setting.starved or setting.boxed):
        harsh.check_padding(setting, rng.integers(2**31), 40)
    if setting.loss in ("absolute", "quantile", "expectile", "custom") or setting.starved:
        return {"certificates": count}
    share = harsh.check_derivatives(setting, rng.integers(2**31), setting.batch)
    return {"certificates": count, "derivatives": round(share * setting.batch)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5, help="How long to run.")
    parser.add_argument("--seed", type=int, default=time.time_ns() % 10**9)
    parser.add_argument("--only", default="", help="Words that a setting must have: chain-float32.")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Seed {flags.seed}")
    words = set(filter(None, flags.only.split("-")))
    chosen = [setting for setting in SETTINGS if words <= words_of(setting)]
    if not chosen:
        parser.error(f"No setting has all the words of {flags.only}.")
    rng, totals = np.random.default_rng(flags.seed), collections.Counter()
    deadline = time.monotonic() + 60 * flags.minutes
    for index in itertools.cycle(rng.permutation(len(chosen))):
        totals.update(check(chosen[index], rng, deadline))
        jax.clear_caches()
        if time.monotonic() > deadline:
            break
    print("No fault in", " and ".join(f"{count:,} {name}" for name, count in totals.items()))


if __name__ == "__main__":
    main()
