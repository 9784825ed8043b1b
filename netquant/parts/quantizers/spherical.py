"""The paper's quantizer, which has equal cells in spherical coordinates and needs no table.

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
from netquant.parts.quantizers.base import CODER, Codebook, bind
from netquant.parts.quantizers.direction import DirectionQuantizer

_POLYNOMIAL_ERROR = 2e-4  # The polynomial in `_cell` is within so many radians of atan2.
_LEAST_SQUARE = 1e-280  # A smaller square may have lost digits to underflow.

_GRID = layout(cells="i8", scratch=VECTOR)


class Grid(Codebook):
    """The centres of the cells, of which each polar angle has `cells`."""

    tag = "grid"

    cells: int

    def count(self, n: int, size: int) -> int:
        return int(2 * self.cells ** (n - 1))

    def attach(self, arena: Arena, target: Record, coder: Record) -> None:
        bind(arena, target, arena.record(_GRID, cells=self.cells), _encode, _decode)

    @property
    def angle_cells(self) -> int:
        return self.cells

    def printed_delta(self, n: int) -> float | None:
        return error_bound(n, math.pi / self.cells) if n > 1 else None


class Spherical(DirectionQuantizer):
    """The paper's grid of angles on the sphere."""

    specs = (Grid,)

    @classmethod
    @functools.cache
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        """Return the finest grid, or None if the bits do not give two cells in every angle."""
        if n == 1:
            return Grid(cells=1, delta=0.0)
        cells = integer_root(2 ** (bits - 1), n - 1)
        return None if cells < 2 else Grid(cells=cells, delta=error_bound(n, math.pi / cells / 2))


def error_bound(n: int, angle: float) -> float:
    """Return Proposition 3's bound on the distance between unit vectors whose angles differ by at most `angle`."""
    return 2 * math.sqrt(-math.expm1((n - 1) * math.log1p(-(math.sin(angle / 2) ** 2))))


@kernel
def _cell(y: float, y_squared: float, x: float, cells_per_radian: float) -> int:
    """Return the cell of atan2(y, x), taken in [0, 2 pi]. A quick polynomial decides it, except near a border."""
    larger = max(x * x, y_squared)  # With the squares, the divisions need not wait for y, which is a square root.
    tangent_squared = min(x * x, y_squared) / larger
    tangent = abs(x / larger * y)
    higher_terms = tangent_squared * tangent_squared * (0.144979 - 0.038252 * tangent_squared)
    angle = tangent * (0.999133 - 0.320532 * tangent_squared + higher_terms)
    if y_squared > x * x:
        angle = 0.5 * math.pi - angle
    if x < 0.0:
        angle = math.pi - angle
    if y < 0.0:
        angle = 2.0 * math.pi - angle
    place = angle * cells_per_radian
    if not abs(place - np.rint(place)) > _POLYNOMIAL_ERROR * cells_per_radian or larger < _LEAST_SQUARE:
        angle = math.atan2(y + 0.0, x + 0.0)  # Adding zero drops the sign of a negative zero.
        if angle < 0.0:
            angle += 2.0 * math.pi
        place = angle * cells_per_radian
    return int(place)


@method(_GRID, CODER)
def _encode(grid: Record, coder: Record, _sample: int) -> int:
    n, cells, unit = coder.n, grid.cells, coder.value
    if n == 1:
        push_digit(coder.index, coder.size, 2 * cells, int(unit[0] < 0.0))
        return 1
    cells_per_radian = cells / math.pi
    tails = grid.scratch  # tails[i] is the sum of the squares of the entries after entry i.
    tail = last_square = unit[n - 1] * unit[n - 1]
    for i in range(n - 3, -1, -1):
        tail += unit[i + 1] * unit[i + 1]
        tails[i] = tail
    for i in range(n - 2):
        cell = _cell(np.sqrt(tails[i]), tails[i], unit[i], cells_per_radian)
        push_digit(coder.index, coder.size, cells, min(cell, cells - 1))
    cell = _cell(unit[n - 1], last_square, unit[n - 2], cells_per_radian)
    push_digit(coder.index, coder.size, 2 * cells, min(cell, 2 * cells - 1))
    return 1


@method(_GRID, CODER)
def _decode(grid: Record, coder: Record, _sample: int) -> int:
    n, cells, digits = coder.n, grid.cells, grid.scratch
    last_digit = pop_digit(coder.index, coder.size, 2 * cells)
    if n == 1:
        coder.value[0] = 1.0 - 2.0 * last_digit
        return 1
    digits[n - 2] = last_digit
    for i in range(n - 3, -1, -1):
        digits[i] = pop_digit(coder.index, coder.size, cells)
    product_of_sines = 1.0
    for i in range(n - 1):
        angle = (digits[i] + 0.5) * math.pi / cells
        coder.value[i] = product_of_sines * math.cos(angle)
        product_of_sines *= math.sin(angle)
    coder.value[n - 1] = product_of_sines
    return 1
