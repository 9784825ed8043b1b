"""Equal cells on -range ... range, each decoded to its centre. The outer cells reach to infinity."""

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.parts.quantizers.base import CODER, Code, Methods, SignalRange, against_count
from netquant.parts.quantizers.measurement_model import ABOUT, AT_LEAST, AT_MOST, MEASUREMENT_MODEL, state_row
from netquant.parts.quantizers.per_state import CELL_FIELDS, PerStateCode, PerStateQuantizer

# `scale` multiplies the ranges, and `at_edge` says whether the last state was in any outermost cell.
GRID_FIELDS = CELL_FIELDS | {"scale": "f8", "at_edge": "?"}
_STATE = layout(**GRID_FIELDS)


class UniformCode(PerStateCode):
    tag = "uniform"

    def methods(self, arena: Arena, coder: Record) -> Methods:
        return grid_methods(arena, self.cells(arena, _STATE))


class Uniform(PerStateQuantizer):
    """Equal cells for each state."""

    specs = (UniformCode,)

    def code(self, reach: SignalRange) -> Code:
        bits, levels = self.share_bits(len(reach.extent))
        return UniformCode(states=len(levels), bits=bits, levels=levels, range=self.range_for(reach))


def grid_methods(arena: Arena, state: Record) -> Methods:
    """For a state whose layout begins with GRID_FIELDS."""
    state["scale"] = 1.0
    return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    state.at_edge = coder.clipped = False
    for i in range(coder.n):
        levels, position = state.levels[i], coder.value[i] / (state.extent[i] * state.scale)
        cell = int(max(0.0, min(levels - 1.0, (position + 1.0) * 0.5 * levels)))
        state.at_edge |= cell == 0 or cell == levels - 1
        coder.clipped |= abs(position) > 1.0
        push_digit(coder.index, coder.size, levels, cell)
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    if against_count(coder, state.count) >= 0:
        return 0
    state.at_edge = False
    for i in range(coder.n - 1, -1, -1):
        levels = state.levels[i]
        cell = pop_digit(coder.index, coder.size, levels)
        state.at_edge |= cell == 0 or cell == levels - 1
        coder.value[i] = (2.0 * cell + 1.0 - levels) / levels * state.extent[i] * state.scale
    return 1


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    for i in range(measurement.n):
        extent, value = state.extent[i] * state.scale, measurement.value[i]
        width = 2.0 * extent / state.levels[i]
        side = ABOUT if abs(value) < extent - width else AT_LEAST if value > 0.0 else AT_MOST
        state_row(measurement, i, value - 0.5 * side * width, width**2 / 12.0, side)
    return 0
