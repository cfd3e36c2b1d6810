"""A monotone surface. Needs scikit-learn. Usage: python examples/surface.py [FILE.png]"""

import sys

import numpy as np
from matplotlib.figure import Figure

from isojax.sklearn import IsotonicRegressor

# Demand rises with quality and falls with price, and a fifth of the records are noise.
rng = np.random.default_rng(0)
X = rng.random((600, 2))
demand = 1 / (1 + np.exp(5 * (X[:, 1] - X[:, 0])))
y = np.where(rng.random(600) < 0.2, rng.random(600), demand + rng.normal(0, 0.03, 600))

model = IsotonicRegressor("tukey", increasing=[True, False]).fit(X, y)
print(f"mean absolute error {np.abs(model.predict(X) - demand).mean():.3f}, gap {model.gap_:.1e}")

axis = np.linspace(0, 1, 200)
surface = model.predict(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.scatter(*X.T, c=y, s=14, vmin=0, vmax=1)
image = right.pcolormesh(axis, axis, surface.reshape(200, 200), vmin=0, vmax=1)
left.set(xlabel="quality", ylabel="price", title="Records")
right.set(xlabel="quality", ylabel="price", title="Fit")
figure.colorbar(image, label="demand")
figure.savefig(sys.argv[1] if sys.argv[1:] else "surface.png")
