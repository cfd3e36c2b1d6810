"""Checks the properties of `harsh.py` on fresh seeds, until the time is up or one fails."""

import argparse
import collections
import itertools
import time

import jax
import numpy as np

import harsh
from reference import FORMULAS, KINDS

# A setting takes seconds to compile, so it is kept for a while.
SECONDS_PER_SETTING = 8


def settings(rng):
    """Every setting, in a random sequence, again and again."""
    options = KINDS, [*FORMULAS, "custom"], ("float32", "float64"), (False, True), (False, True)
    every = [harsh.Setting(*values) for values in itertools.product(*options)]
    while True:
        yield from (every[index] for index in rng.permutation(len(every)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5, help="How long to run.")
    parser.add_argument("--seed", type=int, default=time.time_ns() % 10**9)
    parser.add_argument("--only", default="", help="Words that a setting must have: chain-smooth.")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"Seed {flags.seed}")
    words = set(filter(None, flags.only.split("-")))
    if unknown := words - {*KINDS, *FORMULAS, "custom", "float32", "float64", "smooth", "starved"}:
        parser.error(f"No setting has the word {unknown.pop()}.")
    rng, totals = np.random.default_rng(flags.seed), collections.Counter()
    deadline = time.monotonic() + 60 * flags.minutes
    for setting in itertools.islice(settings(rng), 10**6):
        if not words <= set(str(setting).split("-")):
            continue
        shares = [harsh.check_certificates(setting, rng.integers(2**31), setting.batch)]
        stop = min(time.monotonic() + SECONDS_PER_SETTING, deadline)
        while time.monotonic() < stop:
            shares.append(harsh.check_certificates(setting, rng.integers(2**31), setting.batch))
        totals["certificates"] += len(shares) * setting.batch
        if setting.loss not in ("absolute", "quantile", "custom") and not setting.starved:
            share = harsh.check_derivatives(setting, rng.integers(2**31), setting.batch)
            totals["derivatives"] += round(share * setting.batch)
        print(
            f"{setting}: {np.mean(shares):.1%} of {len(shares) * setting.batch:,} converged",
            flush=True,
        )
        jax.clear_caches()
        if time.monotonic() > deadline:
            break
    print("No fault in", " and ".join(f"{count:,} {name}" for name, count in totals.items()))


if __name__ == "__main__":
    main()
