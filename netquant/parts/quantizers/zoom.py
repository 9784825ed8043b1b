"""The zooming quantizer of Brockett and Liberzon, which is a uniform grid whose scale both ends adapt.

The scale is never sent. Each end derives it from the indices that it has seen, so a lost,
repeated or corrupt packet leaves the two scales apart for good.
"""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from netquant.core.types import Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, layout, locate, record_at
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers.base import CODER, Code, SignalRange
from netquant.parts.quantizers.per_state import PerStateQuantizer
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter
from netquant.parts.quantizers.uniform import GRID, UniformCode
from netquant.readers.values import Real

_SMALLEST_SCALE, _LARGEST_SCALE = 1e-280, 1e280  # These keep the scale from underflow and overflow.
_ZOOM_IN_SPEED = 4  # By default it zooms in so many times faster than the loop converges.
_ZOOM_OUT_SPEED = 8  # By default it zooms out so many times faster than the loop's fastest mode.
_MOST_RATE_RATIO = 10  # The loop is taken to converge at most so many times slower than its fastest mode.
_LEAST_ZOOM_IN, _MOST_LOG_ZOOM_OUT = 0.7, 0.7  # These bound one step when the period is long.
_FACTOR_DIGITS = 5  # A tuned factor must not be rounded to 1.

_ZOOM = layout(grid=ADDRESS, zoom_in="f8", zoom_out="f8")


class ZoomCode(UniformCode):
    """A grid whose scale is multiplied by `zoom_out` after a packet in an outermost cell, and else by `zoom_in`."""

    tag = "zoom"

    zoom_in: float
    zoom_out: float

    def attach(self, arena: Arena, coder: Record) -> None:
        grid = self.attach_grid(arena, coder)
        zoom = arena.record(_ZOOM, grid=locate(grid), zoom_in=self.zoom_in, zoom_out=self.zoom_out)
        coder["adapt"] = arena.handler(_adapt, zoom)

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
    usual_tuned_bits = 4

    def code(self, signal: SignalRange) -> Code:
        decay_rate = max(signal.slow_rate, signal.fast_rate / _MOST_RATE_RATIO)
        zoom_in = max(math.exp(-_ZOOM_IN_SPEED * decay_rate * signal.period), _LEAST_ZOOM_IN)
        zoom_out = math.exp(min(_ZOOM_OUT_SPEED * signal.fast_rate * signal.period, _MOST_LOG_ZOOM_OUT))
        cells = self.choose_cells(signal)
        return ZoomCode(**cells, zoom_in=self.zoom_in or zoom_in, zoom_out=self.zoom_out or zoom_out)

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        """Also vary the logarithm of each factor."""
        return super().tuned_parameters(n, off_centre) | {
            "-ln zoom_in": TunedParameter(centre=0.15, step=1.6, low=1e-3, high=4.0, ratios=True, key="zoom_in"),
            "ln zoom_out": TunedParameter(centre=0.6, step=1.5, low=1e-3, high=4.0, ratios=True, key="zoom_out"),
        }

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        keys = super().tuned_keys(values, scale)
        if "-ln zoom_in" in values:
            keys["zoom_in"] = round_significant(math.exp(-values["-ln zoom_in"]), _FACTOR_DIGITS)
        if "ln zoom_out" in values:
            keys["zoom_out"] = round_significant(math.exp(values["ln zoom_out"]), _FACTOR_DIGITS)
        return keys


@method(_ZOOM, CODER)
def _adapt(zoom: Record, _coder: Record, _argument: int) -> int:
    grid = record_at(zoom.grid, GRID)
    factor = zoom.zoom_out if grid.at_edge else zoom.zoom_in
    grid.scale = max(_SMALLEST_SCALE, min(_LARGEST_SCALE, grid.scale * factor))
    return 0
