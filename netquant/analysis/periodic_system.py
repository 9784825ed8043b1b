"""A linear loop as a periodic system: its events repeat after a cycle, and each is a linear map on one state."""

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


class Event(NamedTuple):
    """One event of the loop. `number` counts the periods from the start of the cycle, and a tick needs none."""

    time_ns: int
    kind: EventKind
    number: int = 0


class PeriodicSystem:
    """The maps of a linear loop over one cycle of its samples, its round robin and its controller's timer.

    The state is the plant's x, the controller's z, the input u, the y that the controller holds, and the samples that
    are under way, the newest first.
    """

    def __init__(self, loop: LinearLoop) -> None:
        self.loop = loop
        (n, m), p = loop.plant.B.shape, len(loop.C)
        self._packet_size = 1 if loop.round_robin else p
        self._turns = p // self._packet_size
        self._delay_periods, self.arrival_offset_ns = divmod(loop.delay_ns, loop.period_ns)
        edges = np.cumsum([0, n, len(loop.law.A), m, p, self._packet_size * (self._delay_periods + 1)])
        self._x, self._z, self.u, self._y, self._queue = map(slice, edges[:-1], edges[1:])
        self.order = int(edges[-1])
        self.moment_order = self.order * (self.order + 1) // 2
        self.cycle_ns = math.lcm(self._turns * loop.period_ns, loop.tick_ns or 1)
        self.samples = self.cycle_ns // loop.period_ns

    def flow(self, span_ns: int) -> Array:
        """Return the map of a time without events, in which the plant moves under its held input."""
        M, n = np.eye(self.order), self._x.stop
        if span_ns:
            M[self._x, self._x], M[self._x, self.u] = np.hsplit(self.loop.plant.transition(span_ns)[:n], [n])
        return M

    def outcomes(self, event: Event) -> Outcomes:
        """Return the maps that an event can be. In the first, nothing is lost. Some may have no probability."""
        if event.kind == EventKind.SAMPLE:
            return [(1.0, self._sample(event.number))]
        if event.kind == EventKind.TICK:
            return self._control()
        loss, arrival = self.loop.uplink_loss, np.eye(self.order)
        arrival[self._y][self._entries(event.number - self._delay_periods)] = np.eye(self.order)[-self._packet_size :]
        if self.loop.tick_ns:
            received = [(1 - loss, arrival)]
        else:
            received = [((1 - loss) * probability, M @ arrival) for probability, M in self._control()]
        return [*received, (loss, np.eye(self.order))]

    def packet_events(self, periods: int) -> list[Event]:
        """Return the samples and the arrivals of so many periods, in order."""
        return [
            Event(k * self.loop.period_ns + offset_ns, kind, k)
            for k in range(periods)
            for kind, offset_ns in ((EventKind.SAMPLE, 0), (EventKind.ARRIVAL, self.arrival_offset_ns))
        ]

    def steps(self) -> Iterator[tuple[Outcomes, int]]:
        """Yield each event of a cycle with the flow that follows it, and how many times in a row the two happen."""
        events, tick_ns = [*self.packet_events(self.samples), Event(self.cycle_ns, EventKind.SAMPLE)], self.loop.tick_ns
        if tick_ns:  # A fast timer ticks very often, so only the first and the last tick of each run are listed.
            after = {event.time_ns + (self.loop.first_tick_ns - event.time_ns) % tick_ns for event in events}
            ticks = after | {time_ns - tick_ns for time_ns in after}
            events += [Event(time_ns, EventKind.TICK) for time_ns in ticks if 0 <= time_ns < self.cycle_ns]
        for event, following in itertools.pairwise(sorted(events)):
            span_ns = following.time_ns - event.time_ns
            repeats = span_ns // tick_ns if event.kind == following.kind == EventKind.TICK else 1
            outcomes = [(probability, M) for probability, M in self.outcomes(event) if probability]
            if span_ns:
                flow = self.flow(span_ns // repeats)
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
        M[front : front + size] = self.loop.C[self._entries(number)] @ np.eye(self._x.stop, self.order)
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
