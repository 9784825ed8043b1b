"""A load that comes at a time and goes again."""

from netquant.core.types import nanoseconds
from netquant.parts.disturbances.base import TimedDisturbance
from netquant.readers.values import Interval


class Pulse(TimedDisturbance):
    """The amplitude, from `start` for the time `length`."""

    length: Interval

    @property
    def end(self) -> float:
        return self.start + self.length

    def signal_jumps(self) -> list[tuple[int, float]]:
        return [(self.start_ns, 1.0), (self.start_ns + nanoseconds(self.length), -1.0)]
