"""Host code: how a column's labels or times stand for numbers, in fitting and ever after."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.tables import host_columns
from isojax._src.tables.host_columns import Column

Floats = NDArray[np.float64]
_SECOND = np.timedelta64(1, "s")
# The code of a label that the coding does not have. No code of a label is negative.
UNSEEN = -1.0


class Coding(NamedTuple):
    """A label stands for its position, and a time for the seconds from the origin.

    Attributes:
      kind: "numbers", "labels", "dates", "durations" or "times of day".
      labels: The labels, in their order if they have one.
      origin: The NumPy date or duration that stands for zero, in the unit of the data.
      zone: The time zone of dates that have one.
    """

    kind: str = "numbers"
    labels: Any = None
    origin: Any = None
    zone: Any = None


def _kind(column: Column) -> str:
    if column.values.dtype.kind == "m":
        return "times of day" if column.is_clock else "durations"
    return "dates" if column.values.dtype.kind == "M" else "numbers"


def _as_numbers(values: Any) -> Floats | None:
    try:
        return np.asarray(values).astype(float)
    except (TypeError, ValueError):
        return None


def _labels(column: Column) -> list[Any]:
    """The values as Python objects, which are equal whatever the unit of a time."""
    kind = column.values.dtype.kind
    return column.values.astype(f"{kind}8[us]" if kind in "mM" else object).tolist()


def for_groups(column: Column) -> Coding:
    """The coding of a column that only groups the rows."""
    labels = {label for label in _labels(column) if label is not None and label == label}
    return Coding("labels", sorted(labels, key=lambda label: (type(label).__name__, label)))


def for_order(column: Column) -> Coding:
    """The coding that keeps the order of a column.

    A category of numbers stands for those numbers, unless it declares another order for them.
    """
    if (kind := _kind(column)) != "numbers":
        known = column.values[~np.isnat(column.values)]
        is_date = kind == "dates" and len(known)
        origin = known.min() if is_date else np.zeros((), column.values.dtype)[()]
        return Coding(kind, None, origin, column.zone)
    if column.declared is not None:
        numbers = _as_numbers(column.declared)
        is_plain = numbers is not None and (np.diff(numbers) > 0).all()
        return Coding() if is_plain else Coding("labels", column.declared)
    if _as_numbers(column.values) is None:
        label = next((v for v in _labels(column) if np.ndim(v) or _as_numbers(v) is None), None)
        raise ValueError(
            f"X has labels with no order in column {column.name!r}, such as {label!r}. If they are "
            "numbers or dates, convert them. Otherwise declare their order, with an ordered pandas "
            "category or a polars Enum. Or give the estimator the direction None for that column, "
            "to fit each group of rows apart."
        )
    return Coding()


def _seconds(values: np.ndarray, origin: Any) -> Floats:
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
    kind, place = _kind(column), f"in column {column.name!r}"
    if kind != coding.kind:
        raise ValueError(f"X must hold {coding.kind} {place}, as it did in the fit.")
    if (column.zone is None) != (coding.zone is None):
        has = "no" if coding.zone is None else "a"
        raise ValueError(f"The dates {place} must have {has} time zone, as they did in the fit.")
    if kind != "numbers":
        return _seconds(column.values, coding.origin)
    if (numbers := _as_numbers(column.values)) is None:
        raise ValueError(f"X must hold numbers {place}, as it did in the fit.")
    return numbers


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
        return numbers
    if coding.kind == "labels":
        labels = np.fromiter([*coding.labels, None], object)
        return labels[np.nan_to_num(np.ceil(numbers - 1e-9), nan=-1).astype(int)]
    unit = np.datetime_data(coding.origin.dtype)[0]
    if unit in "YM":
        return moments(coding._replace(origin=coding.origin.astype("M8[D]")), numbers, "D")
    found = moments(coding, numbers, unit)
    if coding.kind != "times of day" and coding.zone is None:
        return found

    def as_object(value: Any) -> Any:
        if isinstance(value, datetime.timedelta):
            return (datetime.datetime.min + value).time()
        return value and value.replace(tzinfo=datetime.UTC).astimezone(coding.zone)

    return np.frompyfunc(as_object, 1, 1)(found.astype(f"{found.dtype.kind}8[us]").astype(object))


def in_declared_order(X: Any) -> Floats | None:
    """`X` as a table of numbers, if it declares an order that its values alone would not give."""
    if host_columns.names(X) is None or host_columns.holds_only_numbers(X):
        return None
    columns = host_columns.read(X)
    if not any(c.declared and for_order(c).kind == "labels" for c in columns):
        return None
    return np.column_stack([encode(for_order(column), column) for column in columns])
