"""A plain serial line."""

from netquant.parts.stages.medium import Cost, Medium
from netquant.reading.values import BitRate, Count


class Rate(Medium):
    """Sends one packet at a time at a bit rate, with a queue."""

    rate: BitRate
    overhead_bits: Count = 0

    def cost(self, bits: int) -> Cost:
        return Cost(bits + self.overhead_bits, (bits + self.overhead_bits) / self.rate)
