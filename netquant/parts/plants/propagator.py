"""Advance the joint vector [x, u, w] of a linear model by any time up to a period, without a matrix exponential.

The time is written in hexadecimal, and there is a table with the transition matrix for each digit at each place.
Advancing by 0x2A7 ns takes three products: with the matrices for 0x7, 0xA0 and 0x200 ns. Times are counted in the
propagator's unit, which is a nanosecond, or the step of a discrete-time model.
"""

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, layout, pointer
from netquant.jit.sizes import SIZE

_DIGIT_BITS = 4
_RADIX = 1 << _DIGIT_BITS
_LANES = 4  # so many rows of a table are interleaved in a block, so that the processor sums them side by side
_FLOAT_BYTES = 8

MAX_JOINT = 3 * MAX_STATES
JOINT = ("f8", (MAX_JOINT,))
# A table has `columns` for x, u and w. It has `rows` for x, and for w unless that is held. `product` is scratch space.
PROPAGATOR = layout(n=SIZE, m=SIZE, rows=SIZE, columns=SIZE, unit_ns="i8", tables=ADDRESS, product=JOINT)


def digit_places(period: int) -> int:
    """Return the number of hexadecimal digits of the period."""
    return -(-period.bit_length() // _DIGIT_BITS)


def digit_spans(place: int) -> Array:
    """Return the time that each digit stands for at this place."""
    return float(_RADIX) ** place * np.arange(_RADIX)


def pack_tables(transitions: Array) -> Array:
    """Lay out matrices of the shape (digits, rows, columns) as `propagate` reads them: in blocks of `_LANES` rows."""
    digits, rows, columns = transitions.shape
    padded = np.pad(transitions, [(0, 0), (0, -rows % _LANES), (0, 0)])
    return np.ascontiguousarray(padded.reshape(digits, -1, _LANES, columns).swapaxes(-1, -2))


@kernel
def next_instant(propagator: Record, time_ns: int) -> int:
    """Return the first time from this one on at which the model can take a new input."""
    return time_ns if propagator.unit_ns == 1 else int(-(-time_ns // propagator.unit_ns) * propagator.unit_ns)


@kernel
def propagate(propagator: Record, joint: Array, span_ns: int, rows: int, columns: int) -> None:
    """Advance `joint` in place by `span_ns`. To leave w out, pass fewer rows and columns than the tables have."""
    block_bytes = _FLOAT_BYTES * _LANES * propagator.columns
    table_bytes = block_bytes * ((propagator.rows + _LANES - 1) // _LANES)
    span = span_ns if propagator.unit_ns == 1 else span_ns // propagator.unit_ns  # a division is slow
    product = propagator.product
    first_table = 0  # of the current place
    while span:
        digit = span & (_RADIX - 1)
        if digit:
            address, i = propagator.tables + (first_table + digit) * table_bytes, 0
            while i < rows:
                block = pointer(address, np.float64)
                a = b = c = d = 0.0
                for j in range(columns):
                    a += block[_LANES * j] * joint[j]
                    b += block[_LANES * j + 1] * joint[j]
                    c += block[_LANES * j + 2] * joint[j]
                    d += block[_LANES * j + 3] * joint[j]
                product[i], product[i + 1], product[i + 2], product[i + 3] = a, b, c, d
                address += block_bytes
                i += _LANES
            for i in range(rows):
                joint[i if i < propagator.n else propagator.m + i] = product[i]  # u has no rows, as it is held
        span >>= _DIGIT_BITS
        first_table += _RADIX
