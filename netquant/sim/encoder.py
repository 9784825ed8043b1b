"""The encoder's node quantizes each reading, and sends the index if it has changed or a refresh is due."""

from typing import ClassVar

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
from netquant.sim.innovation import SHARED_ESTIMATOR, InnovationSpec
from netquant.sim.node import Component, NodeSpec
from netquant.sim.recording import ROWS, Recording, claim_row

_ENCODER = layout(
    coder=ADDRESS,
    outlet=ADDRESS,
    period_ns="i8",
    refresh_steps="i8",
    last_sent_step="i8",
    clipped="i8",  # the samples so far at which the value lay beyond the quantizer's range
    range_used="f8",  # the largest share of that range that a value has taken
    rows=ROWS,
    shared=SHARED_ESTIMATOR,
    last_index=PAYLOAD,
    reading_size=SIZE,  # the columns of `modes`, or 0 if the reading is quantized as it is
    reading=VECTOR,
    modes=MATRIX,  # `EncoderSpec.view`
)


class EncoderSpec(NodeSpec):
    """This spec describes the encoder's node."""

    max_arrivals: ClassVar[int] = 1

    quantizer: AnyCode
    period_ns: int
    refresh_steps: int  # an unchanged index is sent again after so many samples, so 1 sends every sample
    recording: Recording
    innovation: InnovationSpec | None = None
    view: Matrix | None = None  # maps a reading to the modes that are quantized, if those are not all of them

    @property
    def bits_in(self) -> int:
        return 64 * (self.quantizer.states if self.view is None else self.view.shape[1])

    @property
    def bits_out(self) -> int:
        return self.quantizer.bits

    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component:
        coder = self.quantizer.build(arena, describing=self.innovation is not None)
        encoder = arena.record(_ENCODER, coder=locate(coder), outlet=outlet.address, period_ns=self.period_ns)
        fill(encoder, refresh_steps=self.refresh_steps, last_sent_step=-self.refresh_steps)
        if self.innovation is not None:
            self.innovation.configure(arena, encoder["shared"], coder)
        if self.view is not None:
            fill(encoder, reading_size=self.view.shape[1], modes=self.view)
        rows = self.recording.configure(arena, encoder["rows"], 1 + self.quantizer.width)

        def drain(_final: bool) -> Drained:
            drained: Drained = {"clipped": int(encoder["clipped"]), "range_used": float(encoder["range_used"])}
            return drained | {"quantized": take_rows(rows, encoder["rows"], len(rows))}

        return Component(arena.handler(_encode, encoder), drain)


@method(_ENCODER, EVENT_QUEUE)
def _encode(encoder: Record, event_queue: Record, address: int) -> int:
    """Handle a reading from the sensor."""
    reading, coder, shared = record_at(address, PACKET), record_at(encoder.coder, CODER), encoder.shared
    step, now_ns = reading.step, reading.time
    if encoder.reading_size:
        read_floats(reading.payload, encoder.reading_size, encoder.reading)
        multiply(encoder.modes, encoder.reading, coder.n, encoder.reading_size, coder.value)
    else:
        read_floats(reading.payload, coder.n, coder.value)
    free_packet(reading)
    if shared.enabled:
        call(shared.predict, shared, step)
        for i in range(coder.n):
            coder.value[i] -= shared.prediction[i]
    clear(coder.index, coder.size)
    if not call(coder.encode, coder, step):
        return 0
    encoder.range_used = max(encoder.range_used, coder.range_used)
    if coder.range_used > 1.0:
        encoder.clipped += 1
    refresh_due = step - encoder.last_sent_step >= encoder.refresh_steps
    sending = refresh_due or compare(coder.index, coder.size, encoder.last_index) != 0
    if sending:
        encoder.last_sent_step = step
        packet = new_packet(event_queue, encoder.outlet, step, now_ns)
        packet.sent = step * encoder.period_ns  # Under the real clock, the reading arrives later than it was taken.
        for i in range(coder.size):
            packet.payload[i] = encoder.last_index[i] = coder.index[i]
        send(event_queue, packet)
    _decode_locally(encoder.rows, shared, coder, step)
    if sending and coder.adapt.function:
        call(coder.adapt, coder, 0)
    return 0


@kernel
def _decode_locally(rows: Record, shared: Record, coder: Record, step: int) -> None:
    """Decode the index as the controller will, if the shared estimator or a recorded row [step, value] needs it."""
    address = claim_row(rows, step)
    if address or shared.enabled:
        call(coder.decode, coder, step)
    if shared.enabled:
        call(shared.update, shared, step)
    if address:
        row = pointer(address, np.float64)
        row[0] = step
        for i in range(coder.width):
            row[1 + i] = coder.value[i] + shared.prediction[i]
