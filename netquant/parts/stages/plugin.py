"""A stage that a user wrote as a Python class.

Its `forward(time, payload)` returns `(delay, payload)`, or None to lose the packet. Times are in seconds.
"""

import ctypes
import math
from typing import ClassVar

import numpy as np

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, byte_count, nanoseconds
from netquant.events.packets import PACKET_HEAD
from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.parts.kinds import PluginKind
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite


class PluginStage(PluginKind, Stage):
    """Your own Python class."""

    is_random: ClassVar[bool] = True

    def delay_error(self, bits: int) -> float:
        return math.inf

    def build(self, arena: Arena, site: StageSite) -> Handler:
        bits, plugin = site.payload_bits, self.plugin(site)
        user_stage = arena.create(plugin, bits)
        packet_bytes = ctypes.c_uint8 * (PACKET_HEAD.itemsize + byte_count(bits))

        def forward(address: int) -> int:
            """Show the packet at this address to the user's object, and write its answer back."""
            memory = np.ctypeslib.as_array(packet_bytes.from_address(address))
            packet, payload = memory[: PACKET_HEAD.itemsize].view(PACKET_HEAD)[0], memory[PACKET_HEAD.itemsize :]
            before = payload.tobytes()
            answer = user_stage.forward(int(packet["time"]) / NS, before)
            if answer is None:
                return LOSE
            delay, after = answer
            if not 0 <= delay <= MAX_SECONDS:
                raise ValueError(f"forward() must return a delay of 0 seconds or more, not {delay!r}")
            if len(after) != len(before) or int.from_bytes(after, "big") >> bits:
                raise ValueError(f"forward() must return a payload of {bits} bits in {len(before)} bytes")
            packet["time"] += nanoseconds(delay)
            packet["corrupt"] |= bytes(after) != before
            payload[:] = list(after)
            return PASS

        return arena.callback(plugin, forward)
