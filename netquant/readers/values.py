"""The types of a scenario's keys: numbers, quantities with units, and matrices, as people type them.

A table declares a key with one of the types at the end of this file, such as `delay: Seconds`. All functions here raise
ValueError, with what is wrong and how to mend it.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from netquant.core.size_limits import MAX_SECONDS, MAX_STATES
from netquant.core.types import Array

# Each unit's factor is a decimal text, so that "0.1 ms" is exactly the same number as 0.0001.
_TIME_NAMES = {
    "1e-9": "ns nsec nsecs nanos nanosecond nanoseconds",
    "1e-6": "us μs usec usecs μsec micros microsecond microseconds мкс",
    "1e-3": "ms msec msecs millis millisecond milliseconds мс 毫秒 ミリ秒",
    "1": "s sec secs second seconds",
}
SHORT_TIME_UNITS = {name: factor for factor, names in _TIME_NAMES.items() for name in names.split()}
TIME_UNITS = SHORT_TIME_UNITS | {"min": "60", "h": "3600"}
SHORT_TIME_UNIT = "|".join(sorted(SHORT_TIME_UNITS, key=len, reverse=True))  # This pattern matches any of them.
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_RATE_BITS = {"bit/s": 1, "bits/s": 1, "b/s": 1, "bps": 1, "bit": 1, "B/s": 8, "byte/s": 8, "bytes/s": 8}
_RATE_UNITS = {
    prefix + unit: str(factor * bits) for prefix, factor in _PREFIXES.items() for unit, bits in _RATE_BITS.items()
}
_FREQUENCY_UNITS = {"Hz": "1", "kHz": "1e3", "MHz": "1e6"}
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,4})?)\s*(\D*)")

_MAX_FLOAT = 1.7e308  # Comparing with this also works for an integer that is too large to become a float.
_SYMMETRY_TOLERANCE = 1e-6  # A matrix that was copied from a printout is symmetric to only so many digits.


def normalize_text(text: str) -> str:
    """Return the text stripped, and with plain characters in place of typographic spaces, minus signs and digits."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").replace("\u200b", "").strip()


def word(value: Any) -> Any:
    """Return a text in lower case, with hyphens for underscores and spaces. Any other value is returned as it is."""
    return re.sub(r"[_ ]", "-", normalize_text(value).lower()) if isinstance(value, str) else value


def _parse_quantity(text: str, units: Mapping[str, str], example: str) -> float:
    """Return the value of a text such as "5 ms" or "0,5" in the base unit."""
    match = _QUANTITY.fullmatch(normalize_text(text))
    if not match:
        raise ValueError(f'"{text}" is not a finite number; write it like {example}')
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(f'the comma in "{text}" could mark decimals or thousands; use a point, or no mark')
    if unit in units or not unit:
        factors = {units.get(unit, "1")}
    else:  # The wrong letter case is forgiven unless it matters, as in kb/s and kB/s.
        factors = {factor for name, factor in units.items() if name.lower() == unit.lower()}
    if len(factors) != 1:
        raise ValueError(f'"{unit}" is not a unit that fits here; write it like {example}')
    return float(Decimal(digits.replace(",", ".")) * Decimal(factors.pop()))


def _quantity_parser(units: Mapping[str, str], example: str) -> Callable[[Any], float]:
    """Return a function that turns a number, or a text with one of these units, into a finite float."""

    def parse(value: Any) -> float:
        if isinstance(value, str):
            value = _parse_quantity(value, units, example)
        if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
            raise ValueError(f"it must be a number such as {example}, not {value!r:.60}")
        if not -_MAX_FLOAT <= value <= _MAX_FLOAT:
            raise ValueError(f"{value!s:.30} is not a finite number; write one like {example}")
        return float(value)

    return parse


_parse_number = _quantity_parser({}, "0.5")
_parse_seconds = _quantity_parser(TIME_UNITS, '0.005 or "5 ms"')
# This accepts every unit, for a value whose key is not yet known.
any_quantity = _quantity_parser(
    TIME_UNITS | _RATE_UNITS | _FREQUENCY_UNITS | {"%": "0.01", "bits": "1"}, '0.5, "5 ms" or "10%"'
)


def as_number(value: Any) -> float | None:
    """Return the number that a value of any key stands for, also if it is written like "5 ms", or else None."""
    try:
        return value if type(value) is int else any_quantity(value)
    except ValueError:
        return None


def _parse_whole(value: Any) -> int:
    """Return a whole number, which may also be written like 8.0 or "8 bits"."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    number = _quantity_parser({"bit": "1", "bits": "1"}, "8")(value)
    if not number.is_integer():
        raise ValueError(f"it must be a whole number, not {value}")
    return int(number)


def _parse_identifier(value: Any) -> int:
    """Return a sender's id, which may be in hexadecimal as CAN's often are."""
    is_hexadecimal = isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]+", value)
    return int(value, 16) if is_hexadecimal else _parse_whole(value)


def _parse_matlab(text: str) -> Array:
    """Return the matrix that is written like "[0 1; 0 0]", with an optional transpose. A single row comes back flat."""
    body = normalize_text(text).rstrip(";")
    transposed = body.endswith("'")
    body = re.sub(r"\.\.\.\s*\n", " ", body.rstrip("'"))  # Three dots continue a line.
    lines = re.split(r"[;\n]", re.sub(r"\]\s*,?\s*\[", ";", body).strip("[] \n"))
    rows = [re.split(r"[\s,]+", line.strip(" \t,")) for line in lines if line.strip()]
    matrix = _parse_lists([[_parse_number(cell) for cell in row] for row in rows])
    if transposed:
        return matrix.T
    return matrix[0] if len(rows) == 1 else matrix


def _parse_lists(value: Any) -> Array:
    """Return a number, a list of numbers or a list of equally long rows as an array."""
    if not isinstance(value, list | tuple):
        return np.array(_parse_number(value))
    rows = [row for row in value if isinstance(row, list | tuple)]
    if not rows:
        return np.array([_parse_number(cell) for cell in value])
    lengths = [len(row) if isinstance(row, list | tuple) else 1 for row in value]
    if len(set(lengths)) > 1 or len(rows) < len(value):
        raise ValueError(f"its rows have the lengths {lengths!s:.80}; make them equal")
    return np.array([[_parse_number(cell) for cell in row] for row in rows])


def _check_size(shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_STATES:
        raise ValueError(f"its shape {shape} is beyond the limit of {MAX_STATES}; reduce the model")


def numeric_array(value: Any) -> Array:
    """Return a number, lists, a dense or sparse array, or MATLAB's text as floats with 0, 1 or 2 dimensions.

    A flat list stays flat, and its key's owner decides whether it is a row or a column.
    """
    _check_size(getattr(value, "shape", ()))  # A sparse matrix could fill the memory once it is dense.
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    array = _parse_matlab(value) if isinstance(value, str) else _parse_lists(value)
    if array.size == 0:
        raise ValueError("it is empty; write it like [[0, 1], [0, 0]]")
    _check_size(array.shape)
    return np.array(array, order="C")


def _time_array(value: Any) -> Array:
    """Return a time or a list of times, each of which may have a unit, as an array of seconds."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        value = [cell if isinstance(cell, list | tuple) else _parse_seconds(cell) for cell in value]
    elif not (isinstance(value, str) and value.strip().startswith("[")):
        value = _parse_seconds(value)
    array = numeric_array(value)
    if not ((array >= 0) & (array <= MAX_SECONDS)).all():
        raise ValueError(f"it must be from 0 to {MAX_SECONDS:g} s")
    return array


def as_matrix(array: Array, key: str, rows: int | None, columns: int | None, why: str) -> Array:
    """Return the array as a matrix of this shape, where None allows any size. `why` gives the user the reason for it.

    A flat array becomes a column if that fits, and otherwise a row.
    """
    candidates = [array] if array.ndim == 2 else [array.reshape(-1, 1), array.reshape(1, -1)]
    for matrix in candidates:
        if rows in (None, matrix.shape[0]) and columns in (None, matrix.shape[1]):
            return matrix
    if columns is None:
        needed = f"{rows} rows"
    elif rows is None:
        needed = f"{columns} columns"
    else:
        needed = f"the shape {rows} by {columns}"
    given = " by ".join(map(str, array.shape)) if array.ndim == 2 else f"{array.size} long"
    raise ValueError(f"{key}: it is {given}, but needs {needed}: {why}")


def as_vector(array: Array, key: str, size: int, each: str, broadcast: bool = False) -> Array:
    """Return a row or a column as a flat array of `size` numbers, one for `each` "state", say.

    With `broadcast`, a single number stands for all of them.
    """
    if broadcast and array.size == 1:
        return np.full(size, array.item())
    if array.size != size or max(array.shape, default=1) != size:
        raise ValueError(f"{key}: it has {array.size} numbers, but needs {size}: one for each {each}")
    return array.ravel()


def as_positive_vector(array: Array, key: str, size: int, each: str) -> Array:
    """Return a flat array of `size` numbers above 0. A single number stands for all of them."""
    if (array <= 0).any():
        raise ValueError(f"{key}: it must be above 0")
    return as_vector(array, key, size, each, broadcast=True)


def as_symmetric(matrix: Array, key: str) -> Array:
    """Return (M + M') / 2 for a matrix M that is symmetric but for rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * np.outer(scale, scale)).any():
        raise ValueError(f"{key}: it is not symmetric; check the entries off the diagonal")
    return np.asarray(matrix / 2 + matrix.T / 2)


def as_weight_matrix(array: Array, key: str, size: int, each: str) -> Array:
    """Return a symmetric `size` by `size` matrix, such as LQR's Q, from a number, a diagonal or the whole matrix."""
    if array.ndim < 2:
        return np.diag(as_vector(array, key, size, each, broadcast=True))
    return as_symmetric(as_matrix(array, key, size, size, f"a row and a column for each {each}"), key)


@dataclass(frozen=True)
class ShapeRule:
    """An annotation for a key whose shape depends on the plant's.

    Once the plant is known, `fit(array, key, states, inputs)` checks the key's array and returns it in that shape.
    """

    fit: Callable[[Array, str, int, int], Array]


Text = Annotated[str, BeforeValidator(str)]
Word = BeforeValidator(word)  # This annotates a Literal, so that its words may be spelt loosely.
Real = Annotated[float, BeforeValidator(_parse_number)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_parse_whole)]
Count = Annotated[Whole, Field(ge=0, le=10**9)]
Identifier = Annotated[int, BeforeValidator(_parse_identifier), Field(ge=0, le=2**29 - 1)]
Seconds = Annotated[float, BeforeValidator(_parse_seconds), Field(ge=0, le=MAX_SECONDS)]
Interval = Annotated[Seconds, Field(ge=1e-9)]
BitRate = Annotated[float, BeforeValidator(_quantity_parser(_RATE_UNITS, '9600 or "9.6 kbit/s"')), Field(ge=1e-3)]
Hertz = Annotated[float, BeforeValidator(_quantity_parser(_FREQUENCY_UNITS, '"125 kHz"')), Field(ge=1)]
Share = Annotated[float, BeforeValidator(_quantity_parser({"%": "0.01"}, '0.1 or "10%"')), Field(ge=0)]
Probability = Annotated[Share, Field(le=1)]
Numbers = Annotated[Array, PlainValidator(numeric_array)]
Times = Annotated[Array, PlainValidator(_time_array)]
