"""The time on air of LoRa frames."""

import math
from typing import Annotated, Literal

from pydantic import Field

from netquant.parts.stages.queued_line import PacketCost, QueuedLine
from netquant.readers.values import Count, Hertz, Whole

_LOW_RATE_SYMBOL_SECONDS = 0.016  # With longer symbols, the radio must use its low data rate optimisation.
_FIXED_SYMBOLS = 12.25  # Synchronisation takes 4.25 symbols after the preamble, and the first block takes 8.
_CRC_BITS, _HEADER_BITS = 16, 20


class Lora(QueuedLine):
    """A LoRa radio, with its time on air."""

    sf: Annotated[Whole, Field(ge=7, le=12)] = 7
    bandwidth: Hertz = 125e3
    coding_rate: Literal["4/5", "4/6", "4/7", "4/8"] = "4/5"
    preamble: Count = 8
    crc: bool = True
    explicit_header: bool = True

    max_frame_bytes = 255

    def packet_cost(self, bits: int) -> PacketCost:
        """Return the cost, where a symbol lasts 2^sf / bandwidth and counts as `sf` bits.

        The first block holds 4 (sf - 2) bits. Each further one takes n symbols at the coding rate 4/n, and holds
        4 sf bits, or 4 (sf - 2) with the low data rate optimisation.
        """
        symbol_seconds = 2**self.sf / self.bandwidth
        first_block_bits = 4 * (self.sf - 2)
        block_bits = first_block_bits if symbol_seconds > _LOW_RATE_SYMBOL_SECONDS else 4 * self.sf
        framing_bits = (_CRC_BITS if self.crc else 0) + (_HEADER_BITS if self.explicit_header else 0)
        symbols = 0.0
        for size in self.frame_sizes(bits):
            blocks = math.ceil(max(8 * size + framing_bits - first_block_bits, 0) / block_bits)
            symbols += self.preamble + _FIXED_SYMBOLS + int(self.coding_rate[-1]) * blocks
        return PacketCost(math.ceil(symbols * self.sf), symbols * symbol_seconds)
