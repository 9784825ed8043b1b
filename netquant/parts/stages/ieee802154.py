"""IEEE 802.15.4 at 2.4 GHz with short addresses: 17 bytes of framing, and 32 microseconds a byte."""

from netquant.parts.stages.medium import Cost, Medium, frames


class Ieee802154(Medium):
    """An IEEE 802.15.4 radio at 2.4 GHz, with its frame cost."""

    def cost(self, bits: int) -> Cost:
        octets = sum(17 + size for size in frames(bits, 116))
        return Cost(8 * octets, octets * 32e-6)
