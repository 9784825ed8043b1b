"""The zooming quantizer of Brockett and Liberzon: a uniform grid whose size both ends adapt.

The size is never sent. Each end derives it from the indices that it has seen, so a lost,
repeated or corrupt packet leaves the two sizes apart for good.
"""

import math
from typing import Annotated

from pydantic import Field

from netquant.core.types import Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import fill, layout
from netquant.parts.quantizers.base import CODER, Code, Methods, SignalRange
from netquant.parts.quantizers.per_state import PerStateCode, PerStateQuantizer
from netquant.parts.quantizers.uniform import GRID_FIELDS, grid_methods
from netquant.readers.values import Real

_SMALLEST, _LARGEST = 1e-280, 1e280

_STATE = layout(**GRID_FIELDS, zoom_in="f8", zoom_out="f8")


class ZoomCode(PerStateCode):
    tag = "zoom"

    zoom_in: float
    zoom_out: float

    def methods(self, arena: Arena, coder: Record) -> Methods:
        state = self.cells(arena, _STATE)
        fill(state, zoom_in=self.zoom_in, zoom_out=self.zoom_out)
        return grid_methods(arena, state)._replace(adapt=arena.handler(_adapt, state))

    def largest_value(self) -> None:
        return None

    def settings(self) -> Json:
        return super().settings() | {"zoom_in": self.zoom_in, "zoom_out": self.zoom_out}


class Zoom(PerStateQuantizer):
    """Equal cells whose size adapts, after Brockett and Liberzon."""

    zoom_in: Annotated[Real, Field(gt=0, lt=1)] | None = None
    zoom_out: Annotated[Real, Field(gt=1)] | None = None

    specs = (ZoomCode,)
    is_static = False
    fewest_levels = 3

    def code(self, reach: SignalRange) -> Code:
        """By default it zooms in faster than the loop converges, and out much faster than it can move."""
        bits, levels = self.share_bits(len(reach.extent))
        return ZoomCode(
            states=len(levels),
            bits=bits,
            levels=levels,
            range=self.range_for(reach),
            zoom_in=self.zoom_in or max(math.exp(-4 * max(reach.slow_rate, reach.fast_rate / 10) * reach.period), 0.7),
            zoom_out=self.zoom_out or math.exp(min(8 * reach.fast_rate * reach.period, 0.7)),
        )


@method(_STATE, CODER)
def _adapt(state: Record, _coder: Record, _argument: int) -> int:
    state.scale = max(_SMALLEST, min(_LARGEST, state.scale * (state.zoom_out if state.at_edge else state.zoom_in)))
    return 0
