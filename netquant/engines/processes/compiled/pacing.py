"""When a node's world moves on. The plant leads, and the others follow its ticks round the ring.

Under the virtual clock they take turns. A node whose link delays every packet by some whole steps may run that far
ahead, since nothing that it has not yet heard of can act before then. Under the real clock nobody waits: each handles
its events when the wall clock reaches them.
"""

from typing import cast

import numpy as np

from netquant.core.size_limits import MAX_STEPS_AHEAD
from netquant.core.types import Record
from netquant.engines.processes.compiled.ticks import (
    NO,
    PORT,
    YES,
    finish_tick,
    flush,
    now_ns,
    read_tick,
    receive,
    wait_until,
    write_tick,
)
from netquant.events.event_queue import EVENT_QUEUE, FINISHED, RUNNING
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, call, copy, layout, pointer, record_at
from netquant.sim.mailboxes import INBOX, OUTBOX

# Why a method returns: for a breath, because the world has stopped, or to have a message turned away.
BREATH, STOPPED, MALFORMED, OUT_OF_TURN, BAD_TIME, UNSAMPLED, NOT_ONE_READING, NOT_FINITE = range(8)
HISTORY = 2 * MAX_STEPS_AHEAD + 2
_AS_STATED = cast(int, np.int64(-1))  # in place of a present
_FOREVER_NS = 2**62
_LATE_BREATH_NS = 50_000_000
_EXPONENT = 0x7FF0

# A world's `near` agenda has the events of its inbox. If its link is split, those behind the split are on `far`.
WORLD = layout(admit=HANDLER, near=HANDLER, far=HANDLER, outbox=ADDRESS)
NODE = layout(
    simulation=WORLD,
    scout=WORLD,  # an encoder that runs ahead does so with a twin, and keeps its records in step
    leads="?",
    reads="?",  # it is the encoder
    shared="?",  # it is a controller on a shared medium
    steps="i8",
    period_ns="i8",
    timer_ns="i8",
    ahead="i8",  # steps, that this node may run
    lookahead="i8",  # that the whole ring may
    expected="i8",  # the next step to come in
    passed="i8",
    written="i8",  # the next step to go out
    due_ns="i8",
    answered="?",
    missed="i8",
    ignored=ADDRESS,  # a controller's count, and what it was after each of the last steps
    history=("i8", (HISTORY,)),
    transits=ADDRESS,
    transit_count="i8",
    transit_stride="i8",
    transit_room="i8",
)


@kernel
def _run(event_queue: Record, end_ns: int) -> int:
    """`event_queue` is the handler that runs one."""
    return call(event_queue, record_at(event_queue.state, EVENT_QUEUE), end_ns)


@kernel
def _has_stopped(simulation: Record) -> bool:
    near, far = record_at(simulation.near.state, EVENT_QUEUE), record_at(simulation.far.state, EVENT_QUEUE)
    return bool(near.status != RUNNING or far.status != RUNNING or pointer(near.stop_flag, np.int64)[0] != 0)


@kernel
def _objection(node: Record, port: Record, real: bool) -> int:
    """Reads the next tick. Under the real clock a step may come again, with packets that have fallen due since."""
    if not read_tick(port, node.lookahead == 0):
        return MALFORMED
    pairs, payload = pointer(port.pairs, np.int64), pointer(port.incoming.memory + port.incoming.at, np.uint8)
    step, last = port.step, node.steps if node.shared else node.expected
    if not (node.expected - (real or node.shared) <= step <= last and step < node.steps):
        return OUT_OF_TURN
    for k in range(0 if real or node.shared else port.count):
        if not (pairs[2 * k - 1] if k else step * node.period_ns) <= pairs[2 * k + 1] < (step + 1) * node.period_ns:
            return BAD_TIME
    if node.leads and step >= node.passed + node.lookahead - node.ahead:
        return UNSAMPLED
    if node.reads and (port.count != 1 or not step == pairs[0] == node.expected):
        return NOT_ONE_READING
    for at in range(0, port.payload_size * node.reads, 8):
        if (np.int64(payload[at]) << 8 | np.int64(payload[at + 1])) & _EXPONENT == _EXPONENT:
            return NOT_FINITE
    node.expected = step + 1
    if step % node.transit_stride == 0 and node.transit_count < node.transit_room and not np.isnan(port.stamp):
        pointer(node.transits, np.float64)[node.transit_count] = now_ns(port) * 1e-9 - port.stamp
        node.transit_count += 1
    return 0


@kernel
def _admit(simulation: Record, port: Record, present_ns: int) -> None:
    """Given a present, the packets come then, and were sent when the tick was."""
    inbox, pairs = record_at(simulation.admit.state, INBOX), pointer(port.pairs, np.int64)
    for k in range(port.count):
        inbox.step, inbox.sent, time_ns = pairs[2 * k], pairs[2 * k + 1], pairs[2 * k + 1]
        if present_ns >= 0:
            sent_ns = time_ns if np.isnan(port.stamp) else round(port.stamp * 1e9)
            inbox.sent, time_ns = max(0, min(sent_ns, present_ns)), present_ns
        payload = pointer(port.incoming.memory + port.incoming.at + k * port.payload_size, np.uint8)
        copy(payload, port.payload_size, inbox.payload)
        call(simulation.admit, record_at(simulation.near.state, EVENT_QUEUE), time_ns)


@kernel
def _pass_on(node: Record, simulation: Record, port: Record, step: int) -> None:
    outbox = record_at(simulation.outbox, OUTBOX)
    write_tick(port, step, outbox.rows, outbox.count, outbox.stride, outbox.size)
    outbox.count, node.written = 0, step + 1


@kernel
def _sample(node: Record, port: Record) -> bool:
    """The leader takes its next sample. False if the run ends there instead."""
    _run(node.simulation.far, node.written * node.period_ns)
    if _has_stopped(node.simulation):
        return False
    _pass_on(node, node.simulation, port, node.written)
    node.passed = node.written
    return True


@kernel
def _lead(node: Record, port: Record) -> bool:
    """As far as the answers so far allow. False once the run is over, and all that was sent in it has been heard."""
    simulation = node.simulation
    while True:
        if node.ahead:
            _run(simulation.near, min(node.expected, node.written) * node.period_ns)
        if _has_stopped(simulation):
            return bool(
                record_at(simulation.far.state, EVENT_QUEUE).status == FINISHED and node.expected < node.written
            )
        if node.written > node.expected + node.ahead:
            return True
        _sample(node, port)


@kernel
def _follow(node: Record, port: Record) -> None:
    step, simulation, end_ns = port.step, node.simulation, (port.step + 1) * node.period_ns
    if node.shared:  # it is asked for the next multiple of its period, or else for the packets that it is given
        last_ns = pointer(port.pairs, np.int64)[2 * port.count - 1] if port.count and not node.timer_ns else node.due_ns
        end_ns, node.due_ns = min(last_ns + 1, node.steps * node.period_ns), node.due_ns + node.timer_ns
    _run(simulation.near, end_ns)
    if _has_stopped(simulation):
        return
    if node.ignored:
        node.history[step % HISTORY] = pointer(node.ignored, np.int64)[0]
    if node.ahead:
        record_at(simulation.outbox, OUTBOX).count = 0
        _admit(node.scout, port, _AS_STATED)
        _run(node.scout.near, end_ns)
    for own in range(node.written if node.ahead else step, min(step + 1 + node.ahead, node.steps)):
        if node.ahead:
            _run(node.scout.far, (own + 1) * node.period_ns)
        _pass_on(node, node.scout if node.ahead else simulation, port, own)
    node.passed = step + 1


@method(NODE, PORT)
def take_turns(node: Record, port: Record, breath_ns: int) -> int:
    while True:
        going = _lead(node, port) if node.leads else not _has_stopped(node.simulation)
        if not flush(port):
            return BREATH
        if not going:
            return STOPPED
        if now_ns(port) > breath_ns or not receive(port, NO):
            return BREATH
        while port.incoming.frame < port.incoming.frames:
            objection = _objection(node, port, NO)
            if objection:
                return objection
            _admit(node.simulation, port, _AS_STATED)
            if not node.leads:
                _follow(node, port)
            finish_tick(port)


@kernel
def _follow_in_time(node: Record, port: Record, present_ns: int, ticked: bool) -> None:
    """Pass each step on at once, and each packet when it falls due."""
    simulation, end_ns = node.simulation, node.steps * node.period_ns
    record_at(simulation.near.state, EVENT_QUEUE).not_before = present_ns
    due_ns = _run(simulation.near, min(present_ns + 1, end_ns))
    node.due_ns = due_ns if 0 <= due_ns < end_ns else _FOREVER_NS
    if (ticked or record_at(simulation.outbox, OUTBOX).count) and not _has_stopped(simulation):
        _pass_on(node, simulation, port, node.expected - 1)
        node.passed = node.expected


@method(NODE, PORT)
def keep_pace(node: Record, port: Record, breath_ns: int) -> int:
    """Inputs act from the time at which they are really read. A step is on time if its own tick returns in it."""
    while flush(port) and not _has_stopped(node.simulation):
        # The leader breathes when it has time to.
        if now_ns(port) > breath_ns + _LATE_BREATH_NS * (node.leads and not node.answered):
            return BREATH
        idle = not node.leads and (node.expected == 0 or node.due_ns == _FOREVER_NS)
        ticked = receive(port, not idle)
        present_ns = now_ns(port)
        if ticked:
            objection = _objection(node, port, YES)
            if objection:
                return objection
            present_ns = max(present_ns, port.step * node.period_ns)
            _admit(
                node.simulation, port, present_ns if node.leads else min(present_ns, node.steps * node.period_ns - 1)
            )
            finish_tick(port)
            node.answered |= port.step + 1 == node.written and present_ns < node.due_ns
        if not node.leads and (ticked or (not idle and present_ns >= node.due_ns)):
            _follow_in_time(node, port, present_ns, ticked)
        elif not (ticked or idle) and present_ns < node.due_ns:
            wait_until(port, node.due_ns)
        elif node.leads and not ticked:
            node.missed += node.written > 0 and not node.answered
            node.answered, node.due_ns = False, node.due_ns + node.period_ns
            _sample(node, port)
    return STOPPED if _has_stopped(node.simulation) else BREATH
