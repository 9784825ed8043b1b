"""A user's disturbance. Its `value(time, x)` is called at each sample, and held for the period."""

from typing import ClassVar

from netquant.core.types import NS, Record
from netquant.jit.arena import Arena, returned_vector
from netquant.jit.records import Handler
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import PluginKind


class PluginDisturbance(PluginKind, Disturbance):
    """Your own Python class. An `amplitude` multiplies its value."""

    is_random: ClassVar[bool] = True
    one_signal: ClassVar[bool] = False

    @property
    def bounded(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        if self.amplitude is None or (self.amplitude == 1).all():
            return []
        factors = ", ".join(f"{factor:g}" for factor in self.amplitude)
        return [
            f"plant.disturbance.amplitude multiplies what the plug-in returns, by {factors}; "
            "set it to 1 to take the values as they are."
        ]

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        plugin = self.plugin(site)
        user = arena.create(plugin, None)
        n, channels = site.directions.shape
        x, signal = port["x"][:n], port["signal"][:channels]

        def update(time_ns: int) -> int:
            signal[:] = returned_vector(user.value(time_ns / NS, x.copy()), channels, "value")
            return 0

        return arena.callback(plugin, update)
