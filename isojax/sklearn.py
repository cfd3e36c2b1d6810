"""A scikit-learn estimator. It needs the `sklearn` extra."""

from isojax._src.adapters.estimator import IsotonicRegressor

__all__ = ["IsotonicRegressor"]

# Pickles name the class by this path.
IsotonicRegressor.__module__ = __name__
