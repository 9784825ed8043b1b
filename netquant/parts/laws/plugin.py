"""A user's controller: `control(time, value) -> u`."""

from netquant.core.specs import PluginSpec
from netquant.core.types import NS, Record
from netquant.jit.arena import Arena, returned_vector
from netquant.jit.records import Handler
from netquant.parts.kinds import PluginKind
from netquant.parts.laws.base import Feedback, Law, LawSite, Rule
from netquant.parts.reference import Reference


class PluginRule(Rule, PluginSpec):
    tag = "plugin"

    bits: int
    reference: Reference | None = None

    def build(self, arena: Arena, port: Record) -> Handler:
        user = arena.create(self, self.bits, self.reference.at if self.reference else None)
        value, u = port["value"][: port["width"]], port["u"][: port["m"]]

        def control(time_ns: int) -> bool:
            u[:] = returned_vector(user.control(time_ns / NS, value.copy()), len(u), "control")
            return True

        return arena.callback(self, control)


class PluginLaw(PluginKind, Law):
    """Your own Python class."""

    specs = (PluginRule,)
    sees_the_reference = True

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        assert self.class_path is not None
        return PluginRule(
            path=self.class_path,
            options=self.options,
            seed=site.seed,
            period_ns=site.period_ns,
            bits=site.bits,
            K=feedback.K,
            P=feedback.P,
            reference=site.reference,
        )
