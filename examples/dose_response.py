"""A dose-response curve, with a band that holds at all doses at once.

Usage: python examples/dose_response.py [FILE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import isojax


def response(dose: np.ndarray) -> np.ndarray:
    """The true share that responds, which is a half at a dose of 4."""
    return dose**3 / (dose**3 + 4**3)


# Fifty subjects at each of twelve doses.
doses, grid = np.arange(1, 13) * 0.75, np.linspace(0.75, 9, 1101)
dose = np.repeat(doses, 50)
responded = 1.0 * (np.random.default_rng(0).random(len(dose)) < response(dose))

curve = isojax.fit_curve(dose, responded, loss=isojax.losses.bernoulli(), interpolation="centered")
lower, upper = isojax.confidence_band(dose, responded, grid)
# The band holds everywhere at once, so the doses at which it allows a half form an interval.
low, high = grid[(lower <= 0.5) & (upper >= 0.5)][[0, -1]]
print(
    f"The 50% dose is {curve.inverse(0.5):.2f}, with a 95% interval from {low:.2f} to {high:.2f}."
)

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
axes.fill_between(grid, lower, upper, alpha=0.2, label="95% band")
axes.plot(doses, responded.reshape(12, -1).mean(axis=1), "o", color="0.4", label="observed")
axes.plot(grid, response(grid), ":", color="black", label="truth")
axes.plot(grid, curve(grid), color="#0072B2", label="fit")
axes.plot([low, high], [0.5, 0.5], "|-", color="#D55E00", label="50% dose")
axes.set(xlabel="dose", ylabel="share that responds")
axes.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "dose_response.png")
