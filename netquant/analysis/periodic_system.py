"""A linear loop as a periodic system: its events repeat after a cycle, and each is a linear map on one state.

The dead time that all inputs have in common is the same as a longer downlink, and so joins the links' delay. An input
with a longer dead time waits out the rest in a delay line.
"""

import itertools
import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from netquant.analysis.linear_loop import LinearLoop
from netquant.core.types import Array

Outcomes = list[tuple[float, Array]]  # These are the maps that an event can be, each after its probability.


class EventKind(IntEnum):
    """The kinds of event, in the order in which they happen at one instant."""

    SAMPLE = 0
    ARRIVAL = 1
    TICK = 2
    TIMEOUT = 3
    STORE = 4  # A delay line takes the actuator's output.
    RELEASE = 5  # The oldest value in a delay line starts to act on the plant.


class Event(NamedTuple):
    """One event of the loop. `number` counts a packet's periods from the start of the cycle, or names a delay line."""

    time_ns: int
    kind: EventKind
    number: int = 0


class _DelayLine(NamedTuple):
    """The past values of one input, the newest first. One is stored in each interval between inputs."""

    input: int
    store_ns: int  # This is one of the times at which it stores,
    release_ns: int  # and that value starts to act at this time.
    entries: slice  # These are its places in the state.


class PeriodicSystem:
    """The maps of a linear loop over one cycle of its samples, its round robin and its controller's timer.

    The state is the plant's x, the controller's z, the actuator's output u, each delayed input with its delay lines,
    the y that the controller holds, and the samples that are under way, the newest first.
    """

    def __init__(self, loop: LinearLoop) -> None:
        self.loop = loop
        (n, m), p = loop.plant.B.shape, len(loop.C)
        dead_times_ns = loop.plant.dead_times_ns or (0,) * m
        common_ns = min(dead_times_ns)
        self._packet_size = 1 if loop.round_robin else p
        self._turns = p // self._packet_size
        self._delay_periods, self._arrival_offset_ns = divmod(loop.delay_ns + common_ns, loop.period_ns)
        self._first_tick_ns = (loop.first_tick_ns + common_ns) % (loop.tick_ns or 1)

        self.order = 0
        self._x, self._z, self.u = self._add_states(n), self._add_states(len(loop.law.A)), self._add_states(m)
        self._acting = list(range(self.u.start, self.u.stop))  # These are the places of the inputs that the plant has.
        self._lines: list[_DelayLine] = []
        for j, dead_time_ns in enumerate(dead_times_ns):
            if dead_time_ns > common_ns:
                self._delay_input(j, dead_time_ns - common_ns)
        self._y, self._queue = self._add_states(p), self._add_states(self._packet_size * (self._delay_periods + 1))
        self.moment_order = self.order * (self.order + 1) // 2

        self.cycle_ns = math.lcm(self._turns * loop.period_ns, loop.tick_ns or 1)
        self.samples = self.cycle_ns // loop.period_ns
        self.inputs = self.cycle_ns // loop.input_interval_ns
        self.transfers = self.samples + self.inputs * len(self._lines)  # Each takes two events of a cycle.

    def _add_states(self, count: int) -> slice:
        self.order += count
        return slice(self.order - count, self.order)

    def _delay_input(self, j: int, delay_ns: int) -> None:
        """Give input j a delay line for each instant of an interval at which the actuator's output can change."""
        loop, first_ns = self.loop, self.input_event(0).time_ns
        offsets_ns = {0}
        if loop.timeout_ns is not None and loop.can_time_out:
            offsets_ns.add(loop.timeout_ns % loop.input_interval_ns)
        self._acting[j] = self._add_states(1).start
        for offset_ns in sorted(offsets_ns):
            entries = self._add_states(delay_ns // loop.input_interval_ns + 1)
            self._lines.append(_DelayLine(j, first_ns + offset_ns, first_ns + offset_ns + delay_ns, entries))

    def input_event(self, number: int) -> Event:
        """Return the event at which this input of the cycle is due at the actuator."""
        if self.loop.tick_ns:
            return Event(self._first_tick_ns + number * self.loop.tick_ns, EventKind.TICK)
        return Event(self._arrival_offset_ns + number * self.loop.period_ns, EventKind.ARRIVAL, number)

    def flow(self, start_ns: int, end_ns: int) -> Array:
        """Return the map of a time without events, in which the plant moves under its held input.

        A discrete-time plant takes a new input at its next step, so it moves on to that step under the old one.
        """
        M, n, step_ns = np.eye(self.order), self._x.stop, self.loop.plant.step_ns or 1
        if span_ns := (end_ns + -end_ns % step_ns) - (start_ns + -start_ns % step_ns):
            M[self._x, self._x], M[self._x, self._acting] = np.hsplit(self.loop.plant.transition(span_ns)[:n], [n])
        return M

    def outcomes(self, event: Event) -> Outcomes:
        """Return the maps that an event can be. In the first, nothing is lost. Some may have no probability."""
        if event.kind == EventKind.SAMPLE:
            return [(1.0, self._sample(event.number))]
        if event.kind == EventKind.TICK:
            return self._control()
        if event.kind != EventKind.ARRIVAL:
            return [(1.0, self._move_input(event))]
        loss, arrival = self.loop.uplink_loss, np.eye(self.order)
        arrival[self._y][self._entries(event.number - self._delay_periods)] = np.eye(self.order)[-self._packet_size :]
        if self.loop.tick_ns:
            received = [(1 - loss, arrival)]
        else:
            received = [((1 - loss) * probability, M @ arrival) for probability, M in self._control()]
        return [*received, (loss, np.eye(self.order))]

    def events(self, cycles: int) -> list[Event]:
        """Return the events of so many cycles, apart from the ticks and the timeouts."""
        interval_ns = self.loop.input_interval_ns
        of_packets = [
            Event(k * self.loop.period_ns + offset_ns, kind, k)
            for k in range(cycles * self.samples)
            for kind, offset_ns in ((EventKind.SAMPLE, 0), (EventKind.ARRIVAL, self._arrival_offset_ns))
        ]
        of_delay_lines = [
            Event(k * interval_ns + time_ns % interval_ns, kind, number)
            for number, line in enumerate(self._lines)
            for kind, time_ns in ((EventKind.STORE, line.store_ns), (EventKind.RELEASE, line.release_ns))
            for k in range(cycles * self.inputs)
        ]
        return of_packets + of_delay_lines

    def steps(self) -> Iterator[tuple[Outcomes, int]]:
        """Yield each event of a cycle with the flow that follows it, and how many times in a row the two happen."""
        events, tick_ns = [*self.events(1), Event(self.cycle_ns, EventKind.SAMPLE)], self.loop.tick_ns
        if tick_ns:  # A fast timer ticks very often, so only the first and the last tick of each run are listed.
            after = {event.time_ns + (self._first_tick_ns - event.time_ns) % tick_ns for event in events}
            ticks = after | {time_ns - tick_ns for time_ns in after}
            events += [Event(time_ns, EventKind.TICK) for time_ns in ticks if 0 <= time_ns < self.cycle_ns]
        for event, following in itertools.pairwise(sorted(events)):
            span_ns = following.time_ns - event.time_ns
            repeats = span_ns // tick_ns if event.kind == following.kind == EventKind.TICK else 1
            outcomes = [(probability, M) for probability, M in self.outcomes(event) if probability]
            if span_ns:
                flow = self.flow(event.time_ns, event.time_ns + span_ns // repeats)
                outcomes = [(probability, flow @ M) for probability, M in outcomes]
            yield outcomes, repeats

    def _entries(self, sample: int) -> slice:
        """Return the entries of y that this sample's packet holds."""
        first = sample % self._turns
        return slice(first, first + self._packet_size)

    def _sample(self, number: int) -> Array:
        """Return the map that moves the queue on by one packet, and puts the new sample at its front."""
        M, front, size = np.eye(self.order), self._queue.start, self._packet_size
        M[self._queue] = np.eye(self.order)[front - size : -size]
        reading, entries = M[front : front + size], self._entries(number)
        reading[:] = 0.0
        reading[:, self._x], reading[:, self._acting] = self.loop.C[entries], self.loop.D[entries]
        return M

    def _move_input(self, event: Event) -> Array:
        """Return the map of a timeout, or of a value that enters or leaves a delay line."""
        M, identity = np.eye(self.order), np.eye(self.order)
        if event.kind == EventKind.TIMEOUT:
            M[self.u] = 0.0
            return M
        line = self._lines[event.number]
        if event.kind == EventKind.STORE:
            M[line.entries] = np.vstack([identity[self.u][line.input], identity[line.entries][:-1]])
        else:
            M[self._acting[line.input]] = identity[line.entries][-1]
        return M

    def _control(self) -> Outcomes:
        """Return the maps of one step of the controller: with its input delivered, and with it lost."""
        lost, law = np.eye(self.order), self.loop.law
        lost[self._z, self._z], lost[self._z, self._y] = law.A, law.B
        delivered = lost.copy()
        delivered[self.u, self.u], delivered[self.u, self._z], delivered[self.u, self._y] = 0.0, law.C, law.D
        return [(1 - self.loop.downlink_loss, delivered), (self.loop.downlink_loss, lost)]


def second_moment_map(outcomes: Outcomes) -> Array:
    """Return the matrix of X -> sum of p M X M' over the outcomes (p, M), on the upper triangle of a symmetric X."""
    i, j = np.triu_indices(len(outcomes[0][1]))
    # An entry off the diagonal stands for its mirror image too.
    return np.asarray(sum(p * (M[i][:, i] * M[j][:, j] + M[i][:, j] * M[j][:, i] * (i != j)) for p, M in outcomes))
