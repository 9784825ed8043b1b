"""A plain serial line."""

from netquant.parts.stages.queued_line import Cost, Line
from netquant.readers.values import BitRate, Count


class Rate(Line):
    """Sends one packet at a time at a bit rate, with a queue."""

    rate: BitRate
    overhead_bits: Count = 0

    def cost(self, bits: int) -> Cost:
        return Cost(bits + self.overhead_bits, (bits + self.overhead_bits) / self.rate)
