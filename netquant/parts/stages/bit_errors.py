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

_STATE = layout(probability="f8", rng=STREAM, started="?", clean_bits="f8")


class BitErrors(Stage):
    """Flips each bit of the index and its header independently."""

    probability: Probability

    impairment = "corruption"

    @property
    def is_random(self) -> bool:
        return self.probability > 0

    def build(self, arena: Arena, site: StageSite) -> Handler:
        return arena.handler(_apply, arena.record(_STATE, probability=self.probability, rng=site.seed))


@kernel
def _clean_run(state: Record) -> float:
    """The geometric gap between errors, so that a clean packet costs no random draw."""
    if state.probability == 0.0:
        return np.inf
    return float(np.floor(exponential(state.rng) / -math.log1p(-state.probability)))


@method(_STATE, EVENT_QUEUE)
def _apply(state: Record, _event_queue: Record, address: int) -> int:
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
