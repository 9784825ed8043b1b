"""The encoder: quantizes each reading, and sends the index if it changed or a refresh is due."""

import numpy as np

from netquant.core.logs import Drained, take_rows
from netquant.core.specs import Matrix
from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.events.packets import PACKET, Outlet, free_packet, new_packet, send
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, MATRIX, PAYLOAD, VECTOR, call, fill, layout, locate, pointer, record_at
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import clear, compare, read_floats
from netquant.numerics.vectors import multiply
from netquant.parts.quantizers.base import CODER
from netquant.parts.quantizers.schedule import AnyCode
from netquant.sim.innovation import SHARED, InnovationSpec
from netquant.sim.node import Component, NodeSpec
from netquant.sim.recording import ROWS, Recording, claim_row

_ENCODER = layout(
    coder=ADDRESS,
    shared=ADDRESS,
    outlet=ADDRESS,
    period_ns="i8",
    refresh_steps="i8",
    last_sent="i8",
    clipped="i8",  # samples so far at which the value lay beyond the quantizer's range
    rows=ROWS,
    last_index=PAYLOAD,
    viewed=SIZE,  # the entries of a reading, if `modes` is in use
    reading=VECTOR,
    modes=MATRIX,
)


class EncoderSpec(NodeSpec):
    quantizer: AnyCode
    period_ns: int
    refresh_steps: int  # 1 sends every sample
    recording: Recording
    innovation: InnovationSpec | None = None
    view: Matrix | None = None  # takes a reading to the modes that are quantized, if that is not all of them

    @property
    def bits_in(self) -> int:
        return 64 * (self.quantizer.states if self.view is None else self.view.shape[1])

    @property
    def bits_out(self) -> int:
        return self.quantizer.bits

    @property
    def most_arrivals(self) -> int:
        return 1

    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component:
        coder = self.quantizer.build(arena, describing=self.innovation is not None)
        encoder = arena.record(
            _ENCODER,
            coder=locate(coder),
            shared=0 if self.innovation is None else self.innovation.build(arena, coder),
            outlet=outlet.address,
            period_ns=self.period_ns,
            refresh_steps=self.refresh_steps,
            last_sent=-self.refresh_steps,
        )
        if self.view is not None:
            fill(encoder, viewed=self.view.shape[1], modes=self.view)
        rows = self.recording.configure(arena, encoder["rows"], 1 + self.quantizer.width)

        def drain(_final: bool) -> Drained:
            return {"quantized": take_rows(rows, encoder["rows"], len(rows)), "clipped": int(encoder["clipped"])}

        return Component(arena.handler(_encode, encoder), drain)


@kernel
def _record(encoder: Record, coder: Record, step: int) -> None:
    """Take in what the index stands for. A row is the step, then that."""
    address, shared = claim_row(encoder.rows, step), record_at(encoder.shared, SHARED)
    if address or encoder.shared:
        call(coder.decode, coder, step)
    if encoder.shared:
        call(shared.learn, shared, step)
    if address:
        row = pointer(address, np.float64)
        row[0] = step
        for i in range(coder.width):
            row[1 + i] = coder.value[i] + (shared.offset[i] if encoder.shared else 0.0)


@method(_ENCODER, EVENT_QUEUE)
def _encode(encoder: Record, event_queue: Record, address: int) -> int:
    reading, coder = record_at(address, PACKET), record_at(encoder.coder, CODER)
    step, now_ns = reading.step, reading.time
    if encoder.viewed:
        read_floats(reading.payload, encoder.viewed, encoder.reading)
        multiply(encoder.modes, encoder.reading, coder.n, encoder.viewed, coder.value)
    else:
        read_floats(reading.payload, coder.n, coder.value)
    free_packet(reading)
    if encoder.shared:
        shared = record_at(encoder.shared, SHARED)
        call(shared.foresee, shared, step)
        for i in range(coder.n):
            coder.value[i] -= shared.offset[i]
    clear(coder.index, coder.size)
    if not call(coder.encode, coder, step):
        return 0
    if coder.clipped:
        encoder.clipped += 1
    due = step - encoder.last_sent >= encoder.refresh_steps
    sending = due or compare(coder.index, coder.size, encoder.last_index) != 0
    if sending:
        encoder.last_sent = step
        packet = new_packet(event_queue, encoder.outlet, step, now_ns)
        packet.sent = step * encoder.period_ns  # under the real clock, the reading comes later than it was taken
        for i in range(coder.size):
            packet.payload[i] = encoder.last_index[i] = coder.index[i]
        send(event_queue, packet)
    _record(encoder, coder, step)
    if sending and coder.adapt.function:
        call(coder.adapt, coder, 0)
    return 0
