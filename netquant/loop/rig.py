"""The plant's node: a plant and its disturbance, with the sensor, the actuator and the meter fitted to it.

The plant flows only when somebody needs its state or changes its input.
"""

from typing import Annotated

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.logs import Drained, take_rows
from netquant.core.records import ADDRESS, HANDLER, address_of, call, copy, fill, layout, locate, record_at
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, EVENT, LAST_RANK, SAMPLE_RANK, end_loop, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, give_back, new_packet, send
from netquant.homogeneity import Norm
from netquant.loop.actuator import ACTUATOR, ActuatorSpec, accept, is_due, play, release
from netquant.loop.gauge import GaugeSpec
from netquant.loop.meter import (
    METER,
    MeterSpec,
    change_of_input,
    next_pause_ns,
    note_between_samples,
    note_flow,
    note_input,
    note_row,
    note_sample,
    note_switch,
)
from netquant.loop.node import Actor, NodeSpec
from netquant.loop.sensor import SENSOR, SensorSpec, read
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import reader
from netquant.parts.plants import PLANTS
from netquant.parts.plants.base import PLANT, Plant

_RIG = layout(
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
    meter=METER,
)


class DisturbanceSpec(Spec):
    settings: Annotated[Disturbance, reader(lambda table: DISTURBANCES[table["kind"]].from_wire(table))]
    seed: int
    directions: Matrix
    norm: Norm | None

    def site(self, period_ns: int) -> DisturbanceSite:
        return DisturbanceSite(self.seed, period_ns, self.directions, self.norm)


class RigSpec(NodeSpec):
    plant: Annotated[Plant, reader(lambda table: PLANTS[table["kind"]].from_wire(table))]
    x0: Matrix
    disturbance: DisturbanceSpec | None
    sensor: SensorSpec
    actuator: ActuatorSpec
    meter: MeterSpec
    gauge: GaugeSpec | None = None
    period_ns: int
    steps: int

    @property
    def bits_in(self) -> int:
        return self.actuator.downlink.payload_bits(self.plant.inputs)

    @property
    def trailer_bytes(self) -> int:
        return 0 if self.actuator.dating is None else self.actuator.dating.trailer_bytes

    @property
    def bits_out(self) -> int:
        return 64 * len(self.sensor.noise)

    def build(self, shop: Workshop, outlet: Outlet, rank: int) -> Actor:
        n, m = self.plant.states, self.plant.inputs
        rig = shop.record(_RIG, period_ns=self.period_ns, steps=self.steps, outlet=outlet.address)
        port, meter = rig["plant"], rig["meter"]
        fill(port, n=n, m=m, x=self.x0)
        rig["flow"] = self.plant.build(shop, port)
        if self.disturbance is not None:
            rig["disturb"] = self.disturbance.settings.build(shop, self.disturbance.site(self.period_ns), port)
        self.sensor.configure(rig["sensor"])
        self.actuator.configure(shop, rig["actuator"])
        if self.actuator.timeout_ns:
            set_timer(rig["actuator"]["expiry"]["timer"], LAST_RANK, shop.handler(_time_out, rig), outlet.loop)
        if self.actuator.downlink.count > 1:
            set_timer(rig["actuator"]["playback"]["timer"], LAST_RANK - 1, shop.handler(_play_on, rig), outlet.loop)
        rows = self.meter.configure(shop, meter, n + m, self.period_ns)
        if self.gauge is not None:
            meter["gauge"] = self.gauge.build(shop, locate(rig, "plant"), self.period_ns)
        set_timer(rig["clock"], SAMPLE_RANK, shop.handler(_sample, rig), outlet.loop)

        def drain(_final: bool) -> Drained:
            return {"trajectory": take_rows(rows, meter["rows"], len(rows)), "meter": np.array(meter["tally"])}

        return Actor(shop.handler(_actuate, rig), drain, (locate(rig, "clock"),))


@kernel
def _flow_to(rig: Record, time_ns: int) -> None:
    plant, meter = rig.plant, rig.meter
    while plant.now < time_ns:
        if plant.now == meter.next_row_ns:
            note_row(meter, plant)
        until_ns = min(time_ns, next_pause_ns(meter, plant.now))
        plant.watched = meter.curious or until_ns == meter.next_row_ns
        note_flow(meter, until_ns - plant.now)
        call(rig.flow, plant, until_ns)
        plant.now = until_ns
        if meter.curious and until_ns != rig.clock.time:
            note_between_samples(meter, plant)


@kernel
def _switch_input(rig: Record, time_ns: int) -> None:
    change = change_of_input(rig.meter, rig.plant, rig.actuator.wanted)
    if rig.plant.now >= time_ns or change != 0.0:  # the processor can foresee the first, but not the second
        _flow_to(rig, time_ns)
        copy(rig.actuator.wanted, rig.plant.m, rig.plant.u)
        note_switch(rig.meter, rig.plant, change)


@method(_RIG, AGENDA)
def _sample(rig: Record, agenda: Record, _event: int) -> int:
    step, now_ns = rig.next_step, rig.clock.time
    _flow_to(rig, now_ns)
    rig.meter.tally.steps = step
    if step == rig.steps or not note_sample(rig.meter, rig.plant):
        end_loop(agenda, rig.clock.loop)
        return 0
    if rig.disturb.function:
        call(rig.disturb, rig.plant, now_ns)
    rig.next_step += 1
    rig.clock.time += rig.period_ns
    schedule(agenda, address_of(rig.clock))
    packet = new_packet(agenda, rig.outlet, step, now_ns)
    read(rig.sensor, rig.plant, packet.payload)
    send(agenda, packet)
    return 0


@method(_RIG, AGENDA)
def _actuate(rig: Record, agenda: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    if accept(rig.actuator, agenda, packet.payload, packet.time):
        _switch_input(rig, packet.time)
        note_input(rig.meter, packet.time, packet.step * rig.period_ns)
    else:
        rig.meter.tally.invalid_inputs += 1
    give_back(packet)
    return 0


@method(_RIG, AGENDA)
def _time_out(rig: Record, agenda: Record, _event: int) -> int:
    if is_due(rig.actuator.expiry, agenda):
        release(rig.actuator)
        rig.meter.tally.timeouts += 1
        _switch_input(rig, rig.actuator.expiry.timer.time)
    return 0


@method(_RIG, AGENDA)
def _play_on(rig: Record, agenda: Record, _event: int) -> int:
    now_ns = rig.actuator.playback.timer.time
    if is_due(rig.actuator.playback, agenda):
        play(rig.actuator, agenda, now_ns)
        _switch_input(rig, now_ns)
    return 0
