"""IEEE 802.15.4 at 2.4 GHz with short addresses: 17 bytes of framing, 32 microseconds a byte, and a gap."""

from netquant.parts.stages.queued_line import Cost, Line

BYTE_SECONDS = 32e-6
_FRAMING, _MAC_FRAMING, _MOST_SHORT = 17, 11, 18
_SHORT_GAP, _LONG_GAP = 192e-6, 640e-6


class Ieee802154(Line):
    """An IEEE 802.15.4 radio at 2.4 GHz, with its frame cost."""

    frame_bytes = 116

    def cost(self, bits: int) -> Cost:
        sizes = self.frame_sizes(bits)
        *between, last = (_LONG_GAP if _MAC_FRAMING + size > _MOST_SHORT else _SHORT_GAP for size in sizes)
        octets = sum(_FRAMING + size for size in sizes)
        return Cost(8 * octets, octets * BYTE_SECONDS + sum(between), last)
