"""Host code that checks the estimator's data, and names the column and row of a fault.

Every table is read by `host_columns`, and turned into numbers by `host_codings`.
"""

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.tables import host_codings, host_columns
from isojax._src.core.tables.host_codings import Coding, Floats
from isojax._src.estimator import host_directions

if TYPE_CHECKING:
    from isojax._src.estimator.estimator import IsotonicRegressor


def is_vector(X: object) -> bool:
    return len(X.shape if hasattr(X, "shape") else np.asarray(X).shape) == 1


def _as_floats(values: Any, ensure_2d: bool, name: str = "") -> Floats:
    """scikit-learn's `check_array`, which takes a third of a small fit to pass a plain array."""
    is_plain = type(values) is np.ndarray and values.dtype == np.float64 and values.size
    if is_plain and values.ndim == 1 + ensure_2d:
        return values
    options = {"ensure_2d": ensure_2d, "input_name": name}
    return check_array(values, dtype=np.float64, ensure_all_finite=False, **options)


def _check_numeric(name: str, values: object) -> None:
    """Refuses what scikit-learn would silently turn into wrong numbers."""
    for each in [] if host_columns.holds_only_numbers(values) else host_columns.read(values):
        if each.values.dtype.kind in "mM":
            raise ValueError(
                f"{name} holds {each.values.dtype} in column {each.name!r}. Convert it to numbers, "
                "such as days since a fixed date."
            )


def column(
    name: str, values: Any, length: int, may_lack: NDArray[np.bool_] | bool = False
) -> Floats:
    """One value for each row, which is finite unless the row `may_lack` it."""
    host_columns.refuse_masked(name, values, may_lack)
    _check_numeric(name, values)
    label, values = getattr(values, "name", None), host_columns.as_nan(values)
    if np.ndim(np.asarray(values)) == 0 and name == "sample_weight":
        values = np.full(length, values)
    values = _as_floats(values, ensure_2d=False, name=name)
    if len(values) != length or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} should be a 1d array of {length} values, like X, not of shape {values.shape}."
        )
    if values.ndim > 1:
        values = column_or_1d(values, warn=name == "y")
    is_known = np.isfinite(values) | may_lack
    if not is_known.all():
        where = "" if label is None else f"column {label!r}, "
        raise ValueError(
            f"{name} contains NaN or infinity in {where}row {is_known.argmin()}. Drop or fill it."
        )
    return values


def _check_grouping(column: host_columns.Column) -> None:
    """Refuses to group by a column of measurements, which would give each row its own function."""
    if column.declared or column.is_unordered or len(column.values) < 5:
        return
    values = np.array(column.values.tolist()) if column.values.dtype == object else column.values
    if values.dtype.kind not in "fiu":
        return
    alone = np.mean(np.unique(values, return_counts=True)[1] == 1)
    if alone > (0.5 if (values % 1 > 0).any() else 0.99):
        raise ValueError(
            f"Column {column.name!r} has the direction None, which groups the rows. But most of "
            "its numbers occur only once, so the fit would just repeat y. Give the column the "
            "direction 0 to leave it free, or round it into fewer groups."
        )


def _validate(model: "IsotonicRegressor", X: object, reset: bool) -> None:
    """scikit-learn's own checks, with its own messages: of the columns' number, names and types."""
    is_one_feature = is_vector(X) and (reset or model.n_features_in_ == 1)
    if host_columns.holds_only_numbers(X):
        _as_floats(host_columns.as_nan(X), ensure_2d=not is_one_feature)
    if is_vector(X):
        is_named = not reset and hasattr(model, "feature_names_in_")
        X = X.to_frame() if is_named and hasattr(X, "to_frame") else np.zeros((1, 1))
    validate_data(model, X, reset=reset, skip_check_array=True)


def _codings(
    model: "IsotonicRegressor", X: object, columns: list[host_columns.Column]
) -> list[Coding]:
    listed = host_directions.given(model.increasing, host_columns.names(X)) or []
    is_group = [index < len(listed) and listed[index] is None for index in range(len(columns))]
    for each in itertools.compress(columns, is_group):
        _check_grouping(each)
    return [
        (host_codings.for_groups if groups else host_codings.for_order)(column)
        for groups, column in zip(is_group, columns, strict=True)
    ]


def table(model: "IsotonicRegressor", X: object, reset: bool) -> Floats:
    """`X` as numbers, which may be missing. `reset` is True if the model is being fitted to it."""
    _validate(model, X, reset)
    columns = host_columns.read(X)
    if not columns or not len(columns[0].values):
        raise ValueError("X must have at least one row and one column.")
    if reset:
        model._codings = _codings(model, X, columns)
    numbers = [*map(host_codings.encode, model._codings, columns)]
    for coding, each, encoded in zip(model._codings, columns, numbers, strict=True):
        if reset and host_codings.merges(coding, each, encoded):
            warn(
                f"Column {each.name!r} spans more digits than float64 has, so the fit takes some "
                "of its distinct values as equal. Fit a shorter span, or pass their ranks."
            )
    return np.column_stack(numbers)


def name_of(model: "IsotonicRegressor", X: object, index: int) -> Hashable:
    """The name of a column, or else its position."""
    name = (host_columns.names(X) or [None] * (index + 1))[index]
    if isinstance(name, str) and name:
        return name
    return getattr(model, "feature_names_in_", range(index + 1))[index]


def check_known(
    model: "IsotonicRegressor",
    X: object,
    numbers: Floats,
    may_lack: NDArray[np.bool_] | bool = False,
) -> None:
    host_columns.refuse_masked("X", X, np.ravel(may_lack) if np.ndim(may_lack) else may_lack)
    is_known = np.isfinite(numbers) | may_lack
    if not is_known.all():
        row, index = np.argwhere(~is_known)[0].tolist()
        raise ValueError(
            f"X contains NaN or infinity in column {name_of(model, X, index)!r}, row {row}. Drop "
            "or fill it."
        )


def _is_unseen(model: "IsotonicRegressor", numbers: Floats) -> NDArray[np.bool_]:
    """Marks each label that the fit does not know, and else all the labels of an unknown group."""
    has_labels = np.array([coding.kind == "labels" for coding in model._codings])
    if not has_labels.any():
        return np.zeros((len(numbers), 0), bool)
    is_unseen = (numbers == host_codings.UNSEEN) & has_labels
    is_stray = (model._fitted.group_of(numbers) < 0) & ~is_unseen.any(axis=1)
    return is_unseen | (is_stray[:, None] & model._fitted.layout.is_group)


def check_predictable(
    model: "IsotonicRegressor",
    X: object,
    numbers: Floats,
    may_lack: NDArray[np.bool_] | bool = False,
) -> None:
    """Raises if a row has a missing feature, or a label that the fit does not know."""
    check_known(model, X, numbers, may_lack)
    if (is_unseen := _is_unseen(model, numbers) & ~np.asarray(may_lack)).any():
        row = int(is_unseen.any(axis=1).argmax())
        values = [each.values[row : row + 1].tolist()[0] for each in host_columns.read(X)]
        labels = " with ".join(
            f"{values[index]!r} in column {name_of(model, X, index)!r}"
            for index in np.flatnonzero(is_unseen[row]).tolist()
        )
        raise ValueError(
            f"X has {labels}, in row {row}, which was not seen in fit. Drop the row, or use "
            "out_of_bounds='nan'."
        )


def is_outside(model: "IsotonicRegressor", numbers: Floats) -> NDArray[np.bool_]:
    """Marks each value that is missing, or beyond the training range."""
    return ~((model._fitted.low <= numbers) & (numbers <= model._fitted.high))


def checked_weights(sample_weight: object, length: int) -> Floats:
    if sample_weight is None:
        return np.ones(length)
    values = column("sample_weight", sample_weight, length)
    checks.require("sample_weight", values, lambda w: w >= 0, "non-negative")
    if not values.any():
        raise ValueError("sample_weight is all zero. At least one weight must be positive.")
    return values


def weighted_rows(
    model: "IsotonicRegressor", X: object, y: object, sample_weight: object, reset: bool
) -> tuple[Floats, Floats, Floats]:
    """The features, targets and weights. A row of zero weight need not be finite."""
    numbers = table(model, X, reset)
    weights = checked_weights(sample_weight, len(numbers))
    (check_known if reset else check_predictable)(model, X, numbers, weights[:, None] == 0)
    return numbers, column("y", y, len(numbers), weights == 0), weights
