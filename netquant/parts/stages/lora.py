"""LoRa's time on air. A symbol counts as `sf` bits."""

import math
from typing import Annotated, Literal

from pydantic import Field

from netquant.parts.stages.queued_line import Cost, Line
from netquant.readers.values import Count, Hertz, Whole


class Lora(Line):
    """A LoRa radio, with its time on air."""

    sf: Annotated[Whole, Field(ge=7, le=12)] = 7
    bandwidth: Hertz = 125e3
    coding_rate: Literal["4/5", "4/6", "4/7", "4/8"] = "4/5"
    preamble: Count = 8
    crc: bool = True
    explicit_header: bool = True

    frame_bytes = 255

    def cost(self, bits: int) -> Cost:
        symbol_seconds = 2**self.sf / self.bandwidth
        low_rate = symbol_seconds > 0.016  # the radio's low data rate optimisation is then required
        symbols = 0.0
        for size in self.frame_sizes(bits):
            coded = max(8 * size + 16 * self.crc - 4 * self.sf + 8 + 20 * self.explicit_header, 0)
            blocks = math.ceil(coded / (4 * (self.sf - 2 * low_rate)))
            symbols += self.preamble + 12.25 + int(self.coding_rate[-1]) * blocks
        return Cost(math.ceil(symbols * self.sf), symbols * symbol_seconds)
