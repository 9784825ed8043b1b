"""A downlink payload: `count` inputs for successive times, each entry a double or a level of `bits` bits.

The levels are range * s * |s| for equal steps of s from -1 to 1, so they are finest near zero.
"""

import math

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, VECTOR, fill, layout, pointer
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import read_floats, widen, write_floats

DOUBLE = 64

# `values` holds one input after another.
INPUTS = layout(m=SIZE, count=SIZE, bits=SIZE, steps="i8", spacing_ns="i8", values=ADDRESS, extent=VECTOR)


class InputFormat(Spec):
    count: int = 1
    spacing_ns: int = 0
    bits: int = DOUBLE
    range: Matrix | None = None

    def payload_bits(self, m: int) -> int:
        return self.count * m * self.bits

    def configure(self, arena: Arena, record: Record, m: int) -> None:
        """From two bits on, a level is given up so that zero is one."""
        fill(record, m=m, count=self.count, bits=self.bits, spacing_ns=self.spacing_ns)
        fill(record, values=arena.keep(np.zeros(self.count * m)))
        if self.bits != DOUBLE:
            fill(record, steps=max(2**self.bits - 2, 1), extent=self.range)


@kernel
def _nearest(inputs: Record, j: int, value: float) -> int:
    position = math.copysign(math.sqrt(min(abs(value) / inputs.extent[j], 1.0)), value)
    return int(max(0.0, (position + 1.0) * 0.5 * inputs.steps + 0.5))


@kernel
def _level(inputs: Record, j: int, code: int) -> float:
    position = (2.0 * code - inputs.steps) / inputs.steps
    return float(inputs.extent[j] * position * abs(position))


@kernel
def as_sent(inputs: Record, j: int, value: float) -> float:
    return value if inputs.bits == DOUBLE else _level(inputs, j, _nearest(inputs, j, value))


@kernel
def write_inputs(inputs: Record, payload: Array) -> None:
    """As one big-endian number, whose first digit is the first input's first entry."""
    values, total = pointer(inputs.values, np.float64), inputs.count * inputs.m
    if inputs.bits == DOUBLE:
        write_floats(values, total, payload)
        return
    place, pending, filled = (total * inputs.bits + 7) >> 3, 0, 0
    for k in range(total - 1, -1, -1):
        pending |= _nearest(inputs, k % inputs.m, values[k]) << filled
        filled += inputs.bits
        while filled >= 8 or (k == 0 and filled > 0):
            place -= 1
            payload[place], pending, filled = pending & 255, pending >> 8, filled - 8


@kernel
def read_inputs(inputs: Record, payload: Array) -> bool:
    """False if any is not finite, or names no level."""
    values, total = pointer(inputs.values, np.float64), inputs.count * inputs.m
    if inputs.bits == DOUBLE:
        return read_floats(payload, total, values)
    place, pending, filled, valid = (total * inputs.bits + 7) >> 3, 0, 0, True
    for k in range(total - 1, -1, -1):
        while filled < inputs.bits:
            place -= 1
            pending, filled = pending | (widen(payload[place]) << filled), filled + 8
        code = pending & ((1 << inputs.bits) - 1)
        values[k], valid = _level(inputs, k % inputs.m, code), valid and code <= inputs.steps
        pending, filled = pending >> inputs.bits, filled - inputs.bits
    return valid
