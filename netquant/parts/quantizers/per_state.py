"""What the quantizers that treat each state alone share. The index has one digit for each, first state first."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.size_limits import MAX_STATES
from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Layout, Record
from netquant.jit.arena import Arena
from netquant.jit.records import PAYLOAD, VECTOR
from netquant.numerics.bit_packing import MAX_RADIX, integer_root
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers.base import Code, SignalRange, StateQuantizer
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter, bit_count
from netquant.readers.values import Numbers, Shape, positive

Ranges = Annotated[Numbers | None, Shape(lambda array, key, n, _m: positive(array, key, n, "measured value"))]

CELL_FIELDS = {"levels": ("i8", (MAX_STATES,)), "extent": VECTOR, "count": PAYLOAD}


class PerStateCode(Code):
    levels: list[int]
    range: Matrix

    def cells(self, arena: Arena, layout: Layout) -> Record:
        """A state whose layout has CELL_FIELDS."""
        count = self.count_bytes(math.prod(self.levels))
        return arena.record(layout, levels=self.levels, extent=self.range, count=count)

    def largest_value(self) -> Array | None:
        return self.range

    def settings(self) -> Json:
        return super().settings() | {"range": self.range}


class PerStateQuantizer(StateQuantizer):
    range: Ranges = None

    fewest_levels: ClassVar[int] = 2

    def share_bits(self, n: int) -> tuple[int, list[int]]:
        """The bits, and as many levels as they allow, as evenly as they allow."""
        bits = self.bits_or_default(n)
        levels = [integer_root(2**bits, n)] * n
        for i, own in enumerate(levels):
            if own < MAX_RADIX and math.prod(levels) // own * (own + 1) <= 2**bits:
                levels[i] += 1
        if min(levels) < self.fewest_levels:
            needed = (self.fewest_levels**n - 1).bit_length()
            raise DesignError(
                f"quantizer.bits: {bits} is too few bits for a {self.kind} quantizer of {n} states; "
                f"use at least {needed}"
            )
        return bits, levels

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        if not self.is_static:  # its range follows the state
            return {}
        return {"range": settings["range"] * 2**doublings, "bits": settings["bits"] + doublings * n}

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        return {"bits": bit_count(7 * n, n, 2 * n, 24 * n), "range": TunedParameter(1.3, 1.3, 0.0, ratios=True)}

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        return super().tuned_keys(values, scale) | {"range": round_significant(values["range"] * scale.extent)}

    def range_for(self, reach: SignalRange) -> Array:
        extent = reach.extent
        return np.where(extent > 0, extent, extent.max() or 1.0) if self.range is None else self.range
