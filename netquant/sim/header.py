"""A packet's header is an optional sequence number and checksum. A packet is accepted or not by these bits alone."""

from netquant.core.logs import BAD_CHECKSUM, DELIVERED, STALE
from netquant.core.types import Record
from netquant.jit.kernels import kernel
from netquant.numerics.bit_packing import widen

# By their width in bits, these are: none, parity, CRC-4/ITU, CRC-8/SMBUS, CRC-16/XMODEM and Ethernet's polynomial.
POLYNOMIALS = {0: 0, 1: 0x1, 4: 0x3, 8: 0x07, 16: 0x1021, 32: 0x04C11DB7}


@kernel
def write(link: Record, packet: Record) -> None:
    """Set the packet's sequence number and checksum."""
    packet.sequence = packet.number & ((1 << link.sequence_bits) - 1)
    packet.checksum = _crc(link, packet) if link.checksum_bits else 0


@kernel
def check(link: Record, packet: Record) -> int:
    """Return BAD_CHECKSUM, STALE or DELIVERED, and put the sequence number in the trailer if there is one.

    A sequence number is fresh if it is ahead of the last accepted one by at most half its range.
    """
    if link.checksum_bits and packet.checksum != _crc(link, packet):
        return BAD_CHECKSUM
    for i in range(link.trailer_bytes):
        packet.payload[link.size + i] = (packet.sequence >> (8 * (link.trailer_bytes - 1 - i))) & 255
    if link.sequence_bits and link.rejects_stale:
        ahead = (packet.sequence - link.last_sequence) & ((1 << link.sequence_bits) - 1)
        if link.last_sequence >= 0 and not 0 < ahead <= 1 << (link.sequence_bits - 1):
            return STALE
        link.last_sequence = packet.sequence
    return DELIVERED


@kernel
def _crc(link: Record, packet: Record) -> int:
    """Return the CRC of the sequence number followed by the payload. It starts from zero, and is not reflected."""
    remainder, top_bit = 0, 1 << (link.checksum_bits - 1)
    for position in range(link.sequence_bits + link.bits - 1, -1, -1):
        if position >= link.bits:
            bit = (packet.sequence >> (position - link.bits)) & 1
        else:
            bit = (widen(packet.payload[link.size - 1 - (position >> 3)]) >> (position & 7)) & 1
        feedback = (remainder >= top_bit) != (bit == 1)
        remainder = ((remainder & (top_bit - 1)) << 1) ^ (link.polynomial if feedback else 0)
    return remainder
