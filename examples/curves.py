"""Robust and quantile curves. Needs scikit-learn. Usage: python examples/curves.py [FILE.png]"""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

from isojax.sklearn import IsotonicRegressor

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)

# A saturating response, where a third of the readings come from a sensor stuck near zero.
rng = np.random.default_rng(0)
dose = np.sort(rng.uniform(0, 5, 250))
response = np.where(rng.random(250) < 1 / 3, 0, 1 - np.exp(-dose)) + rng.normal(0, 0.04, 250)
left.plot(dose, response, ".", color="0.7", label="readings")
for loss, colour in (("squared", "#D55E00"), ("cauchy", "#0072B2")):
    model = IsotonicRegressor(loss).fit(dose, response)
    left.plot(dose, model.predict(dose), color=colour, label=loss)
    print(f"{loss}: value {model.value_:.5f}, proven at least {model.lower_bound_:.5f}")
left.set(xlabel="dose", ylabel="response", title="A robust curve")
left.legend()

# The diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004).
features, progression = load_diabetes(return_X_y=True, scaled=False)
bmi, queries = features[:, 2], np.linspace(18, 42, 200)
right.plot(bmi, progression, ".", color="0.7")
for level, colour in ((0.9, "#D55E00"), (0.5, "#000000"), (0.1, "#0072B2")):
    model = IsotonicRegressor("quantile", quantile=level, interpolation="centered")
    right.plot(
        queries, model.fit(bmi, progression).predict(queries), color=colour, label=f"{level:.0%}"
    )
right.set(xlabel="body mass index", ylabel="disease progression", title="Quantile curves")
right.legend()

figure.savefig(sys.argv[1] if sys.argv[1:] else "curves.png")
