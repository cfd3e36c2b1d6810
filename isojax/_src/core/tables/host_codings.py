"""Host code: how a column's labels or times stand for numbers, in fitting and ever after."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.core.tables import host_columns
from isojax._src.core.tables.host_columns import Column

Floats = NDArray[np.float64]
_SECOND = np.timedelta64(1, "s")
# The code of a label that the coding does not have. No code of a label is negative.
UNSEEN = -1.0
# From here on, floats lie more than 1 apart. A 64-bit integer is a float plus its last 11 bits.
_LARGE, _LAST_BITS = 2**53, 2**11


class Coding(NamedTuple):
    """A label stands for its position, and a time for the seconds from the origin.

    Attributes:
      kind: "numbers", "labels", "dates", "durations" or "times of day".
      labels: The labels, in their order if they have one.
      origin: The NumPy date or duration that stands for zero, in the unit of the data. Integers
        that are too large for floats to tell apart have an origin too.
      zone: The time zone of dates that have one.
      spellings: The labels as the user gave them, if they are times.
    """

    kind: str = "numbers"
    labels: Any = None
    origin: Any = None
    zone: datetime.tzinfo | None = None
    spellings: list[object] | None = None

    @property
    def offset(self) -> float:
        """What was subtracted from a column of numbers."""
        return float(self.origin or 0) if self.kind == "numbers" else 0.0


def _kind(column: Column) -> str:
    if column.values.dtype.kind == "m":
        return "times of day" if column.is_clock else "durations"
    return "dates" if column.values.dtype.kind == "M" else "numbers"


def _as_numbers(values: object) -> Floats | None:
    try:
        return np.asarray(values).astype(float, copy=False)
    except (TypeError, ValueError):
        return None


def _labels(column: Column) -> list[Any]:
    """The values as Python objects, which are equal whatever the unit of a time."""
    values, kind = column.values, column.values.dtype.kind
    if kind not in "mM":
        return values.astype(object).tolist()
    # Python's own times end at microseconds, so a finer one is a pair with its nanoseconds.
    coarse = values.astype(f"{kind}8[us]")
    rest = np.nan_to_num((values - coarse) / np.timedelta64(1, "ns")).tolist()
    return [(time, ns) if ns else time for time, ns in zip(coarse.tolist(), rest, strict=True)]


def for_groups(column: Column) -> Coding:
    """The coding of a column that only groups the rows."""
    rows = {v: row for row, v in enumerate(_labels(column)) if v is not None and v == v}
    labels = sorted(rows, key=lambda label: (type(label).__name__, label))
    if _kind(column) == "numbers":
        return Coding("labels", labels)
    given = column.values if column.given is None else column.given
    spellings = [given[rows[label]] for label in labels]
    if len(set(spellings)) < len(labels):
        # Polars drops the nanoseconds of the times that it hands out.
        spellings = [column.values[rows[label]] for label in labels]
    return Coding("labels", labels, spellings=spellings)


def _no_order(column: Column, label: object) -> ValueError:
    return ValueError(
        f"X has labels with no order in column {column.name!r}, such as {label!r}. If they are "
        "numbers or dates, convert them. Otherwise declare their order, with an ordered pandas "
        "category or a polars Enum. Or give the estimator the direction None for that column, "
        "to fit each group of rows apart."
    )


def for_order(column: Column) -> Coding:
    """The coding that keeps the order of a column.

    An ordered category of rising numbers stands for those numbers. Text has no order, even if it
    spells numbers, and nor has a category that declares none.
    """
    if column.declared is not None:
        numbers = _as_numbers(column.declared)
        if numbers is None or not (np.diff(numbers) > 0).all():
            return Coding("labels", column.declared)
    elif column.is_unordered or column.values.dtype.kind in "OSTU":
        known = [value for value in _labels(column) if value is not None]
        if _as_numbers(column.values) is None:
            raise _no_order(column, next(v for v in known if np.ndim(v) or _as_numbers(v) is None))
        if known and (column.is_unordered or all(isinstance(v, str | bytes) for v in known)):
            raise _no_order(column, known[0])
    if (kind := _kind(column)) != "numbers":
        times = column.values[~np.isnat(column.values)]
        is_date = kind == "dates" and len(times)
        origin = times.min() if is_date else np.zeros((), column.values.dtype)[()]
        return Coding(kind, None, origin, column.zone)
    if column.values.dtype.kind == "f" or not _is_large(floats := column.values.astype(float)):
        return Coding()
    # The median keeps the most digits where a few values lie far from the others.
    middle = np.quantile(floats[np.isfinite(floats)], 0.5, method="lower")
    return Coding(origin=int(middle) if abs(middle) >= _LARGE else None)


def _is_large(numbers: np.ndarray) -> bool:
    """Whether these floats may have merged the integers from which they were made."""
    return bool(((np.abs(numbers) >= _LARGE) & (np.abs(numbers) <= 2.0**128)).any())


def _from_origin(values: np.ndarray, origin: int) -> Floats:
    """The differences from an integer that is also a float, with only their own rounding."""
    if values.dtype.kind in "iu":
        values = values.astype(f"{values.dtype.kind}8")
        last = values % _LAST_BITS
        return ((values - last).astype(float) - float(origin)) + last
    if values.dtype != object:
        return values.astype(float) - float(origin)
    known = host_columns.as_nan(values)
    exact = (int(v) if isinstance(v, int | np.integer) else float(v) for v in known)
    return np.fromiter((value - origin for value in exact), float, len(values))


def _seconds(values: np.ndarray, origin: np.datetime64 | np.timedelta64) -> Floats:
    """Whole seconds are subtracted apart from the rest, so that no unit overflows."""
    whole, start = (each.astype(f"{values.dtype.kind}8[s]") for each in (values, origin))
    return (whole - start) / _SECOND + ((values - whole) / _SECOND - (origin - start) / _SECOND)


def encode(coding: Coding, column: Column) -> Floats:
    """The numbers, with NaN for a missing value and `UNSEEN` for a label that is not known."""
    if coding.kind == "labels":
        codes = {label: float(code) for code, label in enumerate(coding.labels)} | {None: np.nan}
        found = (codes.get(v, UNSEEN) if v == v else np.nan for v in _labels(column))
        return np.fromiter(found, float, len(column.values))
    if column.values.dtype == object and all(value is None for value in column.values):
        return np.full(len(column.values), np.nan)
    kind, where = _kind(column), f"in column {column.name!r}"
    if kind != coding.kind:
        raise ValueError(f"X must hold {coding.kind} {where}, as it did in the fit.")
    if (column.zone is None) != (coding.zone is None):
        has = "no" if coding.zone is None else "a"
        raise ValueError(f"The dates {where} must have {has} time zone, as they did in the fit.")
    if kind != "numbers":
        return _seconds(column.values, coding.origin)
    if (numbers := _as_numbers(column.values)) is None:
        raise ValueError(f"X must hold numbers {where}, as it did in the fit.")
    return numbers if coding.origin is None else _from_origin(column.values, coding.origin)


def merges(coding: Coding, column: Column, numbers: Floats) -> bool:
    """Whether the numbers for a column of times or of large integers leave some of them equal."""
    if coding.origin is None:
        return False
    is_known = np.isfinite(numbers)
    return len(np.unique(numbers[is_known])) < len(np.unique(column.values[is_known]))


def moments(coding: Coding, numbers: Floats, unit: str) -> np.ndarray:
    """The first NumPy date or duration in this unit that is not before each number of seconds."""
    tick = np.timedelta64(1, unit)  # type: ignore[call-overload]
    ticks = numbers / (tick / _SECOND)
    # Rounding must not carry a time that is on a tick to the next one.
    ticks = np.minimum(np.ceil(ticks - 1e-6 - 1e-14 * np.abs(ticks)).clip(np.floor(ticks)), 2.0**62)
    return coding.origin + ticks.astype(tick.dtype)


def decode(coding: Coding, numbers: Floats) -> np.ndarray:
    """The least label or time that is not below each number. NaN gives None, or NumPy's NaT."""
    if coding.kind == "numbers":
        return numbers + coding.offset
    if coding.kind == "labels":
        labels = np.fromiter([*(coding.spellings or coding.labels), None], object)
        return labels[np.nan_to_num(np.ceil(numbers - 1e-9), nan=-1).astype(int)]
    unit = np.datetime_data(coding.origin.dtype)[0]
    if unit in "YM":
        return moments(coding._replace(origin=coding.origin.astype("M8[D]")), numbers, "D")
    found = moments(coding, numbers, unit)
    if coding.kind != "times of day" and coding.zone is None:
        return found

    def as_object(value: datetime.datetime | datetime.timedelta | None) -> object:
        if isinstance(value, datetime.timedelta):
            return (datetime.datetime.min + value).time()
        return value and value.replace(tzinfo=datetime.UTC).astimezone(coding.zone)

    as_objects: Callable[..., Any] = np.frompyfunc(as_object, 1, 1)
    return as_objects(found.astype(f"{found.dtype.kind}8[us]").astype(object))


def is_needed(X: object) -> bool:
    """Whether a plain conversion of `X` to an array could lose the order of a column."""
    if host_columns.names(X) is not None or not host_columns.holds_only_numbers(X):
        return True
    is_exact = isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.kind in "iuO")
    numbers = _as_numbers(X) if is_exact else None
    return numbers is not None and _is_large(numbers)


def has_own_order(X: object) -> bool:
    """Whether `X` declares an order that its values alone would not give."""
    if host_columns.names(X) is None or host_columns.holds_only_numbers(X):
        return False
    return any(for_order(column).kind == "labels" for column in host_columns.read(X))


def ranks(X: object) -> Floats:
    """A table with the order of each column of `X`, exactly. A value that is missing gives NaN."""

    def of(column: Column) -> Floats:
        numbers = encode(for_order(column), column)
        exact = numbers if column.values.dtype == object else column.values
        return np.where(np.isfinite(numbers), np.unique(exact, return_inverse=True)[1], np.nan)

    return np.column_stack([*map(of, host_columns.read(X))])
