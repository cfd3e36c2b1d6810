"""The scikit-learn estimator."""

from collections.abc import Callable, Collection
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    OneToOneFeatureMixin,
    RegressorMixin,
    TransformerMixin,
    clone,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from isojax._src.adapters import (
    fitting,
    host_auto_settings,
    host_prediction,
    host_scores,
    host_tables,
)
from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.curves import host_crowding
from isojax._src.curves.curve import Curve, Surface, uncrossed
from isojax._src.curves.interpolation import inverse_on_line
from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution
from isojax._src.losses.base import BUILDERS, Loss, LossFunction
from isojax._src.losses.custom import custom
from isojax._src.regression.isotonic_regression import shortfall

_FORMAT_VERSION = 2
_OUTLIER_DEVIATIONS = 3


class IsotonicRegressor(RegressorMixin, TransformerMixin, BaseEstimator):
    """Monotone regression with any loss, in one feature or several, solved to global optimality.

    It computes in float64, whatever JAX's settings, and returns NumPy arrays. Rows of zero weight
    are ignored by `fit` and `score`, and their `X` and `y` may be NaN.

    Args:
      loss: The name of a function in `isojax.losses`, or any `loss(prediction, target)`.
      scale: For a loss that is named and has a scale. `"auto"` is a multiple of a robust estimate
        of the noise, from the differences between neighbouring rows, and withstands half the data
        being corrupted. `"cv"` chooses among larger ones too, by robust cross-validation.
      quantile: The level of `loss="quantile"` or `"expectile"`. With several, there is a column of
        predictions for each, and they never cross.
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
      smoothness: The weight of a penalty on the steps between neighbouring rows.
      verbose: Whether to show the certified solver's rounds and gap.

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
      outliers_: Whether each training row's residual is beyond both the scale and three robust
        standard deviations of the noise. With several levels, that from the band counts.

    With several levels, the certificate's attributes are arrays and the thresholds are lists.

    >>> model = IsotonicRegressor().fit([1, 2, 3, 4], [0, 6, 2, 9])
    >>> print(model.predict([2.5, 3.5, 99]))
    [4.  6.5 9. ]
    """

    _parts: list[Self]
    increasing_: Any
    X_min_: Any
    X_max_: Any

    def __init__(
        self,
        loss: str | LossFunction = "squared",
        scale: float | str = "auto",
        quantile: Any = 0.5,
        increasing: Any = True,
        y_min: float | None = None,
        y_max: float | None = None,
        out_of_bounds: str = "clip",
        interpolation: str = "linear",
        *,
        tol: float | None = None,
        max_cells: int | None = None,
        smoothness: float = 0.0,
        verbose: bool = False,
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
        self.smoothness = smoothness
        self.verbose = verbose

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
        points, target, weights = host_tables.weighted_rows(self, X, y, sample_weight, reset=True)
        self._check_options()
        with jax.enable_x64(True):
            checks.bounds_pair((self.y_min, self.y_max), float, ("y_min", "y_max"))
            checks.non_negative("smoothness", self.smoothness)
            checks.non_negative("tol", 0.0 if self.tol is None else self.tol)
            # With one feature, one sort serves the solver and the knots.
            kept = np.argsort(points[:, 0]) if points.shape[1] == 1 else np.arange(len(points))
            kept = kept if weights.all() else kept[weights[kept] > 0]
            rows = fitting.Rows(points[kept], target[kept], weights[kept])
            self.outliers_ = np.zeros(len(points), bool)
            self.outliers_[kept] = self._fit(rows, fitting.options_of(self))
        return self

    def _fit(self, rows: fitting.Rows, takes: Collection[str]) -> Any:
        """Sets the fitted attributes, and gives the outliers among the rows."""
        X, increasing = rows.X, fitting.directions_for(self, rows)
        self._noise, self._parts = host_auto_settings.noise_level(X, rows.y), []
        ranges = increasing, X.min(axis=0), X.max(axis=0)
        self.increasing_, self.X_min_, self.X_max_ = ranges
        if X.shape[1] == 1:
            self.increasing_, self.X_min_, self.X_max_ = (value.item() for value in ranges)
        if "level" in takes and np.ndim(self.quantile):
            self._fit_levels(rows, takes)
            return self._is_outlier(X, rows.y)

        loss, self.scale_ = fitting.loss_for(self, takes, rows, increasing, self._noise)
        solution, order = fitting.fit_rows(self, rows, loss, increasing)
        self.value_, self.lower_bound_ = float(solution.value), float(solution.lower_bound)
        self.gap_, self.converged_ = self.value_ - self.lower_bound_, bool(solution.converged)
        fit = np.asarray(solution.x)
        if order is None or X.shape[1] == 1:
            knots, centres = host_prediction.knots_on_line(
                X[:, 0], fit, rows.weights, (self.y_min, self.y_max)
            )
        else:
            corners = host_prediction.corner_rows(order, fit)
            knots = centres = X[corners], fit[corners]
        # Both kinds are kept, so that `interpolation` may change without another fit.
        self._is_centered = self.interpolation == "centered"
        knots, self._other_knots = (centres, knots) if self._is_centered else (knots, centres)
        self.X_thresholds_, self.y_thresholds_ = knots
        self._reach = max(getattr(loss, "scale", 0), _OUTLIER_DEVIATIONS * self._noise)
        if not self.converged_:
            warn(shortfall(solution), ConvergenceWarning)
        return np.abs(rows.y / 2 - fit / 2) > self._reach / 2

    def _fit_levels(self, rows: fitting.Rows, takes: Collection[str]) -> None:
        if np.ndim(self.quantile) > 1 or not len(self.quantile):
            raise ValueError(
                f"quantile must be a level or a sequence of some, not {self.quantile!r}."
            )
        parts = [
            clone(self).set_params(quantile=level, increasing=self.increasing_)
            for level in self.quantile
        ]
        for part in parts:
            part._fit(rows, takes)
        self._parts, self._reach, self.scale_ = parts, parts[0]._reach, None
        for name in ("value_", "lower_bound_", "gap_", "converged_"):
            setattr(self, name, np.array([getattr(part, name) for part in parts]))
        for name in ("X_thresholds_", "y_thresholds_"):
            setattr(self, name, [getattr(part, name) for part in parts])

    def _knots(self, interpolation: str) -> host_prediction.Knots:
        if self._is_centered == (interpolation == "centered"):
            return self.X_thresholds_, self.y_thresholds_
        if self._other_knots is None:
            raise ValueError(
                f"This estimator was stored without {interpolation} knots. Call fit again."
            )
        return self._other_knots

    def _ranks(self) -> Any:
        """Each level's place among them. Sorting the columns keeps each of them monotone."""
        return np.argsort(np.argsort([part.quantile for part in self._parts]))

    def _values(self, X: Floats) -> Floats:
        """The predictions, with the rows clipped to the training range."""
        X, step = np.clip(X, self.X_min_, self.X_max_), self.interpolation == "step"
        columns = [
            host_prediction.at_rows(*part._knots(self.interpolation), self.increasing_, X, step)
            for part in self._parts or [self]
        ]
        return np.sort(columns, axis=0)[self._ranks()].T if self._parts else columns[0]

    def _is_outlier(self, X: Floats, y: Floats) -> Any:
        fit = self._values(X).reshape(len(X), -1)
        return np.maximum(fit.min(axis=1) - y, y - fit.max(axis=1)) > self._reach

    def predict(self, X: ArrayLike) -> Floats:
        """The monotone function at each row of `X`, in bounded memory."""
        check_is_fitted(self)
        return self._predict(host_tables.features(self, X, reset=False))

    def _predict(self, points: Floats) -> Floats:
        self._check_options()
        if self.out_of_bounds == "clip":
            return self._values(points)
        outside = (points < self.X_min_) | (points > self.X_max_)
        if self.out_of_bounds == "raise" and outside.any():
            row, column = np.argwhere(outside)[0]
            raise ValueError(
                f"X is {points[row, column]} in row {row}, column {column}, outside the training "
                "range. Use out_of_bounds='clip' or 'nan' to allow that."
            )
        return np.where(outside.any(axis=1), np.nan, self._values(points).T).T

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R². With several levels, the mean share of each level's own loss that is explained."""
        check_is_fitted(self)
        points, target, weights = host_tables.weighted_rows(self, X, y, sample_weight, reset=False)
        # A row of no weight may hold anything, so it is moved into the training range.
        kept = weights > 0
        fit = self._predict(np.where(kept[:, None], points, self.X_min_))[kept]
        if not self._parts:
            return float(r2_score(target[kept], fit, sample_weight=weights[kept]))
        shares = [
            host_scores.share_explained(
                part.loss, target[kept], column, weights[kept], part.quantile
            )
            for column, part in zip(fit.T, self._parts, strict=True)
        ]
        return float(np.mean(shares))

    def transform(self, X: ArrayLike) -> Floats:
        """`predict`, as a table if `X` is one, so that another estimator can follow."""
        values = self.predict(X)
        return values if host_tables.is_vector(X) else values.reshape(len(values), -1)

    def inverse_transform(self, y: ArrayLike) -> Floats:
        """For one feature, the least `X` at which the fit reaches each value; NaN if it never does.

        >>> print(IsotonicRegressor().fit([2, 4], [0, 1]).inverse_transform([0.5, 2]))
        [ 3. nan]
        """
        check_is_fitted(self)
        self._check_options()
        if self.n_features_in_ > 1 or self._parts:
            raise ValueError("inverse_transform needs one feature, and one level.")
        with jax.enable_x64(True):
            levels = np.asarray(checks.real_array("y", y, float))
        knots, step = self._knots(self.interpolation), self.interpolation == "step"
        return inverse_on_line(*knots, self.X_min_, levels, step, np)

    def to_jax(self) -> Callable[[ArrayLike], Any]:
        """`predict` as a pytree, in JAX's precision, which clips to the training range.

        For one feature and one level it is an `isojax.Curve`, which takes values of any shape. With
        several features, those are the last axis. With several levels, the result gains one.

        >>> print(jax.grad(IsotonicRegressor().fit([2, 4], [0, 1]).to_jax())(3.0))
        0.5
        """
        check_is_fitted(self)
        self._check_options()
        functions = [part._function(self.interpolation) for part in self._parts or [self]]
        return (
            jax.tree_util.Partial(uncrossed, functions, self._ranks())
            if self._parts
            else functions[0]
        )

    def _function(self, interpolation: str) -> Any:
        named = zip(("X", "y"), self._knots(interpolation), strict=True)
        knots, values = (jnp.asarray(checks.real_array(*pair)) for pair in named)
        self._check_crowding(interpolation, knots.dtype)
        low, high, step = (
            jnp.asarray(self.X_min_, knots.dtype),
            jnp.asarray(self.X_max_, knots.dtype),
            interpolation == "step",
        )
        if knots.ndim > 1:
            return Surface(
                knots,
                values,
                jnp.where(self.increasing_, 1, -jnp.ones_like(low)),
                (low, high),
                step,
            )
        bound = np.asarray(jnp.asarray(self.lower_bound_))
        if float(bound) > self.lower_bound_:
            bound = np.nextafter(bound, bound.dtype.type(-np.inf))
        proof = map(jnp.asarray, (self.value_, bound, self.converged_, 1))
        return Curve(knots, values, low, Solution(values, *proof), step)

    def _check_crowding(self, interpolation: str, dtype: Any) -> None:
        knots, values = self._knots(interpolation)
        if host_crowding.merges(knots, dtype):
            knots, step = knots.astype(dtype).astype(float), interpolation == "step"
            rows = knots.reshape(len(knots), -1)
            merged = host_prediction.at_rows(knots, values, self.increasing_, rows, step)
            host_crowding.warn_if_changed("X", values, merged, dtype)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns of `transform`."""
        check_is_fitted(self)
        # This checks the names against those seen in `fit`, with scikit-learn's own messages.
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(
            [f"{type(self).__name__.lower()}{i}" for i in range(len(self._parts) or 1)],
            dtype=object,
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "y_thresholds_")

    def __getattr__(self, name: str) -> Any:
        if name in ("outliers_", "_reach") and "y_thresholds_" in vars(self):
            raise AttributeError(
                "This estimator was stored by a release without outliers_. Call fit again."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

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
        if version == 1:
            state.update(smoothness=0.0, verbose=False)
        if version == 1 and "y_thresholds_" in state:
            state.update(
                _is_centered=state["interpolation"] == "centered", _other_knots=None, _parts=[]
            )
        if isinstance(state["loss"], tuple):
            name, arguments = state["loss"]
            state["loss"] = (BUILDERS | {"custom": custom})[name](**arguments)
        self.__dict__.update(state)
