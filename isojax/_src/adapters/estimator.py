"""A scikit-learn estimator. It needs the `sklearn` extra."""

import inspect
from collections.abc import Collection
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, RegressorMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from isojax._src.adapters import (
    host_auto_settings,
    host_least_squares,
    host_prediction,
    host_tables,
)
from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution
from isojax._src.losses.base import BUILDERS, Loss, LossFunction
from isojax._src.losses.convex import Squared
from isojax._src.losses.custom import custom
from isojax._src.orders import builders
from isojax._src.regression.isotonic_regression import shortfall, solve
from isojax._src.regression.problem import checked_arguments

_FORMAT_VERSION = 2


class IsotonicRegressor(RegressorMixin, TransformerMixin, BaseEstimator):
    """Monotone regression with any loss, in one feature or several, solved to global optimality.

    It computes in float64, whatever JAX's settings, and returns NumPy arrays. Rows of zero weight
    are ignored.

    Args:
      loss: The name of a function in `isojax.losses`, or any `loss(prediction, target)`.
      scale: For a loss that is named and has a scale. `"auto"` is a multiple of a robust estimate
        of the noise, from the differences between neighbouring rows.
      quantile: The level of `loss="quantile"`.
      increasing: A bool, one for each feature, or `"auto"` for the sign of each feature's weighted
        Spearman correlation with `y`.
      y_min: A lower bound on the fit.
      y_max: An upper bound on the fit.
      out_of_bounds: For a row outside the training range of a feature: `"clip"` it to the range,
        predict `"nan"`, or `"raise"`.
      interpolation: `"linear"` between training points; `"step"`, the value at the last one; or
        `"centered"`, linear between the centres of the flat blocks, and so strictly monotone
        there, but for blocks on `y_min` or `y_max`.
        With several features, `"step"` is the least monotone extension of the fit,
        `"linear"` is the mean of the least and the greatest, and `"centered"` is refused.
      tol: The relative gap to certify. By default 1e-6.
      max_cells: The solver's budget, as in `isojax.isotonic_regression`.

    Attributes:
      value_: The weighted loss of the fit.
      lower_bound_: A proven bound on the optimum, or `-inf`.
      gap_: Their difference.
      converged_: Whether the gap met `tol`. If not, `fit` warns.
      scale_: The scale of a named loss, or None.
      increasing_: The direction; with several features, an array.
      X_min_: The least training value of each feature; a scalar if there is one.
      X_max_: The greatest.
      X_thresholds_: The points between which `predict` interpolates.
      y_thresholds_: The fit at those points.

    >>> model = IsotonicRegressor().fit([1, 2, 3, 4], [0, 6, 2, 9])
    >>> print(model.predict([2.5, 3.5, 99]))
    [4.  6.5 9. ]
    """

    def __init__(
        self,
        loss: str | LossFunction = "squared",
        scale: float | str = "auto",
        quantile: float = 0.5,
        increasing: Any = True,
        y_min: float | None = None,
        y_max: float | None = None,
        out_of_bounds: str = "clip",
        interpolation: str = "linear",
        *,
        tol: float | None = None,
        max_cells: int | None = None,
    ):
        self.loss = loss
        self.scale = scale
        self.quantile = quantile
        self.increasing = increasing
        self.y_min = y_min
        self.y_max = y_max
        self.out_of_bounds = out_of_bounds
        self.interpolation = interpolation
        self.tol = tol
        self.max_cells = max_cells

    def _make_loss(self, X: Floats, y: Floats) -> tuple[LossFunction, float | None]:
        """The loss, and its scale if it is named and has one."""
        if callable(self.loss):
            self._warn_of_idle_options("a loss that is a callable", ())
            return self.loss, None
        checks.choice("loss", self.loss, BUILDERS)
        build = BUILDERS[self.loss]
        takes = inspect.signature(build).parameters
        self._warn_of_idle_options(f"loss={self.loss!r}", takes)
        if "level" in takes:
            return build(checks.parameter("quantile", self.quantile, 1.0)), None
        if "scale" not in takes:
            return build(), None
        scale = self.scale
        if scale is None or isinstance(scale, str):
            checks.choice("scale, unless it is a number,", scale, ("auto",))
            scale = build(1.0).automatic_scale * host_auto_settings.noise_level(X, y)
        return build(scale), float(scale)

    def _warn_of_idle_options(self, shown: str, takes: Collection[str]) -> None:
        """No error, as a grid search passes every option with every loss."""
        if "level" not in takes and not np.array_equal(self.quantile, 0.5):
            warn(f"quantile={self.quantile} has no effect with {shown}. Use loss='quantile'.")
        if "scale" not in takes and not (self.scale is None or isinstance(self.scale, str)):
            warn(f"scale={self.scale} has no effect with {shown}. Name a loss that has a scale.")

    def _check_options(self) -> None:
        checks.choice("out_of_bounds", self.out_of_bounds, ("clip", "nan", "raise"))
        checks.choice("interpolation", self.interpolation, ("linear", "step", "centered"))
        if self.interpolation == "centered" and self.n_features_in_ > 1:
            raise ValueError("interpolation='centered' needs one feature. Use 'linear' or 'step'.")

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits `y` to `X`, of shape (n,) or (n, d)."""
        if y is None:
            raise ValueError("IsotonicRegressor requires y to be passed, but the target y is None.")
        # A fit that fails must not leave parts of two models behind.
        self.__dict__.pop("y_thresholds_", None)
        points = host_tables.features(self, X, reset=True)
        self._check_options()
        with jax.enable_x64(True):
            target, weights = host_tables.column("y", y, len(points)), np.ones(len(points))
            if sample_weight is not None:
                weights = host_tables.column("sample_weight", sample_weight, len(points))
                checks.require("sample_weight", weights, lambda w: w >= 0, "non-negative")
                if not weights.any():
                    raise ValueError(
                        "sample_weight is all zero. At least one weight must be positive."
                    )
            checks.bounds_pair((self.y_min, self.y_max), float, ("y_min", "y_max"))
            if self.tol is not None:
                checks.non_negative("tol", self.tol)
            rows = slice(None) if weights.all() else np.flatnonzero(weights)
            if points.shape[1] == 1:
                # One sort serves the solver and the knots.
                rows = np.arange(len(points))[rows][np.argsort(points[rows, 0])]
            self._fit(points[rows], target[rows], weights[rows])
        return self

    def _solve(
        self, X: Floats, y: Floats, weights: Floats, loss: Any, increasing: Any
    ) -> tuple[Floats, Solution, Any]:
        bounds = self.y_min, self.y_max
        if X.shape[1] == 1 and isinstance(loss, Squared):
            (is_increasing,) = builders.directions(increasing, 1, "column")
            if solution := host_least_squares.solve(X[:, 0], y, weights, is_increasing, bounds):
                return np.asarray(solution.x), solution, None
        order = builders.from_points(X, increasing)
        arguments = checked_arguments(y, order, loss, weights, bounds, 0.0)
        solution = solve(arguments, None, self.tol, self.max_cells, False, max_padded=np.inf)
        return np.asarray(solution.x), solution, order

    def _fit(self, X: Floats, y: Floats, weights: Floats) -> None:
        increasing = self.increasing
        if isinstance(increasing, str):
            checks.choice("increasing, unless it is a bool,", increasing, ("auto",))
            correlation = host_auto_settings.rank_correlation(X, y, weights)
            increasing, unsure = correlation >= 0, host_auto_settings.is_unsure(correlation, len(y))
            if unsure.any():
                names = np.asarray(getattr(self, "feature_names_in_", range(X.shape[1])))
                warn(
                    "Confidence interval of the Spearman correlation coefficient spans zero in "
                    f"columns {names[unsure].tolist()}, so increasing='auto' may be wrong. Pass "
                    "the direction."
                )
        loss, self.scale_ = self._make_loss(X, y)
        fit, solution, order = self._solve(X, y, weights, loss, increasing)
        self.value_, self.lower_bound_ = float(solution.value), float(solution.lower_bound)
        self.gap_, self.converged_ = self.value_ - self.lower_bound_, bool(solution.converged)
        directions = np.broadcast_to(increasing, X.shape[1]).copy()
        if X.shape[1] == 1:
            self.increasing_, self.X_min_, self.X_max_ = bool(directions[0]), X.min(), X.max()
            knots, centres = host_prediction.knots_on_line(
                X[:, 0], fit, weights, (self.y_min, self.y_max)
            )
        else:
            self.increasing_, self.X_min_, self.X_max_ = directions, X.min(axis=0), X.max(axis=0)  # type: ignore[assignment]
            rows = host_prediction.corner_rows(order, fit)
            knots = centres = X[rows], fit[rows]
        # Both kinds are kept, so that `interpolation` may change without another fit.
        self._is_centered = self.interpolation == "centered"
        knots, self._other_knots = (centres, knots) if self._is_centered else (knots, centres)
        self.X_thresholds_, self.y_thresholds_ = knots
        if not self.converged_:
            warn(shortfall(solution), ConvergenceWarning)

    def _knots(self) -> host_prediction.Knots:
        if self._is_centered == (self.interpolation == "centered"):
            return self.X_thresholds_, self.y_thresholds_
        if self._other_knots is None:
            raise ValueError(
                f"This estimator was stored without the knots for interpolation="
                f"{self.interpolation!r}. Call fit again."
            )
        return self._other_knots

    def predict(self, X: ArrayLike) -> Floats:
        """The monotone function at each row of `X`, in bounded memory."""
        check_is_fitted(self)
        points = host_tables.features(self, X, reset=False)
        self._check_options()
        clipped = np.clip(points, self.X_min_, self.X_max_)
        outside = clipped != points
        if self.out_of_bounds == "raise" and outside.any():
            row, column = np.argwhere(outside)[0]
            raise ValueError(
                f"X is {points[row, column]} in row {row}, column {column}, outside the training "
                "range. Use out_of_bounds='clip' or 'nan' to allow that."
            )
        (knots, values), step = self._knots(), self.interpolation == "step"
        if points.shape[1] == 1:
            result = host_prediction.on_line(knots, values, clipped[:, 0], step)
        else:
            signs = np.where(self.increasing_, 1, -1)
            result = host_prediction.in_space(knots * signs, values, clipped * signs, step)
        return (
            np.where(outside.any(axis=1), np.nan, result) if self.out_of_bounds == "nan" else result
        )

    def transform(self, X: ArrayLike) -> Floats:
        """`predict`, as one column if `X` is a table, so that another estimator can follow."""
        return self.predict(X) if host_tables.is_vector(X) else self.predict(X)[:, None]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The name of the one column of `transform`."""
        check_is_fitted(self)
        # This checks the names against those seen in `fit`, with scikit-learn's own messages.
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array([f"{type(self).__name__.lower()}0"], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "y_thresholds_")

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and arrays. A loss object is stored as the public call that builds it."""
        state = dict(vars(self), format_version=_FORMAT_VERSION)
        if isinstance(self.loss, Loss):
            state["loss"] = self.loss.recipe()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("format_version", None)
        if version not in (1, _FORMAT_VERSION):
            raise ValueError(
                f"This estimator was stored in format {version}, and this release of isojax reads "
                f"formats 1 to {_FORMAT_VERSION}. Upgrade isojax."
            )
        if version == 1 and "y_thresholds_" in state:
            state.update(_is_centered=state["interpolation"] == "centered", _other_knots=None)
        if isinstance(state["loss"], tuple):
            name, arguments = state["loss"]
            state["loss"] = (BUILDERS | {"custom": custom})[name](**arguments)
        self.__dict__.update(state)
