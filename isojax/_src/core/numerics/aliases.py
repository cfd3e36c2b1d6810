"""Names for the kinds of values that both traced code and host code handle."""

from typing import Any

import numpy as np
from jax import Array

# A nest of containers with arrays as its leaves. JAX lets any class register as a container, so no
# narrower type describes one.
PyTree = Any
# An array that is NumPy's where its values are known, which compiles nothing, and JAX's elsewhere.
NumpyOrJax = np.ndarray | Array
