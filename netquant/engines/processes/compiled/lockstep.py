"""The virtual clock: the plant leads, and each process takes its turn when the tick comes round the ring.

A node whose link delays every packet by some whole steps may run that far ahead, since nothing that it has not yet
heard of can act before then. The medium's process chooses its turns in Python, with `send_tick` and `receive_tick`.
"""

import numpy as np

from netquant.core.size_limits import MAX_STEPS_AHEAD
from netquant.core.types import Record
from netquant.engines.processes.compiled import routes
from netquant.engines.processes.compiled.outcomes import ACCEPTED, CHECK_IN, DONE
from netquant.engines.processes.compiled.tick_format import finish_tick, pair_at
from netquant.engines.processes.compiled.transport import TRANSPORT, flush, now_ns, receive
from netquant.events.event_queue import EVENT_QUEUE, FINISHED
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, STATELESS, layout, pointer, record_at
from netquant.sim.mailboxes import OUTBOX

HISTORY_STEPS = 2 * MAX_STEPS_AHEAD + 2  # This covers all that a controller can be ahead of the plant, over two links.

LOCKSTEP = layout(
    # An encoder runs ahead with a twin of its simulation, so that its own records stop where the plant does.
    twin=routes.SIMULATION,
    timer_period_ns="i8",  # of a controller with a period of its own
    timer_ns="i8",  # the multiple of that period that a medium will ask for next
    ignored=ADDRESS,  # a controller's count of ignored packets
    ignored_history=("i8", (HISTORY_STEPS,)),  # that count after each of the last steps
)


@kernel
def _admit_as_stated(transport: Record, simulation: Record) -> None:
    """Hand the accepted tick's packets to a simulation, at the times that the tick states."""
    for packet in range(transport.tick.packets):
        time_ns = pair_at(transport.tick, packet).time_ns
        routes.admit_packet(transport, simulation, packet, time_ns, time_ns)


@kernel
def _lead(transport: Record, plant: Record) -> bool:
    """Sample as far as the answers so far allow. Return False once the run is over and all its answers have come."""
    simulation = plant.simulation
    while True:
        if plant.steps_ahead:
            routes.run_queue(simulation.near, min(plant.next_step_in, plant.next_step_out) * plant.period_ns)
        if routes.has_stopped(simulation):
            finished = record_at(simulation.far.state, EVENT_QUEUE).status == FINISHED
            return bool(finished and plant.next_step_in < plant.next_step_out)
        if plant.next_step_out > plant.next_step_in + plant.steps_ahead:
            return True
        routes.take_sample(transport, plant)


@kernel
def _follow(lockstep: Record, transport: Record, route: Record) -> None:
    """Run an encoder or a controller through the accepted tick's step, and pass on what it sends."""
    tick, twin = transport.tick, lockstep.twin
    end_ns = (tick.step + 1) * route.period_ns
    if route.shared_clock:  # The medium asks for the next multiple of the timer, or else for the packets that it gives.
        asked_ns = lockstep.timer_ns
        if tick.packets and not lockstep.timer_period_ns:
            asked_ns = pair_at(tick, tick.packets - 1).time_ns
        end_ns = min(asked_ns + 1, route.steps * route.period_ns)
        lockstep.timer_ns += lockstep.timer_period_ns
    routes.run_queue(route.simulation.near, end_ns)
    if routes.has_stopped(route.simulation):
        return
    if lockstep.ignored:
        lockstep.ignored_history[tick.step % HISTORY_STEPS] = pointer(lockstep.ignored, np.int64)[0]
    if route.steps_ahead:
        record_at(route.simulation.outbox, OUTBOX).count = 0  # The twin has sent these already.
        _admit_as_stated(transport, twin)
        routes.run_queue(twin.near, end_ns)
        for step in range(route.next_step_out, min(tick.step + 1 + route.steps_ahead, route.steps)):
            routes.run_queue(twin.far, (step + 1) * route.period_ns)
            routes.pass_on(transport, route, twin, step)
    else:
        routes.pass_on(transport, route, route.simulation, tick.step)
    route.passed = tick.step + 1


@method(LOCKSTEP, TRANSPORT)
def take_turns(lockstep: Record, transport: Record, check_in_ns: int) -> int:
    """Run a node until it is done, rejects a tick, or the wall clock passes `check_in_ns`. Return that outcome."""
    route = routes.route_at(transport, 0)
    while True:
        running = _lead(transport, route) if route.is_plant else not routes.has_stopped(route.simulation)
        if not flush(transport):
            return CHECK_IN
        if not running:
            return DONE
        if now_ns(transport) > check_in_ns or not receive(transport, True):
            return CHECK_IN
        while transport.incoming.frame < transport.incoming.frames:
            outcome = routes.accept_tick(transport)
            if outcome != ACCEPTED:
                return outcome
            _admit_as_stated(transport, route.simulation)
            if not route.is_plant:
                _follow(lockstep, transport, route)
            finish_tick(transport.incoming, transport.tick, route.payload_size)


@method(routes.ROUTE, TRANSPORT)
def send_tick(route: Record, transport: Record, step: int) -> int:
    """Send what has reached the route's end as a tick of this step. Call it again until it returns DONE."""
    if transport.outgoing.frames == 0:
        routes.pass_on(transport, route, route.simulation, step)
    return DONE if flush(transport) else CHECK_IN


@method(STATELESS, TRANSPORT)
def receive_tick(_state: Record, transport: Record, _argument: int) -> int:
    """Wait a short while for a tick on any route, and admit its packets. Return CHECK_IN, or a rejection."""
    if receive(transport, True):
        outcome = routes.accept_tick(transport)
        if outcome != ACCEPTED:
            return outcome
        route = record_at(transport.route, routes.ROUTE)
        if not route.closed:
            _admit_as_stated(transport, route.simulation)
    return CHECK_IN
