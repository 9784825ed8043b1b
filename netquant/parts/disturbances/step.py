"""A load that comes at a time and stays."""

from netquant.parts.disturbances.base import TimedDisturbance


class Step(TimedDisturbance):
    """The amplitude, from `start` on."""

    def signal_jumps(self) -> list[tuple[int, float]]:
        return [(self.start_ns, 1.0)]
