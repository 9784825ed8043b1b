"""A user's disturbance: `value(time, x)`, held for the period."""

from typing import ClassVar

from netquant.core.records import Handler
from netquant.core.types import NS, Record
from netquant.core.workshop import Workshop, returned_vector
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import PluginKind


class PluginDisturbance(PluginKind, Disturbance):
    """Your own Python class."""

    bounded: ClassVar[bool] = False
    is_random: ClassVar[bool] = True
    one_signal: ClassVar[bool] = False

    def build(self, shop: Workshop, site: DisturbanceSite, port: Record) -> Handler:
        plugin, (n, channels) = self.plugin(site), site.directions.shape
        user, x, signal = shop.create(plugin, None), port["x"][:n], port["signal"][:channels]

        def update(time_ns: int) -> int:
            signal[:] = returned_vector(user.value(time_ns / NS, x.copy()), channels, "value")
            return 0

        return shop.callback(plugin, update)
