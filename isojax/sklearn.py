"""A scikit-learn estimator. It needs the `sklearn` extra."""

try:
    from isojax._src.estimator.display import IsotonicDisplay
    from isojax._src.estimator.estimator import IsotonicRegressor
except ImportError as error:
    raise ImportError(
        "isojax.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn, or install "
        "isojax with its extra, isojax[sklearn]."
    ) from error

__all__ = ["IsotonicDisplay", "IsotonicRegressor"]

# Pickles name the classes by this path.
IsotonicDisplay.__module__ = IsotonicRegressor.__module__ = __name__
