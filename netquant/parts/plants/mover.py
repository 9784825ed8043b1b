"""Moves [x, u, w] of a linear model on by any time up to a period, by tables for each hexadecimal digit of it."""

import numpy as np

from netquant.core.compiled import kernel
from netquant.core.limits import MAX_STATES
from netquant.core.records import ADDRESS, layout, pointer
from netquant.core.sizes import SIZE
from netquant.core.types import Array, Record

_DIGIT_BITS = 4
_RADIX = 1 << _DIGIT_BITS
_LANES = 4  # rows of a table that are interleaved, so that the processor sums them side by side

JOINT = ("f8", (3 * MAX_STATES,))
# A table has `columns` for x, u and w, and `rows` for x, and for w unless that is held.
MOVER = layout(n=SIZE, m=SIZE, rows=SIZE, columns=SIZE, unit_ns="i8", tables=ADDRESS, moved=JOINT)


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
def next_instant(mover: Record, time_ns: int) -> int:
    """The first time from this one on at which the model can take a new input."""
    return time_ns if mover.unit_ns == 1 else int(-(-time_ns // mover.unit_ns) * mover.unit_ns)


@kernel
def move(mover: Record, joint: Array, span_ns: int, rows: int, columns: int) -> None:
    """With fewer rows and columns than the tables have, w is left out."""
    block = 8 * _LANES * mover.columns
    table_bytes, place = block * ((mover.rows + _LANES - 1) // _LANES), 0
    span = span_ns if mover.unit_ns == 1 else span_ns // mover.unit_ns
    while span:
        digit = span & (_RADIX - 1)
        if digit:
            address, i = mover.tables + (place + digit) * table_bytes, 0
            while i < rows:
                table = pointer(address, np.float64)
                a = b = c = d = 0.0
                for j in range(columns):
                    a += table[4 * j] * joint[j]
                    b += table[4 * j + 1] * joint[j]
                    c += table[4 * j + 2] * joint[j]
                    d += table[4 * j + 3] * joint[j]
                mover.moved[i], mover.moved[i + 1], mover.moved[i + 2], mover.moved[i + 3] = a, b, c, d
                address, i = address + block, i + _LANES
            for i in range(rows):
                joint[i if i < mover.n else mover.m + i] = mover.moved[i]
        span >>= _DIGIT_BITS
        place += _RADIX
