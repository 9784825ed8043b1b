"""Unsigned big-endian integers of any width, and floats, in the first `size` bytes of a payload."""

import numpy as np

from netquant.core.types import Array
from netquant.jit.kernels import kernel
from netquant.jit.records import big_endian, pointer

# A byte times a radix must fit 64 bits, and a cell must be wider than rounding error.
MAX_RADIX = 2**40


def as_bytes(number: int, size: int) -> Array:
    return np.frombuffer(number.to_bytes(size, "big"), np.uint8)


def integer_root(number: int, degree: int) -> int:
    """The largest k <= MAX_RADIX with k**degree <= number. Floating point gets cubes wrong."""
    low, high = 0, MAX_RADIX
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if middle**degree <= number else (low, middle - 1)
    return low


@kernel
def widen(byte: int) -> int:
    """Numba would otherwise treat a byte as unsigned, and its sum with a signed number as a float."""
    return np.int64(byte)  # type: ignore[return-value]


@kernel
def clear(number: Array, size: int) -> None:
    for i in range(size):
        number[i] = 0


@kernel
def push_digit(number: Array, size: int, radix: int, digit: int) -> None:
    """number = number * radix + digit"""
    carry = digit
    for i in range(size - 1, -1, -1):
        carry += widen(number[i]) * radix
        number[i] = carry & 255
        carry >>= 8


@kernel
def pop_digit(number: Array, size: int, radix: int) -> int:
    """Divide by the radix in place, and return the remainder."""
    remainder = 0
    for i in range(size):
        remainder = (remainder << 8) + widen(number[i])
        quotient = remainder // radix
        number[i] = quotient
        remainder -= quotient * radix
    return remainder


@kernel
def add(number: Array, size: int, other: Array, sign: int) -> None:
    """number += sign * other"""
    carry = 0
    for i in range(size - 1, -1, -1):
        carry += widen(number[i]) + sign * widen(other[i])
        number[i] = carry & 255
        carry >>= 8


@kernel
def compare(number: Array, size: int, other: Array) -> int:
    for i in range(size):
        if number[i] != other[i]:
            return -1 if number[i] < other[i] else 1
    return 0


@kernel
def read_integer(payload: Array, start: int, stop: int) -> int:
    """At most eight bytes."""
    value = 0
    for i in range(start, stop):
        value = (value << 8) | widen(payload[i])
    return value


@kernel
def write_floats(values: Array, count: int, payload: Array) -> None:
    """The payload must start on a whole word, here and in `read_floats`."""
    words = pointer(payload.ctypes.data, np.int64)
    for i in range(count):
        words[i] = big_endian(np.float64(values[i]).view(np.int64))


@kernel
def read_floats(payload: Array, count: int, values: Array) -> bool:
    """False if any is not finite."""
    words, finite = pointer(payload.ctypes.data, np.int64), True
    for i in range(count):
        values[i] = np.int64(big_endian(words[i])).view(np.float64)
        finite = finite and abs(values[i]) < np.inf
    return finite
