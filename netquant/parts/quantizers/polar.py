"""A vector as a covering direction and a logarithmic length. It is static, so a loss does it no lasting harm.

The states are first divided by their ranges. The index is seed * 2^b + j, for the length ratio^j. The longest
length stands for all that are longer, and the shortest for all that are shorter.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from netquant.core.errors import DesignError
from netquant.core.size_limits import MAX_MAGNITUDE_BITS
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Json, Record, byte_count, length, round_up
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import HANDLER, PAYLOAD, VECTOR, call, layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.numerics.rounding import round_significant
from netquant.numerics.vectors import magnitude
from netquant.parts.kinds import reader, tagged
from netquant.parts.quantizers.base import CODER, Code, Codebook, Methods, SignalRange, StateQuantizer, against_count
from netquant.parts.quantizers.covering import Covering
from netquant.parts.quantizers.measurement_model import ABOUT, AT_LEAST, MEASUREMENT_MODEL, rows_around
from netquant.parts.quantizers.per_state import Ranges
from netquant.parts.quantizers.spherical import Spherical
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter, bit_count
from netquant.readers.values import Positive, Whole

_DEFAULT_DELTA = 0.15
_RANGE_MARGIN = 2.0  # times as far as the ideal loop can go
_TOLERANCES = 1 / 16  # the shortest length

_STATE = layout(
    encode_seed=HANDLER,
    decode_seed=HANDLER,
    lengths="i8",
    log_ratio="f8",
    delta="f8",
    extent=VECTOR,
    unit=VECTOR,
    count=PAYLOAD,
)


def _read_book(table: Mapping[str, Any]) -> Spec:
    return tagged((Spherical, Covering), table)


class PolarCode(Code):
    tag = "polar"

    book: Annotated[Codebook, reader(_read_book)]
    magnitude_bits: int
    range: Matrix
    shortest: float

    def methods(self, arena: Arena, coder: Record) -> Methods:
        n, size, lengths = self.states, byte_count(self.bits), 2**self.magnitude_bits
        seeds = self.book.methods(arena, n, size)
        state = arena.record(
            _STATE,
            encode_seed=seeds.encode,
            decode_seed=seeds.decode,
            lengths=lengths,
            log_ratio=math.log(self.shortest / self.range.max()) / (lengths - 1),
            delta=self.book.delta,
            extent=self.range,
            count=self.count_bytes(self.book.count(n, size) * lengths),
        )
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))

    def largest_value(self) -> Array:
        return self.range

    def settings(self) -> Json:
        lengths = {"magnitude_bits": self.magnitude_bits, "range": self.range, "shortest": self.shortest}
        return {"bits": self.bits - self.magnitude_bits} | lengths


class Polar(StateQuantizer):
    """A covering direction and a logarithmic length: a whole vector, for any law."""

    magnitude_bits: Annotated[Whole, Field(ge=0, le=MAX_MAGNITUDE_BITS)] = 6
    range: Ranges = None
    shortest: Positive | None = None

    specs = (PolarCode,)
    length_key = "magnitude_bits"

    def check(self) -> None:
        if not self.magnitude_bits:
            raise ValueError('quantizer.magnitude_bits: the "polar" quantizer needs at least 1 for the length; try 6')

    @classmethod
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        return Covering.codebook(n, bits)

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        parameters = Covering.tuned_parameters(n, off_centre) | {
            "magnitude_bits": bit_count(8 if off_centre else 5, 0.9, 1, MAX_MAGNITUDE_BITS),
            "shortest": TunedParameter(0.1, 2.0, 1e-5, ratios=True, finer=-1.0),
            "range": TunedParameter(1.0, 1.35, 0.0, ratios=True),
        }
        if n > 1:
            parameters["evenness"] = TunedParameter(0.5, 0.25, 0.0, 1.0)
        return parameters

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        keys = super().tuned_keys(values, scale)
        keys.setdefault("bits", 1)
        shape = scale.units * (scale.extent / scale.units) ** (1 - values.get("evenness", 0.0))
        keys["range"] = round_significant(values["range"] * shape * length(scale.extent / shape))
        longest = np.max(scale.kept.get("range") or keys["range"])
        keys["shortest"] = round_significant(min(values["shortest"] * scale.tolerance, longest / 2))
        return keys

    def refined(self, settings: Json, n: int) -> Json:
        lengths = {"magnitude_bits": MAX_MAGNITUDE_BITS, "shortest": settings["shortest"] * _TOLERANCES}
        return super().refined(settings, n - 1) | lengths

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        """The lengths lie on a logarithmic scale, which gets as many more steps as it grows longer."""
        span = math.log2(settings["range"].max() / settings["shortest"])
        bits = min(settings["magnitude_bits"] + math.ceil(math.log2(1 + doublings / span)), MAX_MAGNITUDE_BITS)
        return {"range": settings["range"] * 2**doublings, "magnitude_bits": bits, "shortest": settings["shortest"]}

    def code(self, reach: SignalRange) -> Code:
        n = len(reach.extent)
        bits = self.bits or Covering.least_bits(n, lambda delta: delta <= _DEFAULT_DELTA)
        if bits is None or (book := Covering.codebook(n, bits)) is None:
            least = Covering.least_bits(n, lambda _: True)
            raise DesignError(
                f"quantizer.bits: {bits} is too few bits for a direction in {n} states; use at least {least}"
            )
        units = np.ones(n) if reach.units is None else reach.units
        extent = units * round_up(_RANGE_MARGIN * reach.farthest or 1.0) if self.range is None else self.range
        finest = _TOLERANCES * reach.tolerance * units.max()
        shortest = self.shortest or float(f"{min(finest or np.inf, extent.max() / 16):.3g}")
        if not 1e-200 * extent.max() < shortest < extent.max():
            raise DesignError(
                f"quantizer.shortest: it must be below quantizer.range = {extent.max():g}, and not far below"
            )
        return PolarCode(
            states=n,
            bits=bits + self.magnitude_bits,
            book=book,
            magnitude_bits=self.magnitude_bits,
            range=extent,
            shortest=shortest,
        )


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    for i in range(coder.n):
        coder.value[i] /= state.extent[i]
    size, digit = magnitude(coder.value, coder.n), state.lengths - 1
    coder.clipped = size > 1.0
    if 0.0 < size < np.inf:  # the origin goes as the shortest first seed
        digit = int(max(0.0, min(math.log(size) / state.log_ratio + 0.5, digit)))
        for i in range(coder.n):
            coder.value[i] /= size
        call(state.encode_seed, coder, 0)
    push_digit(coder.index, coder.size, state.lengths, digit)
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    if against_count(coder, state.count) >= 0:
        return 0
    size = math.exp(state.log_ratio * pop_digit(coder.index, coder.size, state.lengths))
    call(state.decode_seed, coder, 0)
    for i in range(coder.n):
        coder.value[i] *= size * state.extent[i]
    return 1


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    """Its error is in proportion to its length: about delta across its direction, and the length's step along it."""
    n, expected = measurement.n, 0.0
    for i in range(n):
        state.unit[i] = measurement.value[i] / state.extent[i]
        expected += (measurement.prior[i] ** 2 + measurement.spread[i] ** 2) / state.extent[i] ** 2
    size = magnitude(state.unit, n)
    for i in range(n):
        state.unit[i] /= size
    rows_around(measurement, state.unit)
    digit, tilt = round(math.log(size) / state.log_ratio), 0.5 * state.delta**2  # tilt: the mean square of the angle
    level, side = size * (1.0 - 0.5 * tilt), ABOUT
    across, along = size**2 * tilt / max(n - 1, 1), size**2 * (state.log_ratio**2 + tilt**2) / 12.0
    if digit == 0:
        level, side, across = level * math.exp(0.5 * state.log_ratio), AT_LEAST, across * max(expected, 1.0)
    elif digit == state.lengths - 1:
        level, along = 0.6 * level, along + 0.1 * size**2
    for i in range(n):
        last = i == n - 1
        measurement.level[i], measurement.variance[i], measurement.side[i] = (
            level * last,
            along if last else across,
            side * last,
        )
        for j in range(n):
            measurement.weights[i, j] /= state.extent[j]
    return 0
