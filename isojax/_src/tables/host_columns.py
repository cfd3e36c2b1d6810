"""Host code that reads the columns of a data frame of any library, or of an array, into NumPy."""

import datetime
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np


class Column(NamedTuple):
    """One feature.

    Attributes:
      name: Its name, or else its position.
      values: Numbers, NumPy's dates or durations, or objects with None for a missing one.
      declared: The labels of an ordered category, in their order.
      zone: The time zone of dates that have one. Their values are then in UTC.
      is_clock: Whether the durations are times of day.
    """

    name: Any
    values: np.ndarray
    declared: list[Any] | None = None
    zone: datetime.tzinfo | None = None
    is_clock: bool = False


def _with_none(values: Any, is_missing: Any) -> np.ndarray:
    objects = np.fromiter(values, object, len(values))
    objects[is_missing] = None
    return objects


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _since_midnight(time: Any) -> Any:
    start = datetime.datetime.min
    return None if time is None else datetime.datetime.combine(start, time, None) - start


def _kind_of_time(value: Any) -> str | None:
    if isinstance(value, datetime.date | np.datetime64):
        return "a date with a time zone" if getattr(value, "tzinfo", None) else "a date"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "a duration"
    return "a time of day" if isinstance(value, datetime.time) else None


def _from_array(name: Any, values: np.ndarray) -> Column:
    """Python's own dates, times and durations become NumPy's. A period counts as its start."""
    if values.dtype.kind != "O":
        return Column(name, values)
    values = _with_none(values, values != values)
    first = next((value for value in values if value is not None), None)
    if hasattr(first, "start_time"):
        starts = [getattr(value, "start_time", value) for value in values]
        return _from_array(name, np.fromiter(starts, object))
    if (kind := _kind_of_time(first)) is None:
        return Column(name, values)
    for row, value in enumerate(values):
        if value is not None and _kind_of_time(value) != kind:
            raise ValueError(
                f"Column {name!r} starts with {kind}, but holds {value!r} in row {row}. Convert "
                "all its values to one kind."
            )
    if is_clock := kind == "a time of day":
        values = np.frompyfunc(_since_midnight, 1, 1)(values)
    values = np.frompyfunc(_in_utc, 1, 1)(values).astype("M8" if "date" in kind else "m8")
    return Column(name, values, None, getattr(first, "tzinfo", None), is_clock)


def _from_series(name: Any, series: Any) -> Column:
    dtype = series.dtype
    if dtype.is_numeric() and not series.null_count():
        return Column(name, series.to_numpy())
    if isinstance(dtype, nw.Datetime | nw.Duration):
        if getattr(dtype, "time_zone", None) is None:
            return _from_array(name, series.to_numpy())
        known, in_utc = series.drop_nulls(), series.dt.convert_time_zone("UTC")
        zone = known.head(1).to_list()[0].tzinfo if len(known) else datetime.UTC
        return _from_array(name, in_utc.dt.replace_time_zone(None).to_numpy())._replace(zone=zone)
    values = _with_none(series.to_list(), series.is_null().to_numpy())
    if isinstance(dtype, nw.Enum):
        return Column(name, values, list(dtype.categories))
    if series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
        return Column(name, values, series.cat.get_categories().to_list())
    return _from_array(name, values)


def _wrapped(X: Any) -> Any:
    """The data frame or series in narwhals, or None if `X` is neither."""
    if isinstance(X, np.ndarray | list | tuple):
        return None
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(X, pandas.Index | pandas.api.extensions.ExtensionArray):
        X = pandas.Series(X)
    try:
        found = nw.from_native(X, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None
    if isinstance(found, nw.LazyFrame):
        raise ValueError("The data frame is lazy. Collect it first.")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def names(X: Any) -> list[Any] | None:
    """The names of the columns, if they have any."""
    if (frame := _wrapped(X)) is None:
        return None
    return frame.columns if isinstance(frame, nw.DataFrame) else [frame.name]


def holds_only_numbers(X: Any) -> bool:
    """Whether `X` has no column of labels or times, as far as its types or its first row show."""
    if (frame := _wrapped(X)) is not None:
        dtypes = frame.schema.dtypes() if isinstance(frame, nw.DataFrame) else [frame.dtype]
        return all(dtype.is_numeric() or dtype == nw.Boolean for dtype in dtypes)
    if getattr(getattr(X, "dtype", None), "kind", "O") != "O":
        return X.dtype.kind not in "mM"
    first = X[:1] if isinstance(X, list | tuple | np.ndarray) and np.iterable(X) else ()
    return not any(_kind_of_time(getattr(v, "start_time", v)) for v in np.array(first, object).flat)


def read(X: Any) -> list[Column]:
    """The columns of a table, or the one column of a vector."""
    if (frame := _wrapped(X)) is not None:
        each = frame.iter_columns() if isinstance(frame, nw.DataFrame) else [frame]
        return [_from_series(i if s.name in (None, "") else s.name, s) for i, s in enumerate(each)]
    array = np.asarray(X) if hasattr(X, "dtype") else np.array(X, object)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must have shape (n,) or (n, d), not {array.shape}.")
    return [_from_array(i, column) for i, column in enumerate(np.atleast_2d(array.T))]
