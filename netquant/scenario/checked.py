"""A scenario that has been checked: every shape is settled, and every kind is chosen."""

from dataclasses import dataclass
from typing import NamedTuple

from netquant.core.limits import MAX_SECONDS
from netquant.core.types import Array, Json, length, nanoseconds
from netquant.events.edges import EDGES, roles
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.kinds import Kind, PluginKind
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.stages.base import Traffic
from netquant.reading.files import Origin
from netquant.scenario.channel import Channel
from netquant.scenario.schema import ActuatorTable, EncoderTable, EstimatorTable, RunTable, SensorTable


class Model(NamedTuple):
    A: Array
    B: Array


class Periods(NamedTuple):
    sampling: float
    control: float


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
    estimator: EstimatorTable | None
    model: Model  # what the design and the estimator believe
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

    @property
    def input_bits(self) -> int:
        """In a downlink payload."""
        return int(self.actuator.buffer * self.actuator.bits * self.B.shape[1])

    @property
    def runs_the_designed_law(self) -> bool:
        """On what is sent, as a certificate and an exact analysis assume."""
        return self.law.kind == self.designed_law.kind and self.estimator is None

    @property
    def model_is_right(self) -> bool:
        return bool((self.model.A == self.A).all() and (self.model.B == self.B).all())

    @property
    def is_random(self) -> bool:
        """Whether the seed matters."""
        parts = [*self.uplink.stages, *self.downlink.stages, *filter(None, [self.disturbance])]
        return bool(self.sensor.noise.any()) or any(part.is_random for part in parts)  # type: ignore[attr-defined]

    @property
    def loss_share(self) -> float:
        return 1 - (1 - self.uplink.loss_share) * (1 - self.downlink.loss_share)

    def traffic(self, bits: int) -> dict[str, Traffic]:
        """If every sample is sent. Here and below, `bits` are those of an uplink payload."""
        uplink = self.uplink.traffic(bits, 1 / self.run.period)
        inputs = 1 / self.law.period if self.law.period else uplink.delivered
        return {"uplink": uplink, "downlink": self.downlink.traffic(self.input_bits, inputs)}

    def shortest_periods(self, bits: int) -> Periods:
        """That the links can carry."""
        slow = 1 / MAX_SECONDS  # so that no stage holds back the load of the next
        uplink, control = self.uplink.traffic(bits, slow), self.downlink.traffic(self.input_bits, slow).load / slow
        return Periods(max(uplink.load, 0.0 if self.law.period else control * uplink.delivered) / slow, control)

    def usual_delay(self, bits: int) -> float:
        """From a sample to its input."""
        return self.uplink.usual_delay(bits) + self.downlink.usual_delay(self.input_bits)

    def fixed_delay_ns(self, bits: int) -> int | None:
        """None unless each sample gives one input, after the same time, which is held until the next."""
        period_ns, timeout = nanoseconds(self.run.period), self.actuator.timeout
        up, down = self.uplink.fixed_delay_ns(bits, period_ns), self.downlink.fixed_delay_ns(self.input_bits, period_ns)
        if (
            up is None
            or down is None
            or (timeout and (nanoseconds(timeout) < period_ns or self.encoder.send != "periodic"))
        ):
            return None
        if tick_ns := nanoseconds(self.law.period or 0.0):
            return (
                None
                if period_ns % tick_ns or self.downlink.fixed_delay_ns(self.input_bits, tick_ns) is None
                else -(-up // tick_ns) * tick_ns + down
            )
        return up + down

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
