"""Host code that checks the estimator's data, and names the column and row of a fault."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from isojax._src.adapters.host_auto_settings import Floats
from isojax._src.interface import checks

_AS_FLOATS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": False}


def is_vector(X: Any) -> bool:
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


def column(name: str, values: Any, length: int, may_lack: Any = False) -> Floats:
    """One value for each row, which is finite unless the row `may_lack` it."""
    _check_numeric(name, values)
    label = getattr(values, "name", None)
    if np.ndim(np.asarray(values)) == 0 and name == "sample_weight":
        values = np.full(length, values)
    values = check_array(values, ensure_2d=False, input_name=name, **_AS_FLOATS)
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


def _table(model: Any, X: Any, reset: bool) -> Floats:
    _check_numeric("X", X)
    if is_vector(X) and (reset or model.n_features_in_ == 1):
        if isinstance(X, np.ndarray):
            X = X[:, None]
        elif not reset and hasattr(model, "feature_names_in_") and hasattr(X, "to_frame"):
            X = X.to_frame()
        else:
            X = check_array(X, ensure_2d=False, **_AS_FLOATS)[:, None]
    return validate_data(model, X, reset=reset, **_AS_FLOATS)


def _check_known(model: Any, X: Any, table: Floats, may_lack: Any = False) -> None:
    is_known = np.isfinite(table) | may_lack
    if not is_known.all():
        row, index = np.argwhere(~is_known)[0].tolist()
        name = getattr(X, "name", None)
        if not isinstance(name, str):
            name = getattr(model, "feature_names_in_", range(table.shape[1]))[index]
        raise ValueError(
            f"X contains NaN or infinity in column {name!r}, row {row}. Drop or fill it."
        )


def features(model: Any, X: Any, reset: bool) -> Floats:
    """`X` as a table of finite numbers. `reset` is True if the model is being fitted to it."""
    table = _table(model, X, reset)
    _check_known(model, X, table)
    return table


def _weights(sample_weight: Any, length: int) -> Floats:
    if sample_weight is None:
        return np.ones(length)
    values = column("sample_weight", sample_weight, length)
    checks.require("sample_weight", values, lambda w: w >= 0, "non-negative")
    if not values.any():
        raise ValueError("sample_weight is all zero. At least one weight must be positive.")
    return values


def weighted_rows(
    model: Any, X: Any, y: Any, sample_weight: Any, reset: bool
) -> tuple[Floats, Floats, Floats]:
    """The features, targets and weights. A row of zero weight need not be finite."""
    table = _table(model, X, reset)
    weights = _weights(sample_weight, len(table))
    _check_known(model, X, table, weights[:, None] == 0)
    return table, column("y", y, len(table), weights == 0), weights
