"""The optional sequence number and checksum. The receiver judges a packet by these bits alone."""

from netquant.core.logs import BAD_CHECKSUM, DELIVERED, STALE
from netquant.core.types import Record
from netquant.jit.kernels import kernel
from netquant.numerics.bit_packing import widen

# By width: parity, CRC-4/ITU, CRC-8/SMBUS, CRC-16/XMODEM and the Ethernet polynomial.
POLYNOMIALS = {0: 0, 1: 0x1, 4: 0x3, 8: 0x07, 16: 0x1021, 32: 0x04C11DB7}


@kernel
def _checksum(link: Record, packet: Record) -> int:
    """The CRC, from zero and unreflected, of the sequence number followed by the payload."""
    remainder, top = 0, 1 << (link.checksum_bits - 1)
    for place in range(link.sequence_bits + link.bits - 1, -1, -1):
        if place >= link.bits:
            bit = (packet.sequence >> (place - link.bits)) & 1
        else:
            bit = (widen(packet.payload[link.size - 1 - (place >> 3)]) >> (place & 7)) & 1
        feedback = (remainder >= top) != (bit == 1)
        remainder = ((remainder & (top - 1)) << 1) ^ (link.polynomial if feedback else 0)
    return remainder


@kernel
def write(link: Record, packet: Record) -> None:
    packet.sequence = packet.number & ((1 << link.sequence_bits) - 1)
    packet.checksum = _checksum(link, packet) if link.checksum_bits else 0


@kernel
def check(link: Record, packet: Record) -> int:
    """The packet's fate. A sequence number is fresh if it is ahead by at most half its range."""
    if link.checksum_bits and packet.checksum != _checksum(link, packet):
        return BAD_CHECKSUM
    for i in range(link.trailer_bytes):
        packet.payload[link.size + i] = (packet.sequence >> (8 * (link.trailer_bytes - 1 - i))) & 255
    if link.sequence_bits and link.rejects_stale:
        ahead = (packet.sequence - link.last_sequence) & ((1 << link.sequence_bits) - 1)
        if link.last_sequence >= 0 and not 0 < ahead <= 1 << (link.sequence_bits - 1):
            return STALE
        link.last_sequence = packet.sequence
    return DELIVERED
