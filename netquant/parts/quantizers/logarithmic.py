"""The quantizer of Elia and Mitter, cut to a finite number of levels.

The levels are +-1, +-density, +-density^2 ... times the range, and 0 when their number is odd. Each serves
the values within the relative error (1 - density) / (1 + density) of it.
"""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np

from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import VECTOR, layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers.base import CODER, Code, SignalRange, bind, compare_with_count
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL, set_state_row, side_of_cell
from netquant.parts.quantizers.per_state import CELL_FIELDS, PerStateCode, PerStateQuantizer, shared_levels
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter
from netquant.readers.values import Numbers, ShapeRule, as_positive_vector

_REFINED_LEVELS = 16  # A refined code has so many levels for each old one, and the rest reach nearer to zero.
_LEAST_DENSITY, _MOST_DENSITY = 0.1, 0.999999  # A default below the first would be too coarse to stabilize.
_DENSITY_DIGITS = 6  # The most density must not be rounded to 1.

_CELLS = layout(**CELL_FIELDS, density=VECTOR)


class LogarithmicCode(PerStateCode):
    """Logarithmic levels for each value, each `density` times the one before."""

    tag = "logarithmic"

    density: Matrix

    def attach(self, arena: Arena, coder: Record) -> None:
        bind(arena, coder, self.build_cells(arena, _CELLS, density=self.density), _encode, _decode, _describe)

    def settings(self) -> Json:
        return super().settings() | {"density": self.density}


def _check_densities(array: Array, key: str, n: int, _m: int) -> Array:
    if (array >= 1).any():
        raise ValueError(f"{key}: it must be below 1")
    return as_positive_vector(array, key, n, "measured value")


def _density_down_to(smallest: Array, levels: list[int]) -> Array:
    """Return the density at which each value's smallest level is this share of its range."""
    steps = np.maximum(np.array(levels) // 2 - 1, 1)
    return np.asarray(np.clip(np.minimum(smallest, 0.5) ** (1 / steps), _LEAST_DENSITY, _MOST_DENSITY))


class Logarithmic(PerStateQuantizer):
    """Cells that shrink towards zero, for each state."""

    density: Annotated[Numbers | None, ShapeRule(_check_densities)] = None

    specs = (LogarithmicCode,)
    keys_fitted_to_bits = ("density",)
    usual_tuned_bits = 5

    def refined(self, settings: Json, n: int) -> Json:
        return super().refined(settings, n) | {"density": settings["density"] ** (1 / _REFINED_LEVELS)}

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        """Keep the density, since one more bit for each value doubles the number of levels."""
        return super().widened(settings, n, doublings) | {"density": settings["density"]}

    def code(self, signal: SignalRange) -> Code:
        """Choose the density, unless it is given, so that the smallest level is `signal.finest`."""
        cells, density = self.choose_cells(signal), self.density
        if density is None:
            density = _density_down_to(signal.finest / cells["range"], cells["levels"])
        return LogarithmicCode(**cells, density=density)

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        """Also vary the density, by the smallest level in tolerances, which need not change with the bits or range."""
        smallest = TunedParameter(centre=0.15, step=2.0, ratios=True, finer=-1.0, key="density")
        return super().tuned_parameters(n, off_centre) | {"smallest level": smallest}

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        keys = super().tuned_keys(values, scale)
        used = keys | {key: value for key, value in scale.kept.items() if value is not None}
        if "smallest level" in values and "bits" in used:
            smallest = values["smallest level"] * scale.tolerance * scale.units / np.max(scale.units)
            levels = shared_levels(used["bits"], len(scale.extent))
            density = _density_down_to(smallest / np.asarray(used["range"]), levels)
            keys["density"] = round_significant(density, _DENSITY_DIGITS)
        return keys


@method(_CELLS, CODER)
def _encode(cells: Record, coder: Record, _sample: int) -> int:
    coder.range_used = 0.0
    for i in range(coder.n):
        levels, density = cells.levels[i], cells.density[i]
        position = coder.value[i] / cells.extent[i]
        scaled = abs(position) * 2.0 * density / (1.0 + density)  # The cells' borders become powers of the density.
        depth = math.inf if scaled == 0.0 else math.log(scaled) / math.log(density)
        steps_down = int(max(0.0, min(depth, float(levels - levels // 2 - 1))))
        coder.range_used = max(coder.range_used, abs(position))
        push_digit(coder.index, coder.size, levels, steps_down if position < 0.0 else levels - 1 - steps_down)
    return 1


@method(_CELLS, CODER)
def _decode(cells: Record, coder: Record, _sample: int) -> int:
    if compare_with_count(coder, cells.count) >= 0:
        return 0
    for i in range(coder.n - 1, -1, -1):
        cell = pop_digit(coder.index, coder.size, cells.levels[i])
        mirrored = cells.levels[i] - 1 - cell
        coder.value[i] = np.sign(cell - mirrored) * cells.density[i] ** float(min(cell, mirrored)) * cells.extent[i]
    return 1


@method(_CELLS, MEASUREMENT_MODEL)
def _describe(cells: Record, measurement: Record, _argument: int) -> int:
    """Say that each error is uniform within its cell. An outermost cell gives only its inner border."""
    for i in range(measurement.n):
        extent, density, value = cells.extent[i], cells.density[i], measurement.value[i]
        smallest = extent * density ** float(cells.levels[i] // 2 - 1)
        error = value * (1.0 - density) / (1.0 + density)
        side = side_of_cell(value, extent)
        set_state_row(measurement, i, value - abs(side) * error, (error**2 + smallest**2) / 3.0, side)
    return 0
