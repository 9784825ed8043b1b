"""Equal cells between -range and range, each decoded to its centre. The outermost cells reach to infinity."""

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.parts.quantizers.base import CODER, Code, SignalRange, bind, compare_with_count
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL, set_state_row, side_of_cell
from netquant.parts.quantizers.per_state import CELL_FIELDS, PerStateCode, PerStateQuantizer

# The last two fields serve the zooming quantizer. `scale` multiplies the ranges, and `at_edge` says whether the
# last state was in any outermost cell.
GRID = layout(**CELL_FIELDS, scale="f8", at_edge="?")


class UniformCode(PerStateCode):
    """A grid of equal cells."""

    tag = "uniform"

    def attach(self, arena: Arena, coder: Record) -> None:
        self.attach_grid(arena, coder)

    def attach_grid(self, arena: Arena, coder: Record) -> Record:
        """Give the coder its methods, and return their record, whose layout is GRID."""
        grid = self.build_cells(arena, GRID, scale=1.0)
        bind(arena, coder, grid, _encode, _decode, _describe)
        return grid


class Uniform(PerStateQuantizer):
    """Equal cells for each state."""

    specs = (UniformCode,)

    def code(self, signal: SignalRange) -> Code:
        return UniformCode(**self.choose_cells(signal))


@method(GRID, CODER)
def _encode(grid: Record, coder: Record, _sample: int) -> int:
    grid.at_edge, coder.range_used = False, 0.0
    for i in range(coder.n):
        levels = grid.levels[i]
        position = coder.value[i] / (grid.extent[i] * grid.scale)
        cell = int(max(0.0, min(levels - 1.0, (position + 1.0) * 0.5 * levels)))
        grid.at_edge |= cell == 0 or cell == levels - 1
        coder.range_used = max(coder.range_used, abs(position))
        push_digit(coder.index, coder.size, levels, cell)
    return 1


@method(GRID, CODER)
def _decode(grid: Record, coder: Record, _sample: int) -> int:
    if compare_with_count(coder, grid.count) >= 0:
        return 0
    grid.at_edge = False
    for i in range(coder.n - 1, -1, -1):
        levels = grid.levels[i]
        cell = pop_digit(coder.index, coder.size, levels)
        grid.at_edge |= cell == 0 or cell == levels - 1
        coder.value[i] = (2.0 * cell + 1.0 - levels) / levels * grid.extent[i] * grid.scale
    return 1


@method(GRID, MEASUREMENT_MODEL)
def _describe(grid: Record, measurement: Record, _argument: int) -> int:
    """Say that each error is uniform within its cell. An outermost cell gives only its inner border."""
    for i in range(measurement.n):
        extent, value = grid.extent[i] * grid.scale, measurement.value[i]
        width = 2.0 * extent / grid.levels[i]
        side = side_of_cell(value, extent - width)
        set_state_row(measurement, i, value - 0.5 * side * width, width**2 / 12.0, side)
    return 0
