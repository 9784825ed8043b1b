"""A user's controller, which is a class with `control(time, value) -> u`."""

from netquant.core.specs import PluginSpec
from netquant.core.types import NS, Json, Record
from netquant.jit.arena import Arena, returned_vector
from netquant.jit.records import Handler
from netquant.parts.kinds import PluginKind
from netquant.parts.laws.base import Feedback, Law, LawSite, Rule
from netquant.parts.reference import Reference


class PluginRule(Rule, PluginSpec):
    """A rule that calls the user's class, which is told the bits, the reference and the designed gains."""

    tag = "plugin"

    bits: int
    reference: Reference | None = None

    def build(self, arena: Arena, port: Record) -> Handler:
        controller = arena.create(self, self.bits, self.reference.at if self.reference else None)
        value, u = port["value"][: port["width"]], port["u"][: port["m"]]

        def control(time_ns: int) -> bool:
            u[:] = returned_vector(controller.control(time_ns / NS, value.copy()), len(u), "control")
            return True

        return arena.callback(self, control)


class PluginLaw(PluginKind, Law):
    """Your own Python class."""

    specs = (PluginRule,)
    sees_the_reference = True

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        plugin: Json = dict(self.plugin(site)) | {"K": feedback.K, "P": feedback.P}
        return PluginRule(**plugin, bits=site.bits, reference=site.reference)
