"""Numbers, quantities and matrices as people type them."""

import math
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

_TIME_NAMES = {
    "1e-9": "ns nsec nsecs nanos nanosecond nanoseconds",
    "1e-6": "us μs usec usecs μsec micros microsecond microseconds мкс",
    "1e-3": "ms msec msecs millis millisecond milliseconds мс 毫秒 ミリ秒",
    "1": "s sec secs second seconds",
}
SHORT_TIME_UNITS = {name: factor for factor, names in _TIME_NAMES.items() for name in names.split()}
TIME_UNITS = SHORT_TIME_UNITS | {"min": "60", "h": "3600"}
SHORT_TIME_UNIT = "|".join(sorted(SHORT_TIME_UNITS, key=len, reverse=True))  # for patterns
_PREFIXES = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_PER_SECOND = {"bit/s": 1, "bits/s": 1, "b/s": 1, "bps": 1, "bit": 1, "B/s": 8, "byte/s": 8, "bytes/s": 8}
_RATE_UNITS = {p + unit: str(f * bits) for p, f in _PREFIXES.items() for unit, bits in _PER_SECOND.items()}
_HERTZ = {"Hz": "1", "kHz": "1e3", "MHz": "1e6"}
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,4})?)\s*(\D*)")


def plain(text: str) -> str:
    """Without typographic spaces, minus signs and digits."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").replace("\u200b", "").strip()


def _from_text(text: str, units: Mapping[str, str], example: str) -> float:
    match = _QUANTITY.fullmatch(plain(text))
    if not match:
        raise ValueError(f'"{text}" is not a finite number; write it like {example}')
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        raise ValueError(f'the comma in "{text}" could mark decimals or thousands; use a point, or no mark')
    # Letter case is forgiven unless it matters, as in kb/s and kB/s.
    factors = {units[unit]} if unit in units else {f for name, f in units.items() if name.lower() == unit.lower()}
    if unit and len(factors) != 1:
        raise ValueError(f'"{unit}" is not a unit that fits here; write it like {example}')
    return float(Decimal(digits.replace(",", ".")) * Decimal(factors.pop() if unit else 1))


def _quantity(units: Mapping[str, str], example: str) -> Callable[[Any], float]:
    def parse(value: Any) -> float:
        if isinstance(value, str):
            value = _from_text(value, units, example)
        if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
            raise ValueError(f"it must be a number such as {example}, not {value!r:.60}")
        if not -1.7e308 <= value <= 1.7e308:
            raise ValueError(f"{value!s:.30} is not a finite number; write one like {example}")
        return float(value)

    return parse


number = _quantity({}, "0.5")
# For a value whose key is not yet known.
any_quantity = _quantity(TIME_UNITS | _RATE_UNITS | _HERTZ | {"%": "0.01", "bits": "1"}, '0.5, "5 ms" or "10%"')


def _whole(value: Any) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    parsed = _quantity({"bit": "1", "bits": "1"}, "8")(value)
    if parsed != math.floor(parsed):
        raise ValueError(f"it must be a whole number, not {value}")
    return int(parsed)


def _identifier(value: Any) -> int:
    """CAN's are often written in hexadecimal."""
    return int(value, 16) if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]+", value) else _whole(value)


def word(value: Any) -> Any:
    return re.sub(r"[_ ]", "-", plain(value).lower()) if isinstance(value, str) else value


def _from_matlab(text: str) -> Array:
    """ "[0 1; 0 0]", with an optional transpose. A single row comes back flat."""
    body = plain(text).rstrip(";")
    transposed = body.endswith("'")
    body = re.sub(r"\.\.\.\s*\n", " ", body.rstrip("'"))
    lines = re.split(r"[;\n]", re.sub(r"\]\s*,?\s*\[", ";", body).strip("[] \n"))
    rows = [[number(cell) for cell in re.split(r"[\s,]+", line.strip(" \t,"))] for line in lines if line.strip()]
    matrix = _from_lists(rows)
    return matrix.T if transposed else matrix[0] if len(rows) == 1 else matrix


def _from_lists(value: Any) -> Array:
    sequence = (list, tuple)
    if not isinstance(value, sequence):
        return np.array(number(value))
    if not any(isinstance(row, sequence) for row in value):
        return np.array([number(cell) for cell in value])
    lengths = [len(row) if isinstance(row, sequence) else 1 for row in value]
    if len(set(lengths)) > 1 or not all(isinstance(row, sequence) for row in value):
        raise ValueError(f"its rows have the lengths {lengths!s:.80}; make them equal")
    return np.array([[number(cell) for cell in row] for row in value])


def numeric_array(value: Any) -> Array:
    """A scalar, a flat list or a matrix. Its owner decides which way a flat list lies."""
    if hasattr(value, "shape") and max(value.shape, default=0) > MAX_STATES:
        raise ValueError(f"its shape {value.shape} is beyond the limit of {MAX_STATES}; reduce the model")
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    array = _from_matlab(value) if isinstance(value, str) else _from_lists(value)
    if array.size == 0:
        raise ValueError("it is empty; write it like [[0, 1], [0, 0]]")
    if max(array.shape, default=0) > MAX_STATES:
        return numeric_array(array)
    return np.array(array, order="C")


def shaped(array: Array, key: str, rows: int | None, columns: int | None, why: str) -> Array:
    """A matrix of the given shape, where None is any. A flat list lies whichever way fits."""
    options = [array] if array.ndim == 2 else [array.reshape(-1, 1), array.reshape(1, -1)]
    for option in options:
        if rows in (None, option.shape[0]) and columns in (None, option.shape[1]):
            return option
    wanted = (
        f"{rows} rows"
        if columns is None
        else f"{columns} columns"
        if rows is None
        else f"the shape {rows} by {columns}"
    )
    given = " by ".join(map(str, array.shape)) if array.ndim == 2 else f"{array.size} long"
    raise ValueError(f"{key}: it is {given}, but needs {wanted}: {why}")


def vector(array: Array, key: str, size: int, each: str, broadcast: bool = False) -> Array:
    if broadcast and array.size == 1:
        return np.full(size, array.item())
    if array.size != size or max(array.shape, default=1) != size:
        raise ValueError(f"{key}: it has {array.size} numbers, but needs {size}: one for each {each}")
    return array.ravel()


def positive(array: Array, key: str, size: int, each: str) -> Array:
    if (array <= 0).any():
        raise ValueError(f"{key}: it must be above 0")
    return vector(array, key, size, each, broadcast=True)


def symmetric(matrix: Array, key: str) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(scale, scale)).any():
        raise ValueError(f"{key}: it is not symmetric; check the entries off the diagonal")
    return np.asarray(matrix / 2 + matrix.T / 2)


def weight(array: Array, key: str, size: int, each: str) -> Array:
    """A number, a diagonal or a matrix."""
    if array.ndim < 2:
        return np.diag(vector(array, key, size, each, broadcast=True))
    return symmetric(shaped(array, key, size, size, f"a row and a column for each {each}"), key)


@dataclass(frozen=True)
class Shape:
    """Marks a key whose shape follows from the plant's: `fit(array, key, states, inputs)` gives it that."""

    fit: Callable[[Array, str, int, int], Array]


Text = Annotated[str, BeforeValidator(str)]
Real = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Real, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=0, le=10**9)]
Identifier = Annotated[int, BeforeValidator(_identifier), Field(ge=0, le=2**29 - 1)]
Seconds = Annotated[float, BeforeValidator(_quantity(TIME_UNITS, '0.005 or "5 ms"')), Field(ge=0, le=MAX_SECONDS)]
Interval = Annotated[Seconds, Field(ge=1e-9)]
BitRate = Annotated[float, BeforeValidator(_quantity(_RATE_UNITS, '9600 or "9.6 kbit/s"')), Field(ge=1e-3)]
Hertz = Annotated[float, BeforeValidator(_quantity(_HERTZ, '"125 kHz"')), Field(ge=1)]
Probability = Annotated[float, BeforeValidator(_quantity({"%": "0.01"}, '0.1 or "10%"')), Field(ge=0, le=1)]
Numbers = Annotated[Array, PlainValidator(numeric_array)]
Word = BeforeValidator(word)


def as_number(value: Any) -> float | None:
    """What a value of any key stands for, also if it is written like "5 ms". None if it is no number."""
    try:
        return value if type(value) is int else any_quantity(value)
    except ValueError:
        return None
