"""A user's quantizer, which is a class with `encode(x) -> int` and `decode(index) -> estimate or None`."""

import operator
from typing import Self

from netquant.core.specs import PluginSpec
from netquant.core.types import Record
from netquant.jit.arena import Arena, returned_vector
from netquant.jit.kernels import method
from netquant.jit.records import STATELESS
from netquant.numerics.bit_packing import as_bytes
from netquant.numerics.vectors import magnitude
from netquant.parts.kinds import PluginKind, Site
from netquant.parts.quantizers.base import Code, Quantizer, SignalRange
from netquant.parts.quantizers.measurement_model import ABOUT, MEASUREMENT_MODEL, set_state_row

_ASSUMED_ERROR = 0.01  # A plug-in does not say how good it is, so an estimator assumes this share of the length.


class PluginCode(Code, PluginSpec):
    """A code that calls the user's class. That class may have memory, so it is never called just to record."""

    tag = "plugin"
    repeatable = False

    def at(self, site: Site) -> Self:
        return self.model_copy(update={"seed": site.seed, "period_ns": site.period_ns})

    def attach(self, arena: Arena, coder: Record) -> None:
        quantizer = arena.create(self, self.bits)
        payload, value = coder["index"][: coder["size"]], coder["value"][: self.states]

        def encode(_sample: int) -> bool:
            index = operator.index(quantizer.encode(value.copy()))
            if not 0 <= index < 2**self.bits:
                raise ValueError(f"encode() returned {index}, which does not fit quantizer.bits = {self.bits}")
            payload[:] = as_bytes(index, len(payload))
            return True

        def decode(_sample: int) -> bool:
            estimate = quantizer.decode(int.from_bytes(payload.tobytes(), "big"))
            if estimate is None:
                return False
            value[:] = returned_vector(estimate, len(value), "decode")
            return True

        coder["encode"] = arena.callback(self, encode)
        coder["decode"] = arena.callback(self, decode)
        if coder["describing"]:
            coder["describe"] = arena.handler(_describe, arena.record(STATELESS))


class PluginQuantizer(PluginKind, Quantizer):
    """Your own Python class."""

    specs = (PluginCode,)
    sends_state = True
    is_static = False
    bits_can_vary = False

    def check(self) -> None:
        if self.bits is None:
            raise ValueError("quantizer.bits: it is missing; say how many bits your quantizer's index has")

    def code(self, signal: SignalRange) -> Code:
        assert self.bits is not None
        plugin = self.plugin(Site(seed=0, period_ns=0))  # `PluginCode.at` sets these for each run.
        return PluginCode(states=len(signal.extent), bits=self.bits, **dict(plugin))


@method(STATELESS, MEASUREMENT_MODEL)
def _describe(_state: Record, measurement: Record, _argument: int) -> int:
    variance = (_ASSUMED_ERROR * magnitude(measurement.value, measurement.n)) ** 2
    for i in range(measurement.n):
        set_state_row(measurement, i, measurement.value[i], variance, ABOUT)
    return 0
