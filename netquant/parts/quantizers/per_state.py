"""The base of the quantizers that treat each state alone. The index has a digit for each state, the first one first."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.size_limits import MAX_STATES
from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Layout, Record
from netquant.jit.arena import Arena
from netquant.jit.records import PAYLOAD, VECTOR
from netquant.numerics.bit_packing import MAX_RADIX, integer_root
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers.base import Code, Quantizer, SignalRange
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter, bit_count
from netquant.readers.values import Numbers, ShapeRule, as_positive_vector

_DEFAULT_BITS_PER_STATE = 6
_TUNED_BITS_STEP = 0.8  # For each value.

Ranges = Annotated[
    Numbers | None, ShapeRule(lambda array, key, n, _m: as_positive_vector(array, key, n, "measured value"))
]

CELL_FIELDS = {"levels": ("i8", (MAX_STATES,)), "extent": VECTOR, "count": PAYLOAD}


def shared_levels(bits: int, n: int) -> list[int]:
    """Return the levels of each of n values: as many as the bits allow, shared as evenly as can be."""
    levels = [integer_root(2**bits, n)] * n
    for i, count in enumerate(levels):
        if count < MAX_RADIX and math.prod(levels) // count * (count + 1) <= 2**bits:
            levels[i] += 1
    return levels


class PerStateCode(Code):
    """A code that gives value i `levels[i]` cells between -range[i] and range[i]."""

    levels: list[int]
    range: Matrix

    def build_cells(self, arena: Arena, layout: Layout, **other_fields: Any) -> Record:
        """Return a filled record of a layout that has CELL_FIELDS and these other fields."""
        count = self.count_bytes(math.prod(self.levels))
        return arena.record(layout, levels=self.levels, extent=self.range, count=count, **other_fields)

    def largest_value(self) -> Array | None:
        return self.range

    def settings(self) -> Json:
        return super().settings() | {"range": self.range}


class PerStateQuantizer(Quantizer):
    """A kind that shares its bits among the values, and has a range for each."""

    range: Ranges = None

    sends_state = True
    fewest_levels: ClassVar[int] = 2
    usual_tuned_bits: ClassVar[int] = 7  # `tune` starts with so many for each value.

    @classmethod
    def fewest_bits(cls, n: int) -> int:
        """Return the bits that give each of n values its fewest levels."""
        return int(cls.fewest_levels**n - 1).bit_length()

    def choose_cells(self, signal: SignalRange) -> Json:
        """Return the fields of a `PerStateCode`."""
        n = len(signal.extent)
        bits = self.bits or _DEFAULT_BITS_PER_STATE * n
        levels = shared_levels(bits, n)
        if min(levels) < self.fewest_levels:
            raise DesignError(
                f"quantizer.bits: {bits} is too few bits for a {self.kind} quantizer of {n} states; "
                f"use at least {self.fewest_bits(n)}"
            )
        ranges = self.range
        if ranges is None:  # A value that never moves takes the widest range of the others.
            ranges = np.where(signal.extent > 0, signal.extent, signal.extent.max() or 1.0)
        return {"states": n, "bits": bits, "levels": levels, "range": ranges}

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        if not self.is_static:  # Its range follows the state.
            return {}
        return {"range": settings["range"] * 2**doublings, "bits": settings["bits"] + doublings * n}

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        """Vary the bits, and the ranges' shape and size, which is a multiple of how far the values go.

        Around zero a range far below that can pay: the loop clips at first, and has finer cells where it ends.
        """
        centre, step = (1.3, 1.3) if off_centre else (0.8, 1.7)
        parameters = {
            "bits": bit_count(cls.usual_tuned_bits * n, _TUNED_BITS_STEP * n, low=cls.fewest_bits(n), high=24 * n),
            "range": TunedParameter(centre, step, ratios=True),
        }
        if n > 1:
            parameters["evenness"] = TunedParameter(centre=0.0, step=0.3, low=-2.0, high=3.0, key="range")
        return parameters

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        shape = scale.shape(values.get("evenness", 0.0))
        ranges = values.get("range", 1.0) * shape * np.exp(np.log(scale.extent / shape).mean())
        return super().tuned_keys(values, scale) | {"range": round_significant(ranges)}
