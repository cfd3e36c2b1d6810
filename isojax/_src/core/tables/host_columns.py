"""Host code that reads the columns of a data frame of any library, or of an array, into NumPy."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import Series
from numpy.typing import ArrayLike, NDArray

_WIDE = nw.Int128, nw.UInt128


def _mask(values: object) -> Any:
    """The mask of a masked array, or of a list that holds some; or None if nothing is masked."""
    if isinstance(values, np.ma.MaskedArray):
        mask = np.ma.getmask(values)
    elif isinstance(values, list | tuple) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))
    ):
        mask = np.array([np.ma.getmaskarray(each) for each in values])
    else:
        return None
    return mask if mask.any() else None


def refuse_masked(name: str, values: object, may_lack: ArrayLike = False) -> None:
    """Raises if an entry is masked, unless its row `may_lack` a value."""
    if (mask := _mask(values)) is None:
        return
    if np.shape(may_lack) in ((), mask.shape[: np.ndim(may_lack)]):
        mask = (mask.T & ~np.transpose(may_lack)).T
    if mask.any():
        index = np.argwhere(mask)[0].tolist()
        example = f", such as {name}{index}" if index else ""
        raise ValueError(f"{name} has masked entries{example}. Drop or fill them.")


def is_missing(objects: np.ndarray) -> NDArray[np.bool_]:
    """Marks None, NaN and NaT, and the NA of pandas, which refuses to be compared."""
    pandas = nw.dependencies.get_pandas()
    return pandas.isna(objects) if pandas else (objects != objects) | np.equal(objects, None)  # type: ignore[call-overload]


def _dtypes(frame: nw.DataFrame | nw.Series) -> list[nw.dtypes.DType]:
    return frame.schema.dtypes() if isinstance(frame, nw.DataFrame) else [frame.dtype]


def convertible(values: Any) -> Any:
    """The values in a form that NumPy can convert. It has no 128-bit integers, but Python has."""
    if (frame := _wrapped(values)) is None:
        return values
    if not any(dtype in _WIDE for dtype in _dtypes(frame)):
        return values
    return np.array(frame.rows() if isinstance(frame, nw.DataFrame) else frame.to_list(), object)


def as_nan(values: Any) -> Any:
    """The values, with NaN for each that is masked or is a missing object."""
    values = convertible(values)
    if (mask := _mask(values)) is not None:
        data = np.ma.getdata(values if np.ma.isMA(values) else np.ma.array(values))
        data = data if data.dtype.kind in "fmM" else data.astype(object)
        values = np.where(mask, np.array(None).astype(data.dtype), data)
    if not isinstance(values, list | tuple) and getattr(values, "dtype", None) != np.dtype(object):
        return values
    array = np.asarray(values)
    return np.where(is_missing(array), np.nan, array) if array.dtype == object else values


class Column(NamedTuple):
    """One feature.

    Attributes:
      name: Its name, or else its position.
      values: Numbers, NumPy's dates or durations, or objects with None for a missing one.
      declared: The labels of an ordered category, in their order.
      zone: The time zone of dates that have one. Their values are then in UTC.
      is_clock: Whether the durations are times of day.
      is_unordered: Whether it is a category that declares no order.
      given: For times, the objects that the user gave, if they were not NumPy's.
    """

    name: Hashable
    values: np.ndarray
    declared: list[Hashable] | None = None
    zone: datetime.tzinfo | None = None
    is_clock: bool = False
    is_unordered: bool = False
    given: Any = None


def _with_none(values: np.ndarray | list[object], is_missing: NDArray[np.bool_]) -> np.ndarray:
    objects = np.fromiter(values, object, len(values))
    objects[is_missing] = None
    return objects


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    # NumPy would read the times of pandas as Python's, which have no nanoseconds.
    return moment.to_numpy() if hasattr(moment, "to_numpy") else moment


def _since_midnight(time: datetime.time | None) -> datetime.timedelta | None:
    start = datetime.datetime.min
    return None if time is None else datetime.datetime.combine(start, time, None) - start


def _kind_of_time(value: object) -> str | None:
    if isinstance(value, datetime.date | np.datetime64):
        return "a date with a time zone" if getattr(value, "tzinfo", None) else "a date"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "a duration"
    return "a time of day" if isinstance(value, datetime.time) else None


def _from_array(name: Hashable, values: np.ndarray) -> Column:
    """Python's own dates, times and durations become NumPy's. A period counts as its start."""
    if values.dtype.kind != "O":
        return Column(name, values)
    given = values = _with_none(values, is_missing(values))
    first = next((value for value in values if value is not None), None)
    if hasattr(first, "start_time"):
        starts = [getattr(value, "start_time", value) for value in values]
        return _from_array(name, np.fromiter(starts, object))._replace(given=given)
    if (kind := _kind_of_time(first)) is None:
        return Column(name, values)
    for row, value in enumerate(values):
        if value is not None and _kind_of_time(value) != kind:
            raise ValueError(
                f"Column {name!r} starts with {kind}, but holds {value!r} in row {row}. Convert "
                "all its values to one kind."
            )
    if is_clock := kind == "a time of day":
        values = np.fromiter(map(_since_midnight, values), object, len(values))
    values = np.frompyfunc(_in_utc, 1, 1)(values).astype("M8" if "date" in kind else "m8")
    return Column(name, values, None, getattr(first, "tzinfo", None), is_clock, given=given)


def _from_series(name: Hashable, series: Series) -> Column:
    dtype = series.dtype
    is_plain = (dtype.is_numeric() and dtype not in _WIDE) or dtype == nw.Boolean
    if is_plain and not series.null_count():
        return Column(name, series.to_numpy())
    if isinstance(dtype, nw.Datetime | nw.Duration):
        if getattr(dtype, "time_zone", None) is None:
            return _from_array(name, series.to_numpy())._replace(given=series)
        known, in_utc = series.drop_nulls(), series.dt.convert_time_zone("UTC")
        zone = known.head(1).to_list()[0].tzinfo if len(known) else datetime.UTC
        naive = in_utc.dt.replace_time_zone(None).to_numpy()
        return _from_array(name, naive)._replace(zone=zone, given=series)
    values = _with_none(series.to_list(), series.is_null().to_numpy())
    if isinstance(dtype, nw.Enum):
        return Column(name, values, list(dtype.categories))
    native = series.to_native()
    of_arrow = getattr(native, "type", None)
    arrow_type = getattr(getattr(native, "dtype", None), "pyarrow_dtype", of_arrow)
    if getattr(arrow_type, "ordered", False):
        chunks = nw.dependencies.get_pyarrow().chunked_array(series.to_arrow())
        return Column(name, values, chunks.combine_chunks().dictionary.to_pylist())
    return _from_array(name, values)._replace(is_unordered=isinstance(dtype, nw.Categorical))


def _wrapped(X: object) -> nw.DataFrame | nw.Series | None:
    """The data frame or series in narwhals, or None if `X` is neither."""
    if isinstance(X, np.ndarray | np.generic | list | tuple | int | float):
        return None
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(X, pandas.Index | pandas.api.extensions.ExtensionArray):
        X = pandas.Series(X)
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(X, arrow.Array | arrow.RecordBatch):
        X = arrow.table(X) if isinstance(X, arrow.RecordBatch) else arrow.chunked_array([X])
    try:
        found = nw.from_native(X, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None
    if isinstance(found, nw.LazyFrame):
        raise ValueError("The data frame is lazy. Collect it first.")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def names(X: object) -> Sequence[Hashable] | None:
    """The names of the columns, if they have any."""
    if (frame := _wrapped(X)) is None:
        return None
    return frame.columns if isinstance(frame, nw.DataFrame) else [frame.name]


def holds_only_numbers(X: Any) -> bool:
    """Whether `X` has no column of labels or times, as far as its types or its first row show."""
    if (frame := _wrapped(X)) is not None:
        return all(dtype.is_numeric() or dtype == nw.Boolean for dtype in _dtypes(frame))
    if getattr(getattr(X, "dtype", None), "kind", "O") != "O":
        return X.dtype.kind not in "mMSTU"
    first = X[:1] if isinstance(X, list | tuple | np.ndarray) and np.iterable(X) else ()
    return not any(
        isinstance(value, str | bytes) or _kind_of_time(getattr(value, "start_time", value))
        for value in np.array(first, object).flat
    )


def read(X: object) -> list[Column]:
    """The columns of a table, or the one column of a vector."""
    if (frame := _wrapped(X)) is not None:
        each = frame.iter_columns() if isinstance(frame, nw.DataFrame) else [frame]
        return [_from_series(i if s.name in (None, "") else s.name, s) for i, s in enumerate(each)]
    X = X if _mask(X) is None else as_nan(X)
    array = np.asarray(X) if hasattr(X, "dtype") else np.array(X, object)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must have shape (n,) or (n, d), not {array.shape}.")
    return [_from_array(i, column) for i, column in enumerate(np.atleast_2d(array.T))]
