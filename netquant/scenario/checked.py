"""A scenario that has been checked: every shape is settled, and every kind is chosen."""

from dataclasses import dataclass, field

from netquant.core.types import Array, Json, length
from netquant.events.edges import EDGES, roles
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.kinds import Kind, PluginKind
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.stages.base import Stage
from netquant.reading.files import Origin
from netquant.scenario.schema import ActuatorTable, EncoderTable, HeaderTable, RunTable, SensorTable


@dataclass(frozen=True)
class Channel:
    stages: tuple[Stage, ...] = ()
    header: HeaderTable = field(default_factory=HeaderTable)


@dataclass(frozen=True)
class Scenario:
    name: str
    seed: int
    A: Array
    B: Array
    x0: Array
    disturbance: Disturbance | None
    sensor: SensorTable
    quantizer: Quantizer
    encoder: EncoderTable
    uplink: Channel
    law: Law
    designed_law: DesignedLaw  # whose gains are designed: `law` itself, or one whose gains it is offered
    downlink: Channel
    actuator: ActuatorTable
    run: RunTable
    origin: Origin
    written: Json  # the keys that were set, as plain data that reads back the same

    @property
    def channels(self) -> dict[str, Channel]:
        return {"uplink": self.uplink, "downlink": self.downlink}

    @property
    def design_state(self) -> Array:
        return self.x0 if self.designed_law.x0 is None else self.designed_law.x0

    @property
    def tolerance(self) -> float:
        return self.run.tolerance or 0.02 * length(self.design_state)

    def plugin_paths(self) -> dict[str, list[str]]:
        """The users' classes that each role needs."""
        parts: dict[str, list[Kind | None]] = {
            "plant": [self.disturbance],
            "encoder": [self.quantizer],
            "controller": [self.quantizer, self.law],
        }
        for edge in EDGES:
            if edge.host is not None:
                parts[edge.host] += self.channels[edge.name].stages
        return {
            role: [part.class_path for part in parts[role] if isinstance(part, PluginKind) and part.class_path]
            for role in roles()
        }
