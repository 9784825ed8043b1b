"""A constant push."""

from netquant.core.records import NO_HANDLER, Handler, fill
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite


class Constant(Disturbance):
    """The amplitude, always."""

    def build(self, shop: Workshop, site: DisturbanceSite, port: Record) -> Handler:
        fill(port, signal=[1.0])
        return NO_HANDLER
