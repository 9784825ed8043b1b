"""The cost of classic CAN frames, with no stuff bits or with the most possible.

This stage has the bus to itself. Arbitration among several senders is in `parts/media/can_arbitration.py`.
"""

from netquant.parts.stages.queued_line import PacketCost, QueuedLine
from netquant.readers.values import BitRate


class Can(QueuedLine):
    """A classic CAN bus, with its frame cost."""

    rate: BitRate = 500e3
    extended: bool = False
    stuffing: bool = True

    max_frame_bytes = 8

    def packet_cost(self, bits: int) -> PacketCost:
        """Return the cost, where the framing includes the gap of three bits after each frame."""
        if self.stuffing:
            framing_bits, bits_per_byte = (80 if self.extended else 55), 10
        else:
            framing_bits, bits_per_byte = (67 if self.extended else 47), 8
        air_bits = sum(framing_bits + bits_per_byte * size for size in self.frame_sizes(bits))
        return PacketCost(air_bits, air_bits / self.rate)
