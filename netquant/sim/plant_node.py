"""The plant's node: a plant and its disturbance, with the sensor, the actuator and the meter fitted to it.

The plant flows only when somebody needs its state or changes its input.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from netquant.core.logs import Drained, take_rows
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.events.event_queue import EVENT, EVENT_QUEUE, LAST_RANK, SAMPLE_RANK, end_loop, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, free_packet, new_packet, send
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, address_of, call, copy, fill, layout, locate, record_at
from netquant.numerics.homogeneity import Norm
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import reader, tagged
from netquant.parts.plants import PLANTS
from netquant.parts.plants.base import PLANT, PlantSpec
from netquant.sim.actuator import ACTUATOR, ActuatorSpec, accept, is_due, play, release
from netquant.sim.metrics import (
    METRICS,
    MetricsSpec,
    change_of_input,
    next_pause_ns,
    note_between_samples,
    note_flow,
    note_input,
    note_row,
    note_sample,
    note_switch,
)
from netquant.sim.node import Component, NodeSpec
from netquant.sim.sensor import SENSOR, SensorSpec, read
from netquant.sim.tracking_metrics import TrackingMetricsSpec

_PLANT_NODE = layout(
    clock=EVENT,
    period_ns="i8",
    steps="i8",
    next_step="i8",
    outlet=ADDRESS,
    flow=HANDLER,
    disturb=HANDLER,
    plant=PLANT,
    sensor=SENSOR,
    actuator=ACTUATOR,
    metrics=METRICS,
)


class DisturbanceSpec(Spec):
    settings: Annotated[Disturbance, reader(lambda table: DISTURBANCES[table["kind"]].from_wire(table))]
    seed: int
    directions: Matrix
    norm: Norm | None

    def site(self, period_ns: int) -> DisturbanceSite:
        return DisturbanceSite(self.seed, period_ns, self.directions, self.norm)


class PlantNodeSpec(NodeSpec):
    plant: Annotated[PlantSpec, reader(lambda table: tagged(PLANTS.values(), table))]
    x0: Matrix
    disturbance: DisturbanceSpec | None
    sensor: SensorSpec
    actuator: ActuatorSpec
    metrics: MetricsSpec = Field(serialization_alias="meter")
    tracking: TrackingMetricsSpec | None = Field(default=None, serialization_alias="gauge")
    period_ns: int
    steps: int

    @property
    def bits_in(self) -> int:
        return self.actuator.downlink.payload_bits(self.plant.inputs)

    @property
    def trailer_bytes(self) -> int:
        return 0 if self.actuator.timestamping is None else self.actuator.timestamping.trailer_bytes

    @property
    def bits_out(self) -> int:
        return 64 * len(self.sensor.noise)

    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component:
        n, m = self.plant.states, self.plant.inputs
        plant_node = arena.record(_PLANT_NODE, period_ns=self.period_ns, steps=self.steps, outlet=outlet.address)
        port, metrics = plant_node["plant"], plant_node["metrics"]
        fill(port, n=n, m=m, x=self.x0)
        plant_node["flow"] = self.plant.build(arena, port)
        if self.disturbance is not None:
            plant_node["disturb"] = self.disturbance.settings.build(arena, self.disturbance.site(self.period_ns), port)
        self.sensor.configure(plant_node["sensor"])
        self.actuator.configure(arena, plant_node["actuator"])
        if self.actuator.timeout_ns:
            set_timer(
                plant_node["actuator"]["expiry"]["timer"], LAST_RANK, arena.handler(_time_out, plant_node), outlet.loop
            )
        if self.actuator.downlink.count > 1:
            set_timer(
                plant_node["actuator"]["playback"]["timer"],
                LAST_RANK - 1,
                arena.handler(_play_on, plant_node),
                outlet.loop,
            )
        rows = self.metrics.configure(arena, metrics, n + m, self.period_ns)
        if self.tracking is not None:
            metrics["tracking"] = self.tracking.build(arena, locate(plant_node, "plant"), self.period_ns)
        set_timer(plant_node["clock"], SAMPLE_RANK, arena.handler(_sample, plant_node), outlet.loop)

        def drain(_final: bool) -> Drained:
            return {"trajectory": take_rows(rows, metrics["rows"], len(rows)), "meter": np.array(metrics["tally"])}

        return Component(arena.handler(_actuate, plant_node), drain, (locate(plant_node, "clock"),))


@kernel
def _flow_to(plant_node: Record, time_ns: int) -> None:
    plant, metrics = plant_node.plant, plant_node.metrics
    while plant.now < time_ns:
        if plant.now == metrics.next_row_ns:
            note_row(metrics, plant)
        until_ns = min(time_ns, next_pause_ns(metrics, plant.now))
        plant.watched = metrics.curious or until_ns == metrics.next_row_ns
        note_flow(metrics, until_ns - plant.now)
        call(plant_node.flow, plant, until_ns)
        plant.now = until_ns
        if metrics.curious and until_ns != plant_node.clock.time:
            note_between_samples(metrics, plant)


@kernel
def _switch_input(plant_node: Record, time_ns: int) -> None:
    change = change_of_input(plant_node.metrics, plant_node.plant, plant_node.actuator.wanted)
    if plant_node.plant.now >= time_ns or change != 0.0:  # the processor can foresee the first, but not the second
        _flow_to(plant_node, time_ns)
        copy(plant_node.actuator.wanted, plant_node.plant.m, plant_node.plant.u)
        note_switch(plant_node.metrics, plant_node.plant, change)


@method(_PLANT_NODE, EVENT_QUEUE)
def _sample(plant_node: Record, event_queue: Record, _event: int) -> int:
    step, now_ns = plant_node.next_step, plant_node.clock.time
    _flow_to(plant_node, now_ns)
    plant_node.metrics.tally.steps = step
    if step == plant_node.steps or not note_sample(plant_node.metrics, plant_node.plant):
        end_loop(event_queue, plant_node.clock.loop)
        return 0
    if plant_node.disturb.function:
        call(plant_node.disturb, plant_node.plant, now_ns)
    plant_node.next_step += 1
    plant_node.clock.time += plant_node.period_ns
    schedule(event_queue, address_of(plant_node.clock))
    packet = new_packet(event_queue, plant_node.outlet, step, now_ns)
    read(plant_node.sensor, plant_node.plant, packet.payload)
    send(event_queue, packet)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _actuate(plant_node: Record, event_queue: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    if accept(plant_node.actuator, event_queue, packet.payload, packet.time):
        _switch_input(plant_node, packet.time)
        note_input(plant_node.metrics, packet.time, packet.step * plant_node.period_ns)
    else:
        plant_node.metrics.tally.invalid_inputs += 1
    free_packet(packet)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _time_out(plant_node: Record, event_queue: Record, _event: int) -> int:
    if is_due(plant_node.actuator.expiry, event_queue):
        release(plant_node.actuator)
        plant_node.metrics.tally.timeouts += 1
        _switch_input(plant_node, plant_node.actuator.expiry.timer.time)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _play_on(plant_node: Record, event_queue: Record, _event: int) -> int:
    now_ns = plant_node.actuator.playback.timer.time
    if is_due(plant_node.actuator.playback, event_queue):
        play(plant_node.actuator, event_queue, now_ns)
        _switch_input(plant_node, now_ns)
    return 0
