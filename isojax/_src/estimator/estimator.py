"""The scikit-learn estimator."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, RegressorMixin, TransformerMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import check_is_fitted

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.numerics.platforms import on_cpu_in_float64
from isojax._src.core.tables import host_codings, host_columns
from isojax._src.core.tables.host_codings import Coding, Floats
from isojax._src.engine.curves.curve import inverse_on_line
from isojax._src.engine.losses.base import LossFunction
from isojax._src.estimator import fitting, host_directions, host_tables, storage, surfaces
from isojax._src.estimator.fitted import Fitted, Layout
from isojax._src.estimator.host_rows import Rows, sorter


def _expectile_score(y: Floats, fit: Floats, weights: Floats, level: float) -> float:
    def loss(prediction: Floats) -> float:
        tilts = np.where(y > prediction, level, 1 - level)
        return float(weights @ (tilts * (y - prediction) ** 2))

    if not np.ptp(y):
        # There is nothing to explain. These are scikit-learn's conventions for that case.
        return float(loss(fit) == 0)
    return 1 - loss(fit) / loss(stats.expectile(y, level, weights=weights))


def d2_score(loss: object, y: Floats, fit: Floats, weights: Floats, level: float) -> float:
    """One less the loss of the fit over that of the best constant: R² for any level."""
    if loss == "expectile":
        return _expectile_score(y, fit, weights, level)
    return d2_pinball_score(y, fit, sample_weight=weights, alpha=level)


def _doubt(rows: list[int]) -> str:
    """The warning for rows that are set aside from a table that shows no other typo."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    named = f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
    return (
        f"The fit leaves out {named} (counting from 0), where y is far off the course of the other "
        "rows. But the table shows no other typo. To fit every row, pass set_aside=False."
    )


class IsotonicRegressor(RegressorMixin, TransformerMixin, BaseEstimator):
    """Monotone regression with any loss, in one feature or several, solved to global optimality.

    It computes in float64, whatever JAX's settings, and returns NumPy arrays. Rows of zero weight
    are ignored by `fit` and `score`, and their `X` and `y` may be NaN.

    A loss with a scale first sets aside the rows that typos explain better than the curve does,
    given how common typos are in the table. The fit and its certificate are then those of the other
    rows. If the table shows no other typo, a warning names the rows.

    A feature may hold numbers, an ordered category, dates, times of day or durations. In the
    attributes and in `to_jax`, a label stands for its position, a date for the seconds since the
    earliest in the fit, and any other time for its seconds.

    Args:
      loss: The name of a function in `isojax.losses`, or any `loss(prediction, target)`.
      scale: For a loss that is named and has a scale. `"auto"` is a multiple of a robust estimate
        of the noise, from the differences between neighbouring rows, and withstands half the data
        being corrupted. `"cv"` chooses among larger ones too, by robust cross-validation.
      quantile: The level of `loss="quantile"` or `"expectile"`. With several, there is a column of
        predictions for each, and they never cross.
      increasing: One direction for all the features, or one for each, in a sequence or by name. A
        direction is True or 1, False or -1, or 0 for a feature that is free. `"auto"` takes the
        sign of the feature's rank correlation with `y`, given the other features. A column whose
        own direction is None only groups the rows, and each group gets a function of its own.
      y_min: A lower bound on the fit.
      y_max: An upper bound on the fit.
      out_of_bounds: For a row outside the training range of a feature: `"clip"` it to the range,
        predict `"nan"`, or `"raise"`. With `"nan"`, a missing feature or a label that was not seen
        in `fit` also gives NaN. Otherwise those are errors.
      interpolation: `"linear"` between training points; `"step"`, the value at the last one; or
        `"centered"`, linear between the centres of the flat blocks, and so strictly monotone
        there, but for blocks on `y_min` or `y_max`. A rejected row is no training point.
        With several features, `"linear"` is an additive baseline, moved continuously to pass
        through the fit. `"step"` is the least monotone extension of the fit, `"midpoint"` is the
        mean of the least and the greatest, and `"centered"` is refused.
      tol: The relative gap to certify. By default 1e-6.
      max_cells: The solver's budget, as in `isojax.isotonic_regression`.
      smoothness: The weight of a penalty on the steps between neighbouring rows.
      verbose: Whether to show the certified solver's rounds and gap.
      noise: For a loss with a scale. `"local"` gives each row a scale in proportion to the noise
        near it, and divides its weight by the variance. A scale that you give is then that of a
        typical row. `"constant"` gives all the rows one scale.
      set_aside: Whether a loss with a scale may leave typos out of the objective. With False, the
        fit is the optimum for all the rows.

    Attributes:
      value_: The weighted loss of the fit, over the rows that are not set aside. A row that a free
        feature leaves with none to be compared with gets the baseline, and counts at its least
        loss.
      lower_bound_: A proven bound on the optimum, or `-inf`.
      gap_: Their difference.
      converged_: Whether the gap met `tol`. If not, `fit` warns.
      scale_: The scale of a named loss, or None. With `noise="local"`, one for each training row.
      increasing_: The direction; with several features, an array.
      X_min_: The least training value of each feature; a scalar if there is one.
      X_max_: The greatest training value of each feature; a scalar if there is one.
      X_thresholds_: The points between which `predict` interpolates.
      y_thresholds_: The fit at those points.
      outliers_: Whether each training row is set aside, or has a residual beyond four standard
        deviations of the noise near it and beyond any constant scale that you gave. With several
        levels, the distance from their band counts. `poisson` and `bernoulli` go by their own
        variance, and an outcome of 0 or 1 is never an outlier. It is computed when it is first read
        or stored, and until then the estimator keeps a copy of the training rows.
      set_aside_: Whether each training row was left out of the objective.

    With several levels, the certificate's attributes are arrays and the thresholds are lists. With
    groups, there is one certificate, and the thresholds are dictionaries by the groups' labels.

    >>> model = IsotonicRegressor().fit([1, 2, 3, 4], [0, 6, 2, 9])
    >>> print(model.predict([2.5, 3.5, 99]))
    [4.  6.5 9. ]
    """

    _fitted: Fitted
    _codings: list[Coding]
    increasing_: Any
    X_min_: Any
    X_max_: Any

    def __init__(
        self,
        loss: str | LossFunction = "squared",
        scale: float | str = "auto",
        quantile: Any = 0.5,
        increasing: object = True,
        y_min: float | None = None,
        y_max: float | None = None,
        out_of_bounds: str = "clip",
        interpolation: str = "linear",
        *,
        tol: float | None = None,
        max_cells: int | None = None,
        smoothness: float = 0.0,
        verbose: bool = False,
        noise: str = "local",
        set_aside: bool = True,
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
        self.noise = noise
        self.set_aside = set_aside

    def _check_options(self, layout: Layout) -> None:
        checks.choice("out_of_bounds", self.out_of_bounds, ("clip", "nan", "raise"))
        kinds = "linear", "midpoint", "step", "centered"
        checks.choice("interpolation", self.interpolation, kinds)
        if self.interpolation != "linear" and not layout.signs.all():
            raise ValueError("A feature with the direction 0 needs interpolation='linear'.")
        if self.interpolation == "centered" and not layout.is_line:
            raise ValueError("interpolation='centered' needs one feature. Use 'linear' or 'step'.")

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits `y` to `X`, of shape (n,) or (n, d)."""
        if y is None:
            raise ValueError("IsotonicRegressor requires y to be passed, but the target y is None.")
        # A fit that fails must not leave parts of two models behind.
        for name in ("y_thresholds_", "outliers_", "_judge", "_find_outliers"):
            self.__dict__.pop(name, None)
        table = host_tables.weighted_rows(self, X, y, sample_weight, reset=True)
        is_present = table[2] > 0
        points, target, weights = table if is_present.all() else (v[is_present] for v in table)
        names = host_columns.names(X)
        layout = Layout(host_directions.directions(self.increasing, names, points, target, weights))
        self._check_options(layout)

        keys, group = np.zeros((1, 0)), np.zeros(len(points), int)
        if layout.is_group.any():
            keys, group = np.unique(points[:, layout.is_group], axis=0, return_inverse=True)
        rows = Rows(group.ravel(), layout.features(points), target, weights)
        is_used = surfaces.informative(rows.group, rows.X, layout.signs)
        sequence = sorter(rows.group, rows.X[:, is_used.argmax()])
        with on_cpu_in_float64():
            found = fitting.fit(self, rows.take(sequence), layout, is_used)

        def as_given(values: np.ndarray, absent: float) -> np.ndarray:
            present, every = np.empty_like(values), np.full(len(is_present), absent)
            present[sequence] = values
            every[is_present] = present
            return every

        def find_outliers() -> dict[str, object]:
            judge, is_outlier = found.find_outliers()
            return {"_judge": judge, "outliers_": as_given(is_outlier, False)}

        low, high = points.min(axis=0), points.max(axis=0)
        self._fitted = Fitted(layout.directions, low, high, keys, *found[:3])
        self._find_outliers = find_outliers
        self.set_aside_ = as_given(found.is_set_aside, False)
        scale = found.scale
        self.scale_ = scale if isinstance(scale, float | None) else as_given(scale, np.nan)
        self._publish()
        if found.is_doubtful.any():
            warn(_doubt(np.flatnonzero(as_given(found.is_doubtful, False)).tolist()))
        return self

    def _publish(self) -> None:
        """Sets the public attributes that describe the fitted functions."""
        fitted, is_single = self._fitted, self._fitted.levels is None
        offsets = np.array([coding.offset for coding in self._codings])
        directions = [sign > 0 if sign else sign for sign in fitted.directions]
        flags = np.array(directions, bool if all(fitted.directions) else object)
        self.increasing_, self.X_min_, self.X_max_ = (
            each.item() if len(each) == 1 else each
            for each in (flags, fitted.low + offsets, fitted.high + offsets)
        )
        self.value_, self.lower_bound_, self.converged_ = (
            each[0] if is_single else np.array(each) for each in zip(*fitted.proofs, strict=True)
        )
        self.gap_ = self.value_ - self.lower_bound_
        by_level = [each.thresholds(self.interpolation) for each in fitted.functions]

        def thresholds(part: int, shift: Floats | int) -> Any:
            found = [[pair[part] + shift for pair in each] for each in zip(*by_level, strict=True)]
            found = [each[0] if is_single else each for each in found]
            if not fitted.keys.size:
                return found[0]
            return dict(zip(self._group_labels(), found, strict=True))

        self.X_thresholds_ = thresholds(0, fitted.layout.features(offsets[None])[0])
        self.y_thresholds_ = thresholds(1, 0)

    def _group_labels(self) -> list[Hashable]:
        """Each group's label, or with several grouping columns a tuple of them."""
        codings = itertools.compress(self._codings, self._fitted.layout.is_group)
        labels = [*map(host_codings.decode, codings, self._fitted.keys.T)]
        return [*labels[0]] if len(labels) == 1 else [*zip(*labels, strict=True)]

    def predict(self, X: ArrayLike) -> Floats:
        """The monotone function at each row of `X`, in bounded memory."""
        check_is_fitted(self)
        points = host_tables.table(self, X, reset=False)
        if self.out_of_bounds != "nan":
            host_tables.check_predictable(self, X, points)
        return self._predict(X, points)

    def _predict(self, X: ArrayLike, points: Floats) -> Floats:
        self._check_options(self._fitted.layout)
        if self.out_of_bounds == "clip":
            values = self._fitted.values(points, self.interpolation)
        else:
            outside = host_tables.is_outside(self, points)
            if self.out_of_bounds == "raise" and outside.any():
                row, column = np.argwhere(outside)[0]
                shown = host_codings.decode(self._codings[column], points[row, column, None])[0]
                raise ValueError(
                    f"X is {shown} in row {row}, column {host_tables.name_of(self, X, column)!r}, "
                    "outside the training range. Use out_of_bounds='clip' or 'nan' to allow that."
                )
            inside = np.where(outside, self._fitted.low, points)
            values = self._fitted.values(inside, self.interpolation)
            values = np.where(outside.any(axis=1, keepdims=True), np.nan, values)
        return values[:, 0] if self._fitted.levels is None else values

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R². With several levels, the mean fraction of each level's own loss that is explained."""
        check_is_fitted(self)
        points, target, weights = host_tables.weighted_rows(self, X, y, sample_weight, reset=False)
        # A row of no weight may hold anything, so it is moved into the training range.
        kept = weights > 0
        fit = self._predict(X, np.where(kept[:, None], points, self._fitted.low))[kept]
        if self._fitted.levels is None:
            return float(r2_score(target[kept], fit, sample_weight=weights[kept]))
        scores = [
            d2_score(self.loss, target[kept], column, weights[kept], level)
            for column, level in zip(fit.T, self._fitted.levels, strict=True)
        ]
        return float(np.mean(scores))

    def transform(self, X: ArrayLike) -> Floats:
        """`predict`, as a table if `X` is one, so that another estimator can follow."""
        values = self.predict(X)
        return values if host_tables.is_vector(X) else values.reshape(len(values), -1)

    def inverse_transform(self, y: ArrayLike) -> np.ndarray:
        """For one feature, the least `X` at which the fit reaches each value; NaN if it never does.

        Labels and times come back as such, with None or NaT in place of NaN.

        >>> print(IsotonicRegressor().fit([2, 4], [0, 1]).inverse_transform([0.5, 2]))
        [ 3. nan]
        """
        check_is_fitted(self)
        fitted = self._fitted
        self._check_options(fitted.layout)
        if not fitted.layout.is_line or fitted.keys.size or fitted.levels is not None:
            raise ValueError("inverse_transform needs one feature with a direction, and one level.")
        with jax.enable_x64(True):
            levels = np.asarray(checks.real_array("y", y, float))
        _, knots, values = fitted.functions[0].lines(self.interpolation)
        step = self.interpolation == "step"
        found = inverse_on_line(knots, values, fitted.low[0], levels, step, np)
        return host_codings.decode(self._codings[0], found)

    def to_jax(self) -> Callable[[ArrayLike], jax.Array]:
        """`predict` as a pytree, in JAX's precision, which clips to the training range.

        For one feature and one level it is an `isojax.Curve`, which takes values of any shape. With
        several features, those are the last axis. With several levels, the result gains one.

        >>> print(jax.grad(IsotonicRegressor().fit([2, 4], [0, 1]).to_jax())(3.0))
        0.5
        """
        check_is_fitted(self)
        self._check_options(self._fitted.layout)
        return self._fitted.to_jax(self.interpolation, [each.offset for each in self._codings])

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The names of the columns of `transform`."""
        check_is_fitted(self)
        # This checks the names against those seen in `fit`, with scikit-learn's own messages.
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        prefix, count = type(self).__name__.lower(), len(self._fitted.proofs)
        return np.array([f"{prefix}{index}" for index in range(count)], object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "y_thresholds_")

    def _settle_outliers(self) -> None:
        """Sets `outliers_` and the judge if they are not yet set, and lets go of the rows."""
        if find_outliers := vars(self).get("_find_outliers"):
            self.__dict__.update(find_outliers())
            self.__dict__.pop("_find_outliers", None)

    def __getattr__(self, name: str) -> Any:
        if name in ("outliers_", "_judge"):
            self._settle_outliers()
            if name in vars(self):
                return vars(self)[name]
        if name in ("outliers_", "set_aside_", "_judge") and "y_thresholds_" in vars(self):
            raise AttributeError("This estimator was stored without outliers_. Call fit again.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> storage.State:
        self._settle_outliers()
        return storage.stored(dict(vars(self)))

    def __setstate__(self, state: storage.State) -> None:
        self.__dict__.update(storage.restored(state))
