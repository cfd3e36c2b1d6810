"""Checks the harsh properties on fresh seeds, until the time is up or one fails."""

import argparse
import collections
import itertools
import time

import jax
import numpy as np

import harsh
import harsh_floors
import harsh_losses
import harsh_minimize
import harsh_terms
import harsh_unimodal
import harsh_units
from reference import FORMULAS, KINDS
from trips import vector_code

MODULES = harsh, harsh_losses, harsh_minimize, harsh_terms, harsh_unimodal
UNITS = {
    harsh_units.CurveSetting: harsh_units.check_curve,
    harsh_units.FitSetting: harsh_units.check_fit,
}
# A setting takes seconds to compile, so it is kept for a while.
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
        harsh_minimize.Setting,
        itertools.product(KINDS, harsh_minimize.LOSSES, DTYPES, BOTH, ("auto", "frank_wolfe")),
    ),
    *itertools.starmap(
        harsh_unimodal.Setting, itertools.product(harsh_unimodal.LOSSES, DTYPES, BOTH)
    ),
    *itertools.starmap(
        harsh_units.FitSetting,
        itertools.product(KINDS, harsh_units.LOSSES, ("", "quadratic", "absolute")),
    ),
    *[*itertools.starmap(harsh_terms.Setting, itertools.product(harsh_terms.ORDERS, DTYPES))] * 10,
    # Curves have few settings, so each is listed often enough to get its turn.
    *[*map(harsh_units.CurveSetting, harsh_units.INTERPOLATIONS)] * 10,
    # Each of these stands for many losses, which are drawn when its turn comes.
    *[harsh_losses.Setting((), dtype, bounded) for dtype in DTYPES for bounded in BOTH] * 50,
]


def words_of(setting):
    return set(str(setting).split("-"))


def repeated(check_batch, setting, rng, deadline):
    """The mean result of a check on fresh batches for a while, and the number of problems."""
    shares, stop = [], None
    while stop is None or time.monotonic() < stop:
        shares.append(check_batch(setting, rng.integers(2**31), setting.batch))
        stop = stop or min(time.monotonic() + SECONDS_PER_SETTING, deadline)
    return np.mean(shares), len(shares) * setting.batch


def check(setting, rng, deadline, composed_shares):
    """Checks one setting for a while. Gives the counts of what was checked."""
    if type(setting) in UNITS:
        share, count = repeated(UNITS[type(setting)], setting, rng, deadline)
        print(f"{setting}: {share:.1%} of {count:,} compared", flush=True)
        return {"derivatives at extreme sizes": round(share * count)}
    module = next(each for each in MODULES if isinstance(setting, each.Setting))
    if module is harsh_losses:
        setting = setting._replace(tree=harsh_losses.random_tree(rng))
        harsh_losses.check_enclosures(setting.tree, setting.dtype, rng.integers(2**31))
    share, count = repeated(module.check_certificates, setting, rng, deadline)
    if module is harsh_terms:
        print(f"{setting}: {share:.1%} of {count:,} read as sums", flush=True)
        return {"compositions that were read as sums": round(share * count)}
    print(f"{setting}: {share:.1%} of {count:,} converged", flush=True)
    if module is harsh_losses:
        # The fits with one loss mostly converge or fail together, so each loss counts once.
        shares = composed_shares[setting.bounded]
        shares.append(share)
        harsh_floors.require_share(setting, np.mean(shares), len(shares))
        return {"composed losses": 1, f"certificates of those in {setting.dtype}": count}
    harsh_floors.require_share(setting, share, count)
    if module is harsh_unimodal:
        return {"certificates of unimodal fits": count}
    if module is harsh_minimize:
        return {"certificates of minimize": count}
    if harsh.takes_one_pass(setting):
        harsh.check_against_bisection(setting, rng.integers(2**31), setting.batch)
    if harsh.has_vector_code(setting):
        share, checked = repeated(harsh.check_vector_code, setting, rng, deadline)
        harsh_floors.require_share(setting, share, checked)
    if not (setting.starved or setting.boxed):
        harsh.check_padding(setting, rng.integers(2**31), 40)
    if setting.loss in ("absolute", "quantile", "expectile", "custom") or setting.starved:
        return {"certificates": count}
    share = harsh.check_derivatives(setting, rng.integers(2**31), setting.batch)
    if harsh.has_vector_code(setting):
        with vector_code():
            harsh.check_derivatives(setting, rng.integers(2**31), setting.batch)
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
    composed_shares = collections.defaultdict(list)
    deadline = time.monotonic() + 60 * flags.minutes
    for index in itertools.cycle(rng.permutation(len(chosen))):
        totals.update(check(chosen[index], rng, deadline, composed_shares))
        jax.clear_caches()
        if time.monotonic() > deadline:
            break
    print("No fault in", " and ".join(f"{count:,} {name}" for name, count in totals.items()))


if __name__ == "__main__":
    main()
