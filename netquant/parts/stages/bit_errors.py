"""Independent flips of the bits that are sent: payload, sequence number and checksum."""

import math

import numpy as np

from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.events.link_state import LINK
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import STREAM, Handler, layout, record_at
from netquant.numerics.random_streams import exponential
from netquant.parts.stages.base import PASS, Stage, StageSite
from netquant.readers.values import Probability

# `clean_bits` more bits pass unharmed before the next error.
_ERRORS = layout(probability="f8", rng=STREAM, started="?", clean_bits="f8")


class BitErrors(Stage):
    """Flips each bit of the index and its header independently."""

    probability: Probability

    impairment = "corruption"

    @property
    def is_random(self) -> bool:
        return self.probability > 0

    def worse(self, factor: float) -> Stage:
        return self.model_copy(update={"probability": min(factor * self.probability, 1.0)})

    def build(self, arena: Arena, site: StageSite) -> Handler:
        return arena.handler(_flip_bits, arena.record(_ERRORS, probability=self.probability, rng=site.seed))


@kernel
def _draw_clean_bits(errors: Record) -> float:
    """Draw the geometric number of bits between two errors. A packet without errors then costs no random draw."""
    if errors.probability == 0.0:
        return np.inf
    return float(np.floor(exponential(errors.rng) / -math.log1p(-errors.probability)))


@method(_ERRORS, EVENT_QUEUE)
def _flip_bits(errors: Record, _event_queue: Record, address: int) -> int:
    """Flip the bits that errors fall on, counting through the payload, the sequence number and then the checksum."""
    packet = record_at(address, PACKET)
    link = record_at(packet.link, LINK)
    if not errors.started:
        errors.started, errors.clean_bits = True, _draw_clean_bits(errors)
    while errors.clean_bits < packet.bits:
        bit = int(errors.clean_bits)
        if bit < link.bits:
            packet.payload[link.size - 1 - (bit >> 3)] ^= 1 << (bit & 7)
        elif bit < link.bits + link.sequence_bits:
            packet.sequence ^= 1 << (bit - link.bits)
        else:
            packet.checksum ^= 1 << (bit - link.bits - link.sequence_bits)
        packet.corrupt = True
        errors.clean_bits += 1.0 + _draw_clean_bits(errors)
    errors.clean_bits -= packet.bits
    return PASS
