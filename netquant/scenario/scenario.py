"""A scenario that has been checked: every shape is settled, and every kind is chosen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import Array, Json, length, nanoseconds
from netquant.events.edges import EDGES, MEDIUM
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.kinds import Kind, PluginKind
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.media.base import Medium
from netquant.parts.plants.base import Plant
from netquant.parts.plants.linear import LinearPlant
from netquant.parts.plants.state_space import Model
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.quantizers.schedule import number_bits
from netquant.parts.reference import Reference
from netquant.parts.stages.base import Traffic
from netquant.readers.files import Origin
from netquant.scenario.channel import Channel
from netquant.scenario.schema import ActuatorTable, EncoderTable, EstimatorTable, RunTable, SensorTable
from netquant.scenario.steady_state import SteadyState, steady_state_of

_DEFAULT_TOLERANCE = 0.02


def payload_bits(quantizer: Quantizer, encoder: EncoderTable, measured: int, m: int) -> int | None:
    """On the uplink. None if the design is to choose them."""
    bits = quantizer.payload_bits(measured if encoder.schedule == "all" else 1, m)
    return bits and bits + number_bits(encoder.schedule, measured)


class Periods(NamedTuple):
    sampling: float
    control: float


@dataclass(frozen=True)
class Scenario:
    name: str
    seed: int
    plant: Model  # of a nonlinear one, its linear model
    plant_kind: Plant
    x0: Array
    C: Array | None
    measures_output: bool
    names: list[str] | None
    reference: Reference | None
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
    media: dict[str, Medium]
    actuator: ActuatorTable
    run: RunTable
    origin: Origin
    written: Json  # the keys that were set, as plain data that reads back the same

    @property
    def is_linear(self) -> bool:
        """Whether the plant that runs is exactly its linear model."""
        return self.plant_kind.is_linear

    def linearized(self) -> "Scenario":
        """Return this scenario with its plant replaced by the plant's linear model."""
        return replace(self, plant_kind=LinearPlant(kind="linear"))

    def with_duration(self, seconds: float | None) -> "Scenario":
        """Return this scenario with another `run.duration`. With None, the run chooses its duration."""
        return replace(self, run=self.run.model_copy(update={"duration": seconds}))

    @property
    def channels(self) -> dict[str, Channel]:
        return {"uplink": self.uplink, "downlink": self.downlink}

    @property
    def A(self) -> Array:
        return self.plant.A

    @property
    def B(self) -> Array:
        return self.plant.B

    @property
    def outputs(self) -> Array:
        """The matrix of what is to follow a reference."""
        return np.eye(len(self.x0)) if self.C is None else self.C

    @property
    def measurement(self) -> Array | None:
        """None if the state is measured."""
        return self.C if self.measures_output else None

    @property
    def measured(self) -> int:
        return len(self.outputs) if self.measures_output else len(self.x0)

    @property
    def values_sent(self) -> int:
        """The number of measured values that one packet carries."""
        return self.measured if self.encoder.schedule == "all" else 1

    @cached_property
    def steady(self) -> SteadyState | None:
        return steady_state_of(self.model, self.outputs, self.reference) if self.reference else None

    @property
    def design_start(self) -> Array:
        return self.x0 if self.designed_law.x0 is None else self.designed_law.x0

    @property
    def design_state(self) -> Array:
        """What the design must bring to zero."""
        if self.reference is None or self.steady is None:
            return self.design_start
        return self.steady.largest_error(self.reference, self.design_start)

    @property
    def tolerances(self) -> Array | None:
        """If each state, or each output with a reference, has its own."""
        own: object = self.run.tolerance
        return own if isinstance(own, np.ndarray) else None

    @property
    def tolerance(self) -> float:
        """With `tolerances`, errors are measured in those."""
        if self.tolerances is not None:
            return 1.0
        size = (
            0.0 if self.reference is None else length(self.reference.value) or length(self.outputs @ self.design_start)
        )
        return self.run.tolerance or _DEFAULT_TOLERANCE * (size or length(self.design_start))

    @property
    def units(self) -> Array | None:
        """The states' sizes against each other, from 1 up, if their tolerances tell."""
        if self.tolerances is None or (self.reference is not None and self.C is not None):
            return None
        return np.asarray(self.tolerances / self.tolerances.min())

    @property
    def state_tolerance(self) -> float:
        """A |x / units| that is surely within the tolerance."""
        least = self.tolerance if self.tolerances is None else float(self.tolerances.min())
        return least if self.reference is None else least / (float(np.linalg.norm(self.outputs, 2)) or 1.0)

    @property
    def outside_the_proofs(self) -> str | None:
        """What this loop has that no certificate covers."""
        extras = {
            "a nonlinear plant": not self.is_linear,
            "a discrete-time plant": self.plant.step_ns,
            "a reference": self.reference is not None,
            "encoder.schedule": self.encoder.schedule != "all",
            f"a {self.law.kind} controller": self.law.acts_on_outputs,
        }
        return next(filter(extras.get, extras), None)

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

    @property
    def links_share_a_medium(self) -> bool:
        up, down = ({stage.name for stage in channel.accesses.values()} for channel in self.channels.values())
        return bool(up & down)

    def shortest_periods(self, bits: int) -> Periods:
        """That the links can carry."""
        slow = 1 / MAX_SECONDS  # so that no stage holds back the load of the next
        uplink, control = self.uplink.traffic(bits, slow), self.downlink.traffic(self.input_bits, slow).load / slow
        if self.links_share_a_medium:
            return Periods(*[uplink.load / slow + control] * 2)
        return Periods(max(uplink.load, 0.0 if self.law.period else control * uplink.delivered) / slow, control)

    def usual_delay(self, bits: int) -> float:
        """From a sample to its input."""
        return self.uplink.usual_delay(bits) + self.downlink.usual_delay(self.input_bits)

    def fixed_delays_ns(self, bits: int) -> tuple[int, int] | None:
        """On the uplink and the downlink. None unless every packet arrives after the same time, and inputs are held."""
        period_ns, timeout = nanoseconds(self.run.period), self.actuator.timeout
        input_ns = nanoseconds(self.law.period or self.run.period)
        up, down = self.uplink.fixed_delay_ns(bits, period_ns), self.downlink.fixed_delay_ns(self.input_bits, input_ns)
        expires = timeout and (nanoseconds(timeout) < max(period_ns, input_ns) or self.encoder.send != "periodic")
        return None if up is None or down is None or expires else (up, down)

    def fixed_delay_ns(self, bits: int) -> int | None:
        """None unless each sample gives one input, after the same time, which is held until the next."""
        delays, tick_ns = self.fixed_delays_ns(bits), nanoseconds(self.law.period or 0.0) or 1
        if delays is None or nanoseconds(self.run.period) % tick_ns:
            return None
        return -(-delays[0] // tick_ns) * tick_ns + delays[1]

    def plugin_paths(self) -> dict[str, list[str]]:
        """The users' classes that each role needs."""
        parts: dict[str, list[Kind | None]] = {
            "plant": [self.disturbance, self.plant_kind],
            "encoder": [self.quantizer],
            "controller": [self.quantizer, self.law],
        }
        for edge in EDGES:
            if edge.host is not None:
                parts.setdefault(MEDIUM if self.media else edge.host, []).extend(self.channels[edge.name].stages)
        return {
            role: [part.class_path for part in parts[role] if isinstance(part, PluginKind) and part.class_path]
            for role in parts
        }
