"""A scikit-learn estimator. It needs the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from isojax._src.adapters import host_auto_settings as _statistics
from isojax._src.adapters import host_prediction as _prediction
from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.interface import checks as _inputs
from isojax._src.losses import base as _losses
from isojax._src.losses import builders as losses
from isojax._src.orders import builders as orders
from isojax._src.orders import host_structure as _structure
from isojax._src.regression.isotonic_regression import isotonic_regression

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, RegressorMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "isojax.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn, or install "
        "isojax with its extra, isojax[sklearn]."
    ) from error


_FORMAT_VERSION = 2
# The automatic scale, in standard deviations of the noise. Those of the non-convex losses give up
# some efficiency on clean data, to withstand half of it being corrupted.
_SCALES = {"huber": 1.345, "cauchy": 0.15, "welsch": 1.0, "tukey": 2.0, "truncated": 1.0}
_AS_FLOATS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": False}
_LOSSES = ("squared", "absolute", "quantile", *_SCALES)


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
      max_cells: The solver's budget, as in `isojax.isotonic_regression`, for the padded rows.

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
        loss: str | losses.Loss = "squared",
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

    def _features(self, X: Any, reset: bool) -> Floats:
        _check_numeric("X", X)
        label = getattr(X, "name", None)
        if _is_vector(X) and (reset or self.n_features_in_ == 1):
            has_names = not reset and hasattr(self, "feature_names_in_") and hasattr(X, "to_frame")
            X = (
                X.to_frame()
                if has_names
                else check_array(X, ensure_2d=False, **_AS_FLOATS)[:, None]
            )
        X = validate_data(self, X, reset=reset, **_AS_FLOATS)
        if not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0].tolist()
            name = (
                label
                if isinstance(label, str)
                else getattr(self, "feature_names_in_", range(X.shape[1]))[column]
            )
            raise ValueError(
                f"X contains NaN or infinity in column {name!r}, row {row}. Drop or fill it."
            )
        return X

    def _make_loss(self, X: Floats, y: Floats) -> tuple[losses.Loss, float | None]:
        if not callable(self.loss):
            _inputs.choice("loss", self.loss, _LOSSES)
        self._warn_of_idle_options()
        if callable(self.loss):
            return self.loss, None
        if self.loss == "quantile":
            level = _inputs.scalar("quantile", self.quantile)
            _inputs.require(
                "quantile", level, lambda q: (q > 0) & (q < 1), "strictly between 0 and 1"
            )
            return losses.quantile(self.quantile), None
        if self.loss not in _SCALES:
            return getattr(losses, self.loss)(), None
        scale = self.scale
        if scale is None or isinstance(scale, str):
            _inputs.choice("scale, unless it is a number,", scale, ("auto",))
            scale = _SCALES[self.loss] * _statistics.noise_level(X, y)
        return getattr(losses, self.loss)(scale), float(scale)

    def _warn_of_idle_options(self) -> None:
        """No error, as a grid search passes every option with every loss."""
        name = self.loss if isinstance(self.loss, str) else None
        shown = "a loss that is a callable" if name is None else f"loss={name!r}"
        if name != "quantile" and not np.array_equal(self.quantile, 0.5):
            _inputs.warn(
                f"quantile={self.quantile} has no effect with {shown}. Use loss='quantile'."
            )
        if name not in _SCALES and not (self.scale is None or isinstance(self.scale, str)):
            _inputs.warn(
                f"scale={self.scale} has no effect with {shown}. It is for the losses named "
                f"{', '.join(map(repr, _SCALES))}."
            )

    def _check_options(self) -> None:
        _inputs.choice("out_of_bounds", self.out_of_bounds, ("clip", "nan", "raise"))
        _inputs.choice("interpolation", self.interpolation, ("linear", "step", "centered"))
        if self.interpolation == "centered" and self.n_features_in_ > 1:
            raise ValueError("interpolation='centered' needs one feature. Use 'linear' or 'step'.")

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits `y` to `X`, of shape (n,) or (n, d)."""
        if y is None:
            raise ValueError("IsotonicRegressor requires y to be passed, but the target y is None.")
        # A fit that fails must not leave parts of two models behind.
        self.__dict__.pop("y_thresholds_", None)
        points = self._features(X, reset=True)
        self._check_options()
        with jax.enable_x64(True):
            target, weights = _column("y", y, len(points)), np.ones(len(points))
            if sample_weight is not None:
                weights = _column("sample_weight", sample_weight, len(points))
                _inputs.require("sample_weight", weights, lambda w: w >= 0, "non-negative")
                if not weights.any():
                    raise ValueError(
                        "sample_weight is all zero. At least one weight must be positive."
                    )
            for name, bound in (("y_min", self.y_min), ("y_max", self.y_max)):
                value = _inputs.scalar(name, 0 if bound is None else bound)
                _inputs.require(name, value, lambda v: ~np.isnan(v), "a number or None")
            if self.y_min is not None and self.y_max is not None and self.y_min > self.y_max:
                raise ValueError(f"y_min must be at most y_max, not {self.y_min} > {self.y_max}.")
            self._fit(points[weights > 0], target[weights > 0], weights[weights > 0])
        if not self.converged_:
            remedy = "Raise max_cells or tol"
            if not np.isfinite(self.value_):
                remedy = "The loss overflows, so scale y down"
            elif self.gap_ == np.inf:
                remedy = "Wrap the loss in losses.custom"
            message = f"The fit is not certified optimal: its gap is {self.gap_:.3g}. {remedy}."
            _inputs.warn(message, ConvergenceWarning)
        return self

    def _fit(self, X: Floats, y: Floats, weights: Floats) -> None:
        increasing = self.increasing
        if isinstance(increasing, str):
            _inputs.choice("increasing, unless it is a bool,", increasing, ("auto",))
            correlation = _statistics.rank_correlation(X, y, weights)
            increasing, unsure = correlation >= 0, _statistics.is_unsure(correlation, len(y))
            if unsure.any():
                names = np.asarray(getattr(self, "feature_names_in_", range(X.shape[1])))
                _inputs.warn(
                    "Confidence interval of the Spearman correlation coefficient spans zero in "
                    f"columns {names[unsure].tolist()}, so increasing='auto' may be wrong. Pass "
                    "the direction."
                )
        order = orders.from_points(X, increasing)
        loss, self.scale_ = self._make_loss(X, y)
        roomy = _structure.padded(order)
        extra = 0, roomy.shape[0] - len(y)
        solution = isotonic_regression(
            np.pad(y, extra, mode="edge"),
            roomy,
            loss=loss,
            weights=np.pad(weights, extra),
            bounds=(self.y_min, self.y_max),
            tol=self.tol,
            max_cells=self.max_cells,
        )
        fit = np.asarray(solution.x)[: len(y)]
        self.value_, self.lower_bound_ = float(solution.value), float(solution.lower_bound)
        self.gap_, self.converged_ = self.value_ - self.lower_bound_, bool(solution.converged)
        directions = np.broadcast_to(increasing, X.shape[1]).copy()
        if X.shape[1] == 1:
            self.increasing_, self.X_min_, self.X_max_ = bool(directions[0]), X.min(), X.max()
            knots, centres = _prediction.knots_on_line(
                X[:, 0], fit, weights, (self.y_min, self.y_max)
            )
        else:
            self.increasing_, self.X_min_, self.X_max_ = directions, X.min(axis=0), X.max(axis=0)  # type: ignore[assignment]
            rows = _prediction.corner_rows(order, fit)
            knots = centres = X[rows], fit[rows]
        # Both kinds are kept, so that `interpolation` may change without another fit.
        self._is_centered = self.interpolation == "centered"
        knots, self._other_knots = (centres, knots) if self._is_centered else (knots, centres)
        self.X_thresholds_, self.y_thresholds_ = knots

    def _knots(self) -> _prediction.Knots:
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
        points = self._features(X, reset=False)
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
            result = _prediction.on_line(knots, values, clipped[:, 0], step)
        else:
            signs = np.where(self.increasing_, 1, -1)
            result = _prediction.in_space(knots * signs, values, clipped * signs, step)
        return (
            np.where(outside.any(axis=1), np.nan, result) if self.out_of_bounds == "nan" else result
        )

    def transform(self, X: ArrayLike) -> Floats:
        """`predict`, as one column if `X` is a table, so that another estimator can follow."""
        return self.predict(X) if _is_vector(X) else self.predict(X)[:, None]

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
        if isinstance(self.loss, _losses.Builtin):
            state["loss"] = type(self.loss).__name__.lower(), dict(vars(self.loss))
        elif isinstance(self.loss, _losses.Custom):
            state["loss"] = (
                "custom",
                dict(vars(self.loss), function=_inputs.unwrapped(self.loss.function)),
            )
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
            state["loss"] = getattr(losses, state["loss"][0])(**state["loss"][1])
        self.__dict__.update(state)


def _is_vector(X: Any) -> bool:
    return len(X.shape if hasattr(X, "shape") else np.asarray(X).shape) == 1


def _check_numeric(name: str, values: Any) -> None:
    """Refuses what scikit-learn would silently turn into wrong numbers."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Drop or fill them.")
    if hasattr(values, "columns"):
        columns = zip(values.columns, getattr(values, "dtypes", ()), strict=False)
    else:
        typed = values if hasattr(values, "dtype") else np.asarray(values)
        columns = zip([getattr(values, "name", 0)], [typed.dtype], strict=True)
    for label, dtype in columns:
        # Their unit may change between calls, and a missing one becomes the least integer.
        if str(dtype).lower().startswith(("date", "timedelta", "duration")):
            raise ValueError(
                f"{name} holds {dtype} in column {label!r}. Convert it to numbers, such as days "
                "since a fixed date."
            )


def _column(name: str, values: Any, length: int) -> Floats:
    _check_numeric(name, values)
    label = getattr(values, "name", None)
    if np.ndim(np.asarray(values)) == 0 and name == "sample_weight":
        values = np.full(length, values)
    values = check_array(values, ensure_2d=False, input_name=name, **_AS_FLOATS)
    if len(values) != length or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} should be a 1d array of {length} values, like X, not of shape {values.shape}."
        )
    values = column_or_1d(values, warn=name == "y")
    if not np.isfinite(values).all():
        where = "" if label is None else f"column {label!r}, "
        raise ValueError(
            f"{name} contains NaN or infinity in {where}row {np.isfinite(values).argmin()}. "
            "Drop or fill it."
        )
    return values
