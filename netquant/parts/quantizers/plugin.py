"""A user's quantizer: `encode(x) -> int` and `decode(index) -> estimate or None`."""

import operator
from typing import Self

from netquant.core.specs import PluginSpec
from netquant.core.types import Record
from netquant.jit.arena import Arena, returned_vector
from netquant.numerics.bit_packing import as_bytes
from netquant.parts.kinds import PluginKind, Site
from netquant.parts.quantizers.base import Code, Methods, SignalRange, StateQuantizer


class PluginCode(Code, PluginSpec):
    tag = "plugin"
    repeatable = False

    def at(self, site: Site) -> Self:
        return self.model_copy(update={"seed": site.seed, "period_ns": site.period_ns})

    def methods(self, arena: Arena, coder: Record) -> Methods:
        quantizer = arena.create(self, self.bits)
        payload, value = coder["index"][: coder["size"]], coder["value"][: self.states]

        def encode(_: int) -> bool:
            index = operator.index(quantizer.encode(value.copy()))
            if not 0 <= index < 2**self.bits:
                raise ValueError(f"encode() returned {index}, which does not fit quantizer.bits = {self.bits}")
            payload[:] = as_bytes(index, len(payload))
            return True

        def decode(_: int) -> bool:
            estimate = quantizer.decode(int.from_bytes(payload.tobytes(), "big"))
            if estimate is not None:
                value[:] = returned_vector(estimate, len(value), "decode")
            return estimate is not None

        return Methods(arena.callback(self, encode), arena.callback(self, decode))


class PluginQuantizer(PluginKind, StateQuantizer):
    """Your own Python class."""

    specs = (PluginCode,)
    is_static = False
    bits_are_free = False

    def check(self) -> None:
        if self.bits is None:
            raise ValueError("quantizer.bits: it is missing; say how many bits your quantizer's index has")

    def code(self, reach: SignalRange) -> Code:
        n = len(reach.extent)
        return PluginCode(states=n, bits=self.bits_or_default(n), **dict(self.plugin(Site(seed=0, period_ns=0))))
