"""The plant's node holds the plant and its disturbance, the sensor, the actuator and the metrics.

The plant is integrated lazily: it flows only when its state is needed or its input changes.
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
from netquant.jit.records import ADDRESS, HANDLER, VECTOR, call, copy, fill, layout, locate, record_at
from netquant.numerics.homogeneity import Norm
from netquant.numerics.vectors import magnitude
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import reader, tagged
from netquant.parts.plants import PLANTS
from netquant.parts.plants.base import PLANT, PlantSpec
from netquant.sim.actuator import ACTUATOR, ActuatorSpec, accept_plan, has_expired, play_plan
from netquant.sim.metrics import METRICS, MetricsSpec, note_arrival, note_between, note_sample, note_switch, start_flow
from netquant.sim.node import Component, NodeSpec
from netquant.sim.sensor import SENSOR, SensorSpec, measure
from netquant.sim.timestamping import Timestamping
from netquant.sim.tracking_metrics import TrackingMetricsSpec

_PLANT_NODE = layout(
    timer=EVENT,  # goes off at each sample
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
    input_change=VECTOR,
)


class DisturbanceSpec(Spec):
    """This spec holds a kind of disturbance, and says how it enters the plant."""

    settings: Annotated[Disturbance, reader(lambda table: DISTURBANCES[table["kind"]].from_wire(table))]
    seed: int
    directions: Matrix
    norm: Norm | None

    def site(self, period_ns: int) -> DisturbanceSite:
        """Return what the kind needs to know of the loop in order to be built."""
        return DisturbanceSite(self.seed, period_ns, self.directions, self.norm)


class PlantNodeSpec(NodeSpec):
    """This spec describes the plant's node, which takes `steps` samples, `period_ns` apart."""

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
    def incoming_timestamping(self) -> Timestamping | None:
        return self.actuator.timestamping

    @property
    def bits_in(self) -> int:
        return self.actuator.downlink.payload_bits(self.plant.inputs)

    @property
    def bits_out(self) -> int:
        return 64 * len(self.sensor.noise)

    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component:
        n, m = self.plant.states, self.plant.inputs
        node = arena.record(_PLANT_NODE, period_ns=self.period_ns, steps=self.steps, outlet=outlet.address)
        plant, actuator, metrics = node["plant"], node["actuator"], node["metrics"]
        fill(plant, n=n, m=m, x=self.x0)
        node["flow"] = self.plant.build(arena, plant)
        if self.disturbance is not None:
            node["disturb"] = self.disturbance.settings.build(arena, self.disturbance.site(self.period_ns), plant)
        self.sensor.configure(node["sensor"])
        self.actuator.configure(arena, actuator)
        rows = self.metrics.configure(arena, metrics, n + m, self.period_ns)
        if self.tracking is not None:
            metrics["tracking"] = self.tracking.build(arena, locate(node, "plant"), self.period_ns)
        set_timer(node["timer"], SAMPLE_RANK, arena.handler(_sample, node), outlet.loop)
        # Making a handler compiles its method, so these two are made only if they can be called.
        if self.actuator.downlink.count > 1:
            set_timer(actuator["playback"]["timer"], LAST_RANK - 1, arena.handler(_play_next, node), outlet.loop)
        if self.actuator.timeout_ns:
            set_timer(actuator["timeout"]["timer"], LAST_RANK, arena.handler(_time_out, node), outlet.loop)

        def drain(_final: bool) -> Drained:
            return {"trajectory": take_rows(rows, metrics["rows"], len(rows)), "meter": np.array(metrics["tally"])}

        return Component(arena.handler(_actuate, node), drain, [locate(node, "timer")])


@method(_PLANT_NODE, EVENT_QUEUE)
def _sample(node: Record, event_queue: Record, timer_address: int) -> int:
    """Take a sample and send the reading, or end the loop if its time is up or its state has diverged."""
    step, now_ns = node.next_step, node.timer.time
    _flow_to(node, now_ns)
    node.metrics.tally.steps = step
    if step == node.steps or not note_sample(node.metrics, node.plant):
        end_loop(event_queue, node.timer.loop)
        return 0
    if node.disturb.function:
        call(node.disturb, node.plant, now_ns)
    node.next_step += 1
    node.timer.time += node.period_ns
    schedule(event_queue, timer_address)
    packet = new_packet(event_queue, node.outlet, step, now_ns)
    measure(node.sensor, node.plant, packet.payload)
    send(event_queue, packet)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _actuate(node: Record, event_queue: Record, address: int) -> int:
    """Handle a packet from the downlink."""
    packet, tally = record_at(address, PACKET), node.metrics.tally
    if accept_plan(node.actuator, event_queue, packet.payload, packet.time):
        _apply_input(node, packet.time)
        note_arrival(tally, packet.time, packet.step * node.period_ns)
    else:
        tally.invalid_inputs += 1
    free_packet(packet)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _play_next(node: Record, event_queue: Record, _timer_address: int) -> int:
    """Apply the next input in the actuator's buffer."""
    actuator, now_ns = node.actuator, node.actuator.playback.timer.time
    if has_expired(actuator.playback, event_queue):
        play_plan(actuator, event_queue, now_ns)
        _apply_input(node, now_ns)
    return 0


@method(_PLANT_NODE, EVENT_QUEUE)
def _time_out(node: Record, event_queue: Record, _timer_address: int) -> int:
    """Set the input to zero, unless a packet has postponed the timeout."""
    actuator = node.actuator
    if has_expired(actuator.timeout, event_queue):
        for j in range(node.plant.m):
            actuator.u[j] = 0.0
        node.metrics.tally.timeouts += 1
        _apply_input(node, actuator.timeout.timer.time)
    return 0


@kernel
def _apply_input(node: Record, time_ns: int) -> None:
    """Give the plant the actuator's input from this time on. An unchanged input does not make the plant flow."""
    plant, u = node.plant, node.actuator.u
    for j in range(plant.m):
        node.input_change[j] = u[j] - plant.u[j]
    jump = magnitude(node.input_change, plant.m)
    # The first test only saves time: the processor's branch prediction gets it right more often than the second.
    if plant.now >= time_ns or jump != 0.0:
        _flow_to(node, time_ns)
        copy(u, plant.m, plant.u)
        note_switch(node.metrics, plant, jump)


@kernel
def _flow_to(node: Record, time_ns: int) -> None:
    """Integrate the plant up to this time under its held input, and pause wherever the metrics need its state."""
    plant, metrics = node.plant, node.metrics
    while plant.now < time_ns:
        end_ns = start_flow(metrics, plant, time_ns)
        call(node.flow, plant, end_ns)
        plant.now = end_ns
        if metrics.watching and end_ns != node.timer.time:
            note_between(metrics, plant)
