"""When a station's world moves on. The plant's station leads; the others follow its ticks round the ring."""

from collections.abc import Callable, Mapping

from netquant.core.types import NS, Json
from netquant.engines.processes.lifeline import Lifeline
from netquant.engines.processes.ring import Ring
from netquant.engines.processes.station import Station

_FOREVER_NS = 2**62


class VirtualClock:
    """The stations take turns, a step at a time."""

    def __init__(self, station: Station, ring: Ring) -> None:
        self._station, self._ring = station, ring
        self._started_ns = 0
        self._ended_ns: int | None = None

    def run(self, pulse: Callable[[], None]) -> None:
        self._pulse = pulse
        try:
            self._lead() if self._station.leads else self._follow()
        finally:
            self._ended_ns = self._ring.now_ns()

    def _lead(self) -> None:
        station, step, self._started_ns = self._station, 0, self._ring.now_ns()
        while station.world.advance(step * self._ring.period_ns):
            station.pass_on(step)
            self._pulse()
            self._await_answer(step)
            step += 1

    def _await_answer(self, step: int) -> None:
        self._station.admit(self._ring.receive())

    def _follow(self) -> None:
        station, ring = self._station, self._ring
        while True:
            tick = ring.receive()
            station.admit(tick)
            station.world.advance((tick.step + 1) * ring.period_ns)
            station.pass_on(tick.step)
            self._pulse()

    def timing(self) -> Json:
        return {"loop_seconds": ((self._ended_ns or self._ring.now_ns()) - self._started_ns) / NS}


class SharedClock(VirtualClock):
    """A controller on a shared medium is asked whenever the medium needs its answer to go on."""

    def _follow(self) -> None:
        station, ring, timer_ns = self._station, self._ring, 0
        while True:
            tick = ring.receive()
            station.admit(tick)
            now_ns = timer_ns if station.timer_ns or not tick.packets else tick.packets[-1][1]
            station.world.advance(min(now_ns + 1, ring.steps * ring.period_ns))
            timer_ns += station.timer_ns
            station.pass_on(tick.step)
            self._pulse()


class RealClock(VirtualClock):
    """No station waits for another: each handles its events when the wall clock reaches them."""

    _missed = 0

    def _lead(self) -> None:
        self._ring.receive_until(0)
        super()._lead()

    def _await_answer(self, step: int) -> None:
        """Inputs act from the time at which they are really read. The step is on time if its own tick returns."""
        ring, answered = self._ring, False
        end_ns = (step + 1) * ring.period_ns
        while (tick := ring.receive_until(end_ns)) is not None:
            now_ns = ring.now_ns()
            self._station.admit_at(tick, now_ns)
            answered = answered or (tick.step == step and now_ns < end_ns)
        self._missed += not answered

    def _follow(self) -> None:
        """Pass each step on at once, and each packet when it falls due."""
        station, world, ring = self._station, self._station.world, self._ring
        tick, step, end_ns = ring.receive_until(_FOREVER_NS), 0, ring.steps * ring.period_ns
        while True:
            now_ns = ring.now_ns()
            if tick is not None:
                step, now_ns = tick.step, max(now_ns, tick.step * ring.period_ns)
                station.admit_at(tick, min(now_ns, end_ns - 1))
            world.set_present(now_ns)
            world.advance(min(now_ns + 1, end_ns))
            station.pass_on(step, even_if_empty=tick is not None)
            self._pulse()
            due_ns = world.next_ns
            tick = ring.receive_until(_FOREVER_NS if due_ns is None or due_ns >= end_ns else due_ns)

    def timing(self) -> Json:
        return super().timing() | {"missed": self._missed}


CLOCKS: dict[str, type[VirtualClock]] = {"virtual": VirtualClock, "shared": SharedClock, "real": RealClock}


class Player:
    """A role of a loop, as its process drives it."""

    def __init__(self, role: str, setup: Json, classes: Mapping[str, type], ring: Ring, line: Lifeline) -> None:
        self._station, self._ring, self._line = Station(role, setup, classes, ring), ring, line
        self._clock = CLOCKS[setup["clock"]](self._station, ring)

    def status(self) -> Json:
        return {"passed": self._ring.passed, "rejected": self._ring.rejected, "why": self._ring.last_rejection}

    def report(self, final: bool) -> Json:
        return self._station.report(final) | self._clock.timing() | self._ring.measurements(final)

    def run(self, pulse: Callable[[], None]) -> None:
        self._ring.origin_ns = self._line.origin_ns
        self._clock.run(pulse)
