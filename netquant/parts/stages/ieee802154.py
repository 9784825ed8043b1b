"""The cost of IEEE 802.15.4 frames at 2.4 GHz, with short addresses."""

from netquant.parts.stages.queued_line import PacketCost, QueuedLine

_BYTE_SECONDS = 32e-6  # The radio sends 250 kbit/s.
_FRAMING_BYTES = 17  # The physical layer adds 6 bytes to a frame, and the MAC layer 11.
# A MAC frame of up to 18 bytes, and so 7 of payload, is followed by the short interframe space.
_MAX_SHORT_PAYLOAD_BYTES = 7
_SHORT_GAP, _LONG_GAP = 192e-6, 640e-6


class Ieee802154(QueuedLine):
    """An IEEE 802.15.4 radio at 2.4 GHz, with its frame cost."""

    max_frame_bytes = 116

    def packet_cost(self, bits: int) -> PacketCost:
        sizes = self.frame_sizes(bits)
        gaps = [_LONG_GAP if size > _MAX_SHORT_PAYLOAD_BYTES else _SHORT_GAP for size in sizes]
        air_bytes = sum(_FRAMING_BYTES + size for size in sizes)
        return PacketCost(8 * air_bytes, air_bytes * _BYTE_SECONDS + sum(gaps[:-1]), gaps[-1])
