"""Independent flips of the bits that are sent: payload, sequence number and checksum."""

import math

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.randomness import STREAM, exponential
from netquant.core.records import Handler, layout, record_at
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA
from netquant.events.journeys import LINK
from netquant.events.packets import PACKET
from netquant.parts.stages.base import PASS, Stage, StageSite
from netquant.reading.values import Probability

_STATE = layout(probability="f8", rng=STREAM, started="?", clean_bits="f8")


class BitErrors(Stage):
    """Flips each bit of the index and its header independently."""

    probability: Probability

    harm = "corruption"

    @property
    def is_random(self) -> bool:
        return self.probability > 0

    def build(self, shop: Workshop, site: StageSite) -> Handler:
        return shop.handler(_apply, shop.record(_STATE, probability=self.probability, rng=site.seed))


@kernel
def _clean_run(state: Record) -> float:
    """The geometric gap between errors, so that a clean packet costs no random draw."""
    if state.probability == 0.0:
        return np.inf
    return float(np.floor(exponential(state.rng) / -math.log1p(-state.probability)))


@method(_STATE, AGENDA)
def _apply(state: Record, _agenda: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    link = record_at(packet.link, LINK)
    if not state.started:
        state.started, state.clean_bits = True, _clean_run(state)
    while state.clean_bits < packet.bits:
        bit = int(state.clean_bits)
        if bit < link.bits:
            packet.payload[link.size - 1 - (bit >> 3)] ^= 1 << (bit & 7)
        elif bit < link.bits + link.sequence_bits:
            packet.sequence ^= 1 << (bit - link.bits)
        else:
            packet.checksum ^= 1 << (bit - link.bits - link.sequence_bits)
        packet.corrupt = True
        state.clean_bits += 1.0 + _clean_run(state)
    state.clean_bits -= packet.bits
    return PASS
