"""The paper's quantizer: equal cells in spherical coordinates, indexed without a table.

Each of the n - 2 polar angles has k cells and the last angle has 2k. The index is the mixed-radix
number whose digits are the cell numbers, first angle first.
"""

import functools
import math

import numpy as np

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import VECTOR, layout
from netquant.numerics.bit_packing import integer_root, pop_digit, push_digit
from netquant.parts.quantizers.base import CODER, Codebook, Methods
from netquant.parts.quantizers.direction import DirectionQuantizer

_ESTIMATE_ERROR = 2e-4  # radians; a bound for the polynomial in `_cell`
_UNDERFLOWING = 1e-280

_STATE = layout(cells="i8", digits=VECTOR)


class Grid(Codebook):
    tag = "grid"

    cells: int

    def count(self, n: int, size: int) -> int:
        return int(2 * self.cells ** (n - 1))

    def methods(self, arena: Arena, n: int, size: int) -> Methods:
        state = arena.record(_STATE, cells=self.cells)
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state))

    @property
    def angle_cells(self) -> int:
        return self.cells

    def printed_delta(self, n: int) -> float | None:
        return error_bound(n, math.pi / self.cells) if n > 1 else None


class Spherical(DirectionQuantizer):
    """The paper's grid of angles on the sphere."""

    specs = (Grid,)

    @classmethod
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        return _grid(n, bits)


@functools.cache
def _grid(n: int, bits: int) -> Grid | None:
    """None if the bits do not give two cells in every angle."""
    if n == 1:
        return Grid(cells=1, delta=0.0)
    cells = integer_root(2 ** (bits - 1), n - 1)
    return None if cells < 2 else Grid(cells=cells, delta=error_bound(n, math.pi / cells / 2))


def error_bound(n: int, angle: float) -> float:
    """Proposition 3: the distance between unit vectors whose angles all differ by at most `angle`."""
    return 2 * math.sqrt(-math.expm1((n - 1) * math.log1p(-(math.sin(angle / 2) ** 2))))


@kernel
def _cell(y: float, y_squared: float, x: float, per_radian: float) -> int:
    """The cell of atan2(y, x), taken in [0, 2 pi]. A quick estimate decides it, except near a border."""
    larger = max(x * x, y_squared)  # from the squares, so that the division need not wait for a root
    square, ratio = min(x * x, y_squared) / larger, abs(x / larger * y)
    angle = ratio * (0.999133 - 0.320532 * square + square * square * (0.144979 - 0.038252 * square))
    angle = 0.5 * math.pi - angle if y_squared > x * x else angle
    angle = math.pi - angle if x < 0.0 else angle
    place = (2.0 * math.pi - angle if y < 0.0 else angle) * per_radian
    if not abs(place - np.rint(place)) > _ESTIMATE_ERROR * per_radian or larger < _UNDERFLOWING:
        angle = math.atan2(y + 0.0, x + 0.0)  # adding zero drops the sign of a negative zero
        place = (angle + 2.0 * math.pi if angle < 0.0 else angle) * per_radian
    return int(place)


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    n, cells, unit = coder.n, state.cells, coder.value
    if n == 1:
        push_digit(coder.index, coder.size, 2 * cells, int(unit[0] < 0.0))
        return 1
    per_radian = cells / math.pi
    tail = unit[n - 1] * unit[n - 1]
    for i in range(n - 3, -1, -1):
        tail += unit[i + 1] * unit[i + 1]
        state.digits[i] = tail
    for i in range(n - 2):
        cell = _cell(np.sqrt(state.digits[i]), state.digits[i], unit[i], per_radian)
        push_digit(coder.index, coder.size, cells, min(cell, cells - 1))
    cell = _cell(unit[n - 1], unit[n - 1] * unit[n - 1], unit[n - 2], per_radian)
    push_digit(coder.index, coder.size, 2 * cells, min(cell, 2 * cells - 1))
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    n, cells = coder.n, state.cells
    last = pop_digit(coder.index, coder.size, 2 * cells)
    if n == 1:
        coder.value[0] = 1.0 - 2.0 * last
        return 1
    state.digits[n - 2] = last
    for i in range(n - 3, -1, -1):
        state.digits[i] = pop_digit(coder.index, coder.size, cells)
    sines = 1.0
    for i in range(n - 1):
        angle = (state.digits[i] + 0.5) * math.pi / cells
        coder.value[i] = sines * math.cos(angle)
        sines *= math.sin(angle)
    coder.value[n - 1] = sines
    return 1
