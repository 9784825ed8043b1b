"""A plain serial line, on which a packet takes (bits + overhead_bits) / rate seconds."""

from netquant.parts.stages.queued_line import PacketCost, QueuedLine
from netquant.readers.values import BitRate, Count


class Rate(QueuedLine):
    """Sends one packet at a time at a bit rate, with a queue."""

    rate: BitRate
    overhead_bits: Count = 0

    def packet_cost(self, bits: int) -> PacketCost:
        air_bits = bits + self.overhead_bits
        return PacketCost(air_bits, air_bits / self.rate)
