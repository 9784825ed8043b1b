"""The quantizer of Elia and Mitter, cut to a finite number of levels.

The levels are +-1, +-density, +-density^2 ... times the range, and 0 when their number is odd. Each serves
the values within the relative error (1 - density) / (1 + density) of it.
"""

import math
from typing import Annotated

import numpy as np

from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import VECTOR, fill, layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.parts.quantizers.base import CODER, Code, Methods, SignalRange, against_count
from netquant.parts.quantizers.measurement_model import ABOUT, AT_LEAST, AT_MOST, MEASUREMENT_MODEL, state_row
from netquant.parts.quantizers.per_state import CELL_FIELDS, PerStateCode, PerStateQuantizer
from netquant.readers.values import Numbers, Shape, positive

_CLOSER = 1 / 16  # a refined code has 16 levels for each of the old ones, and the rest reach nearer to zero

_STATE = layout(**CELL_FIELDS, density=VECTOR)


class LogarithmicCode(PerStateCode):
    tag = "logarithmic"

    density: Matrix

    def methods(self, arena: Arena, coder: Record) -> Methods:
        state = self.cells(arena, _STATE)
        fill(state, density=self.density)
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))

    def settings(self) -> Json:
        return super().settings() | {"density": self.density}


def _densities(array: Array, key: str, n: int, _m: int) -> Array:
    if (array >= 1).any():
        raise ValueError(f"{key}: it must be below 1")
    return positive(array, key, n, "measured value")


class Logarithmic(PerStateQuantizer):
    """Cells that shrink towards zero, for each state."""

    density: Annotated[Numbers | None, Shape(_densities)] = None

    specs = (LogarithmicCode,)
    keys_fitted_to_bits = ("density",)

    def refined(self, settings: Json, n: int) -> Json:
        return super().refined(settings, n) | {"density": settings["density"] ** _CLOSER}

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        """At the same density, one more bit for each value doubles the number of levels."""
        return super().widened(settings, n, doublings) | {"density": settings["density"]}

    def code(self, reach: SignalRange) -> Code:
        """By default the finest level is `reach.finest`, unless that would make the steps too coarse to stabilize."""
        (bits, levels), extent = self.share_bits(len(reach.extent)), self.range_for(reach)
        steps = np.maximum(np.array(levels) // 2 - 1, 1)
        fitted = np.clip(np.minimum(reach.finest / extent, 0.5) ** (1 / steps), 0.1, 0.999999)
        density = fitted if self.density is None else self.density
        return LogarithmicCode(states=len(levels), bits=bits, levels=levels, range=extent, density=density)


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    coder.clipped = False
    for i in range(coder.n):
        levels, density, position = state.levels[i], state.density[i], coder.value[i] / state.extent[i]
        depth = math.log(abs(position) * 2.0 * density / (1.0 + density)) / math.log(density)
        steps_down = int(max(0.0, min(depth, float(levels - levels // 2 - 1))))
        coder.clipped |= abs(position) > 1.0
        push_digit(coder.index, coder.size, levels, steps_down if position < 0.0 else levels - 1 - steps_down)
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    if against_count(coder, state.count) >= 0:
        return 0
    for i in range(coder.n - 1, -1, -1):
        cell = pop_digit(coder.index, coder.size, state.levels[i])
        mirrored = state.levels[i] - 1 - cell
        coder.value[i] = np.sign(cell - mirrored) * state.density[i] ** float(min(cell, mirrored)) * state.extent[i]
    return 1


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    for i in range(measurement.n):
        extent, density, value = state.extent[i], state.density[i], measurement.value[i]
        finest, error = extent * density ** float(state.levels[i] // 2 - 1), value * (1.0 - density) / (1.0 + density)
        side = ABOUT if abs(value) < extent else AT_LEAST if value > 0.0 else AT_MOST
        state_row(measurement, i, value - abs(side) * error, (error**2 + finest**2) / 3.0, side)
    return 0
