"""Classic CAN, with no stuff bits or with the most possible."""

from netquant.parts.stages.queued_line import Cost, Line
from netquant.readers.values import BitRate


class Can(Line):
    """A classic CAN bus, with its frame cost."""

    rate: BitRate = 500e3
    extended: bool = False
    stuffing: bool = True

    frame_bytes = 8

    def cost(self, bits: int) -> Cost:
        fixed = (80 if self.extended else 55) if self.stuffing else (67 if self.extended else 47)
        air_bits = sum(fixed + (10 if self.stuffing else 8) * size for size in self.frame_sizes(bits))
        return Cost(air_bits, air_bits / self.rate)
