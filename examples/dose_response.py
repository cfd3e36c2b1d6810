"""A dose-response curve with a bootstrap band, sharded over the devices.

Usage: JAX_NUM_CPU_DEVICES=2 python examples/dose_response.py [FILE.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from matplotlib.figure import Figure

import isojax

# Twenty subjects at each of twelve doses. Half of them respond at a dose of 4.
rng = np.random.default_rng(0)
dose, grid = np.repeat(np.arange(1, 13) * 0.75, 20), np.linspace(0.75, 9, 200)
responded = 1.0 * (rng.random(240) < dose**3 / (dose**3 + 4**3))


def summary(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curve of these subjects, and its 50% dose."""
    x, y = jnp.asarray(dose)[rows], jnp.asarray(responded)[rows]
    curve = isojax.fit_curve(x, y, loss=isojax.losses.bernoulli(), interpolation="centered")
    return curve(grid), curve.inverse(0.5)


mesh, by_row = Mesh(jax.devices(), "resamples"), PartitionSpec("resamples")
bootstrap = jax.jit(jax.shard_map(jax.vmap(summary), mesh=mesh, in_specs=by_row, out_specs=by_row))
curves, doses = map(np.asarray, bootstrap(rng.integers(0, 240, (500 * mesh.size, 240))))
fit, estimate = jax.jit(summary)(jnp.arange(240))
low, high = np.nanquantile(doses, [0.025, 0.975])
print(f"The 50% dose is {estimate:.2f}, with a 95% interval from {low:.2f} to {high:.2f}.")
assert low < estimate < high

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
axes.fill_between(grid, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.2, label="95% band")
axes.plot(dose[::20], responded.reshape(12, 20).mean(axis=1), "o", color="0.4", label="observed")
axes.plot(grid, fit, color="#0072B2", label="fit")
axes.plot([low, high], [0.5, 0.5], "|-", color="#D55E00", label="50% dose")
axes.set(xlabel="dose", ylabel="share that responds")
axes.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "dose_response.png")
