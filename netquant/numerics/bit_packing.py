"""Packs integers and floats into the bytes of a payload, most significant byte first.

A `number` is an unsigned integer of any width, held in the first `size` bytes of an array.
"""

import numpy as np

from netquant.core.types import Array
from netquant.jit.kernels import kernel

# A byte times a radix must fit 64 bits, and a quantizer's cell must be wider than rounding error.
MAX_RADIX = 2**40


def as_bytes(number: int, size: int) -> Array:
    """Return a Python integer as an array of `size` bytes."""
    return np.frombuffer(number.to_bytes(size, "big"), np.uint8)


def integer_root(number: int, degree: int) -> int:
    """Return the largest k <= MAX_RADIX with k**degree <= number. Floating point would get some cubes wrong."""
    low, high = 0, MAX_RADIX
    while low < high:
        middle = (low + high + 1) // 2
        if middle**degree <= number:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def widen(byte: int) -> int:
    """Return a byte as a signed integer. Numba would make the sum of an unsigned and a signed integer a float."""
    return np.int64(byte)  # type: ignore[return-value]


@kernel
def clear(number: Array, size: int) -> None:
    """Set a number to zero."""
    for i in range(size):
        number[i] = 0


@kernel
def push_digit(number: Array, size: int, radix: int, digit: int) -> None:
    """Set number = number * radix + digit."""
    carry = digit
    for i in range(size - 1, -1, -1):
        carry += widen(number[i]) * radix
        number[i] = carry & 255
        carry >>= 8


@kernel
def pop_digit(number: Array, size: int, radix: int) -> int:
    """Divide a number by the radix in place, and return the remainder."""
    remainder = 0
    for i in range(size):
        remainder = (remainder << 8) + widen(number[i])
        quotient = remainder // radix
        number[i] = quotient
        remainder -= quotient * radix
    return remainder


@kernel
def add(number: Array, size: int, other: Array, sign: int) -> None:
    """Set number = number + sign * other, where the sign is 1 or -1."""
    carry = 0
    for i in range(size - 1, -1, -1):
        carry += widen(number[i]) + sign * widen(other[i])
        number[i] = carry & 255
        carry >>= 8


@kernel
def compare(number: Array, size: int, other: Array) -> int:
    """Return -1, 0 or 1 if a number is below, equal to or above the other."""
    for i in range(size):
        if number[i] != other[i]:
            return -1 if number[i] < other[i] else 1
    return 0


@kernel
def read_integer(payload: Array, start: int, stop: int) -> int:
    """Return the integer in payload[start:stop], which is at most eight bytes."""
    value = 0
    for i in range(start, stop):
        value = (value << 8) | widen(payload[i])
    return value


@kernel
def write_floats(values: Array, count: int, payload: Array) -> None:
    """Write `count` values to a payload as IEEE 754 doubles."""
    for i in range(count):
        word = np.float64(values[i]).view(np.int64)
        for byte in range(8):
            payload[8 * i + byte] = (word >> (56 - 8 * byte)) & 255


@kernel
def read_floats(payload: Array, count: int, values: Array) -> bool:
    """Read `count` IEEE 754 doubles from a payload into `values`, and return whether all are finite."""
    finite = True
    for i in range(count):
        values[i] = np.int64(read_integer(payload, 8 * i, 8 * i + 8)).view(np.float64)
        finite = finite and abs(values[i]) < np.inf
    return finite
