"""A constant disturbance. Its signal is set once, so it needs no method."""

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.records import NO_HANDLER, Handler, fill
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite


class Constant(Disturbance):
    """The amplitude, always."""

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        fill(port, signal=[1.0])
        return NO_HANDLER
