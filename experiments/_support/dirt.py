"""Ways in which real readings of a rising signal go wrong."""

import numpy as np

KINDS = ("uniform", "codes", "decimal points", "stuck", "bursts", "reset", "heavy tails")
# A sensor sticks, or a burst lasts, for this many readings.
_RUN = 20


def spoilt(
    truth: np.ndarray, noise: float, kind: str, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Noisy readings, of which about this share are wrong in one of the `KINDS` of way."""
    n, extent = len(truth), truth[-1] - truth[0]
    y, is_hit = truth + noise * rng.normal(size=n), rng.random(n) < share
    runs = np.arange(n) // _RUN
    in_run = (rng.random(runs[-1] + 1) < share)[runs]
    if kind == "stuck":
        return y[np.maximum.accumulate(np.where(in_run, 0, np.arange(n)))]
    if kind == "bursts":
        return y + in_run * rng.normal(0, extent / 3, runs[-1] + 1)[runs]
    if kind == "reset":
        start = round((1 - share) * n)
        return y - (np.arange(n) >= start) * (truth[start - 1] - truth[0])
    wrong = {
        "uniform": rng.uniform(truth[0], truth[-1], n),
        "codes": rng.choice([0, -1, 9999], n),
        "decimal points": y * rng.choice([0.01, 0.1, 10, 100], n),
        "heavy tails": y + 10 * noise * rng.standard_cauchy(n),
    }
    return np.where(is_hit, wrong[kind], y)


def readings(
    n: int, share: float, kind: str = "uniform", seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A meter that rises by 40 on average, and its readings with a noise of 1."""
    rng = np.random.default_rng(seed)
    truth = rng.exponential(40, n).cumsum()
    return truth, spoilt(truth, 1.0, kind, share, rng)
