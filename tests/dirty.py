"""Meter readings whose range is many times their noise, spoilt in the ways that real ones are."""

import numpy as np

KINDS = ("uniform", "codes", "decimal points", "stuck", "bursts", "reset", "heavy tails")


def readings(n, share, kind="uniform", seed=0):
    """The truth, and readings with unit noise. Steps average 40."""
    rng = np.random.default_rng(seed)
    truth = rng.exponential(40, n).cumsum()
    y, spoilt = truth + rng.normal(size=n), rng.random(n) < share
    in_runs = np.repeat(rng.random(n // 20 + 1) < share, 20)[:n]
    if kind == "uniform":
        y = np.where(spoilt, rng.uniform(0, truth[-1], n), y)
    elif kind == "codes":
        y = np.where(spoilt, rng.choice([0, -1, 9999], n), y)
    elif kind == "decimal points":
        y = np.where(spoilt, y * rng.choice([0.01, 0.1, 10, 100], n), y)
    elif kind == "stuck":
        y = y[np.maximum.accumulate(np.where(in_runs, 0, np.arange(n)))]
    elif kind == "bursts":
        y = y + in_runs * np.repeat(rng.normal(0, truth[-1] / 10, n // 20 + 1), 20)[:n]
    elif kind == "reset":
        start = round((1 - share) * n)
        y[start:] -= truth[start - 1]
    else:
        y = truth + rng.standard_cauchy(n) / share
    return truth, y
