"""A route is the way of one loop's ticks through a process: from its inbox, through its simulation, to an outbox.

A node has one route. The medium's process has two for each loop, one through each link, and tells them apart by the
run that a tick names.
"""

import numpy as np

from netquant.core.types import Record
from netquant.engines.processes.compiled import outcomes
from netquant.engines.processes.compiled.tick_format import pair_at, read_tick, write_tick
from netquant.engines.processes.compiled.transport import now_ns
from netquant.events.event_queue import EVENT_QUEUE, RUNNING
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, HANDLER, call, copy, layout, pointer, record_at
from netquant.sim.mailboxes import INBOX, OUTBOX

_EXPONENT_MASK = 0x7FF0  # In a double's first two bytes, these bits are all set for infinity and NaN.

# Where a route enters and leaves a simulation. `near` runs the event queue that packets enter. If the simulation's
# link is split, `far` runs the queue behind the split; otherwise it is the same.
SIMULATION = layout(admit=HANDLER, near=HANDLER, far=HANDLER, outbox=ADDRESS)
ROUTE = layout(
    simulation=SIMULATION,
    run_in="i8",  # that its incoming ticks name
    run_out="i8",
    payload_size="i8",  # of an incoming packet
    socket=ADDRESS,  # libzmq's, for the outgoing ticks
    steps="i8",
    period_ns="i8",
    steps_ahead="i8",  # that this node may run
    lookahead="i8",  # the steps that the whole ring may run ahead
    is_plant="?",
    is_encoder="?",
    real_clock="?",
    shared_clock="?",  # the clock between a medium and a controller that it asks
    brings_answers="?",  # it leads from such a controller into the medium
    brings_samples="?",  # it leads from an encoder into the medium
    closed="?",  # its loop has ended, so its ticks go no further
    owes_tick="?",  # under the real clock, a tick has come and none has left since
    asked_step="i8",  # that the next answer must be for, or -1 if none is awaited
    asked_ns="i8",
    next_step_in="i8",
    next_step_out="i8",
    passed="i8",  # the steps that it has finished with
)


@kernel
def route_at(transport: Record, number: int) -> Record:
    """Return one of the process's routes."""
    return record_at(pointer(transport.routes, np.int64)[number], ROUTE)


@kernel
def run_queue(runner: Record, end_ns: int) -> int:
    """Run a simulation's `near` or `far` queue up to `end_ns`. Return the time of its next event, or -1."""
    return call(runner, record_at(runner.state, EVENT_QUEUE), end_ns)


@kernel
def has_stopped(simulation: Record) -> bool:
    """Return whether the simulation has finished or failed."""
    near, far = record_at(simulation.near.state, EVENT_QUEUE), record_at(simulation.far.state, EVENT_QUEUE)
    return bool(near.status != RUNNING or far.status != RUNNING or pointer(near.stop_flag, np.int64)[0] != 0)


@kernel
def _check_frames(route: Record, message: Record, tick: Record) -> int:
    """Check the number and the size of a tick's data frames. Only a ring that runs ahead joins ticks in a message."""
    if route.lookahead == 0 and 1 + tick.packets != message.frames:
        return outcomes.UNLISTED_FRAMES
    for packet in range(tick.packets):
        tick.found, tick.expected = pointer(message.sizes, np.int64)[message.frame + 1 + packet], route.payload_size
        if tick.found != tick.expected:
            return outcomes.WRONG_SIZE
    return outcomes.ACCEPTED


@kernel
def _check_turn(route: Record, tick: Record) -> int:
    """Check a tick's step and times.

    Under the virtual clock each step comes once, with times that rise within it. Under the real clock a step may come
    again, with the packets that have fallen due since. Under the shared clock it may also not come at all.
    """
    tick.found, tick.expected = tick.step, route.next_step_in
    virtual = not (route.real_clock or route.shared_clock)
    first = route.next_step_in if virtual else route.next_step_in - 1
    last = route.steps if route.shared_clock else route.next_step_in
    if not (first <= tick.step <= last and tick.step < route.steps):
        return outcomes.OUT_OF_TURN
    if route.brings_answers and tick.step != route.asked_step:
        return outcomes.NOT_AS_ASKED
    earliest_ns = tick.step * route.period_ns
    for packet in range(tick.packets):
        time_ns = pair_at(tick, packet).time_ns
        if virtual and not earliest_ns <= time_ns < (tick.step + 1) * route.period_ns:
            return outcomes.BAD_TIME
        if route.brings_answers and time_ns != route.asked_ns:
            return outcomes.NOT_AS_ASKED
        earliest_ns = time_ns
    if route.is_plant and tick.step >= route.passed + route.lookahead - route.steps_ahead:
        return outcomes.UNSAMPLED
    return outcomes.ACCEPTED


@kernel
def _check_reading(route: Record, message: Record, tick: Record) -> int:
    """Check that a tick for the encoder brings the next sample, as finite big-endian doubles."""
    if tick.packets != 1 or not tick.step == pair_at(tick, 0).sample == route.next_step_in:
        return outcomes.NOT_ONE_READING
    payload = pointer(message.memory + message.offset, np.uint8)
    for start in range(0, route.payload_size, 8):
        if (np.int64(payload[start]) << 8 | np.int64(payload[start + 1])) & _EXPONENT_MASK == _EXPONENT_MASK:
            return outcomes.NOT_FINITE
    return outcomes.ACCEPTED


@kernel
def accept_tick(transport: Record) -> int:
    """Read and check the incoming message's next tick, and return an outcome. `transport.route` is then its route."""
    message, tick = transport.incoming, transport.tick
    outcome = read_tick(message, tick)
    if outcome != outcomes.ACCEPTED:
        return outcome
    for number in range(transport.route_count):
        transport.route = pointer(transport.routes, np.int64)[number]
        if record_at(transport.route, ROUTE).run_in == tick.run:
            break
    else:
        return outcomes.OTHER_RUN
    route = record_at(transport.route, ROUTE)
    outcome = _check_frames(route, message, tick)
    if outcome == outcomes.ACCEPTED:
        outcome = _check_turn(route, tick)
    if outcome == outcomes.ACCEPTED and route.is_encoder:
        outcome = _check_reading(route, message, tick)
    if outcome != outcomes.ACCEPTED:
        return outcome
    route.next_step_in, route.asked_step = tick.step + 1, -1
    transport.accepted += 1
    has_room = transport.transit_count < transport.transit_capacity
    if has_room and tick.step % transport.transit_stride == 0 and not np.isnan(tick.stamp):
        pointer(transport.transits, np.float64)[transport.transit_count] = now_ns(transport) * 1e-9 - tick.stamp
        transport.transit_count += 1
    return outcomes.ACCEPTED


@kernel
def admit_packet(transport: Record, simulation: Record, packet: int, sent_ns: int, arrival_ns: int) -> None:
    """Hand one packet of the accepted tick to a simulation."""
    inbox, size = record_at(simulation.admit.state, INBOX), record_at(transport.route, ROUTE).payload_size
    inbox.step, inbox.sent = pair_at(transport.tick, packet).sample, sent_ns
    copy(pointer(transport.incoming.memory + transport.incoming.offset + packet * size, np.uint8), size, inbox.payload)
    call(simulation.admit, record_at(simulation.near.state, EVENT_QUEUE), arrival_ns)


@kernel
def pass_on(transport: Record, route: Record, simulation: Record, step: int) -> None:
    """Empty a simulation's outbox into a tick of the outgoing message."""
    outbox = record_at(simulation.outbox, OUTBOX)
    write_tick(transport.outgoing, route.run_out, step, now_ns(transport) * 1e-9, outbox)
    outbox.count, route.next_step_out, transport.destination = 0, step + 1, route.socket


@kernel
def take_sample(transport: Record, plant: Record) -> None:
    """Run the plant up to its next sample and pass that on, unless the run ends there."""
    run_queue(plant.simulation.far, plant.next_step_out * plant.period_ns)
    if not has_stopped(plant.simulation):
        pass_on(transport, plant, plant.simulation, plant.next_step_out)
        plant.passed = plant.next_step_out
