"""Moves [x, u, w] of a linear model on by any time up to a period, by tables for each hexadecimal digit of it."""

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, layout, pointer
from netquant.jit.sizes import SIZE

_DIGIT_BITS = 4
_RADIX = 1 << _DIGIT_BITS
_LANES = 4  # rows of a table that are interleaved, so that the processor sums them side by side

JOINT = ("f8", (3 * MAX_STATES,))
# A table has `columns` for x, u and w, and `rows` for x, and for w unless that is held.
PROPAGATOR = layout(n=SIZE, m=SIZE, rows=SIZE, columns=SIZE, unit_ns="i8", tables=ADDRESS, moved=JOINT)


def digit_places(period: int) -> int:
    """Here times are in the mover's unit: a nanosecond, or a discrete step."""
    return -(-period.bit_length() // _DIGIT_BITS)


def digit_spans(place: int) -> Array:
    """The times for which `pack_tables` needs a matrix at that place."""
    return float(_RADIX) ** place * np.arange(_RADIX)


def pack_tables(moves: Array) -> Array:
    padded = np.pad(moves, [(0, 0), (0, -moves.shape[1] % _LANES), (0, 0)])
    return np.ascontiguousarray(padded.reshape(len(moves), -1, _LANES, moves.shape[2]).swapaxes(-1, -2))


@kernel
def next_instant(propagator: Record, time_ns: int) -> int:
    """The first time from this one on at which the model can take a new input."""
    return time_ns if propagator.unit_ns == 1 else int(-(-time_ns // propagator.unit_ns) * propagator.unit_ns)


@kernel
def propagate(propagator: Record, joint: Array, span_ns: int, rows: int, columns: int) -> None:
    """With fewer rows and columns than the tables have, w is left out."""
    block = 8 * _LANES * propagator.columns
    table_bytes, place = block * ((propagator.rows + _LANES - 1) // _LANES), 0
    span = span_ns if propagator.unit_ns == 1 else span_ns // propagator.unit_ns
    while span:
        digit = span & (_RADIX - 1)
        if digit:
            address, i = propagator.tables + (place + digit) * table_bytes, 0
            while i < rows:
                table = pointer(address, np.float64)
                a = b = c = d = 0.0
                for j in range(columns):
                    a += table[4 * j] * joint[j]
                    b += table[4 * j + 1] * joint[j]
                    c += table[4 * j + 2] * joint[j]
                    d += table[4 * j + 3] * joint[j]
                propagator.moved[i], propagator.moved[i + 1], propagator.moved[i + 2], propagator.moved[i + 3] = (
                    a,
                    b,
                    c,
                    d,
                )
                address, i = address + block, i + _LANES
            for i in range(rows):
                joint[i if i < propagator.n else propagator.m + i] = propagator.moved[i]
        span >>= _DIGIT_BITS
        place += _RADIX
