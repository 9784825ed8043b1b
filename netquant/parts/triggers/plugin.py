"""A user's trigger, which is a class with `send(time, x, last) -> bool`. `last` is the reading at the last send."""

import numpy as np

from netquant.core.specs import PluginSpec
from netquant.core.types import NS, Record
from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.parts.kinds import PluginKind
from netquant.parts.triggers.base import Trigger, TriggerSite, TriggerSpec


class PluginTriggerSpec(TriggerSpec, PluginSpec):
    """A user's class."""

    tag = "plugin"

    def build(self, arena: Arena, port: Record) -> Handler:
        user, reading, held = arena.create(self, None), port["reading"][: port["n"]], port["held"][: port["n"]]

        def is_due(step: int) -> bool:
            answer = user.send(step * self.period_ns / NS, reading.copy(), held.copy())
            if np.size(answer) != 1 or np.asarray(answer).dtype != bool:
                raise ValueError(f"send() must return True or False, but returned {answer!r}")
            return bool(np.ravel(answer)[0])

        return arena.callback(self, is_due)


class PluginTrigger(PluginKind, Trigger):
    """Your own Python class."""

    specs = (PluginTriggerSpec,)

    def spec(self, site: TriggerSite) -> TriggerSpec:
        return PluginTriggerSpec(**dict(self.plugin(site)))
