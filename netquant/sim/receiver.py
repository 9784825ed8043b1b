"""All that decides an input: the decoder, the estimator and the law.

It is handed the bits that arrived and the time, and never a packet. So it cannot read what a packet carries for the
instruments, such as its sample's step. An import contract keeps packets out of this file and out of all that it calls.
"""

import numpy as np

from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, HANDLER, call, copy, layout, pointer, record_at
from netquant.parts.laws.base import LAW
from netquant.parts.quantizers.base import CODER
from netquant.sim.estimator import ESTIMATE
from netquant.sim.innovation import SHARED
from netquant.sim.input_format import INPUTS, write_inputs
from netquant.sim.timestamping import TIMESTAMPING, estimate_send_step

# What became of an index: it named nothing, the estimator had no use for it, or it was taken in.
INVALID, UNUSED, USED = range(3)

RECEIVER = layout(
    coder=ADDRESS,
    control=HANDLER,
    estimate=ADDRESS,
    shared=ADDRESS,
    timestamping=TIMESTAMPING,
    arrivals="i8",
    has_value="?",  # an index has been decoded into `law.value`
    inputs=INPUTS,
    law=LAW,
)


@kernel
def _sample_number(receiver: Record, frame: Array, size: int, now_ns: int) -> int:
    """Return the sample that a frame is taken to be from. Without the samples' period, frames are only counted."""
    timestamping = receiver.timestamping
    receiver.arrivals += 1
    if not timestamping.period_ns:
        return int(receiver.arrivals - 1)
    return estimate_send_step(timestamping, now_ns, frame, size)


@kernel
def _estimate(receiver: Record, n: int, sample: int) -> bool:
    """Fuse the decoded value, as that of this sample. Return False if it is of no use."""
    estimate = record_at(receiver.estimate, ESTIMATE)
    if receiver.shared:
        shared = record_at(receiver.shared, SHARED)
        if not call(shared.foresee, shared, sample):
            return False
        call(shared.learn, shared, sample)
        copy(shared.offset, n, estimate.offset)
    if not call(estimate.expect, estimate, sample):
        return False
    call(estimate.hear, estimate, sample)
    return True


@kernel
def take_frame(receiver: Record, frame: Array, now_ns: int) -> int:
    """Take in an index, with any sequence number after it. Return INVALID, UNUSED or USED."""
    coder = record_at(receiver.coder, CODER)
    sample = _sample_number(receiver, frame, coder.size, now_ns)
    copy(frame, coder.size, coder.index)
    if not call(coder.decode, coder, sample):
        return INVALID
    used = True
    if receiver.estimate:
        used = _estimate(receiver, coder.n, sample)
    else:
        copy(coder.value, coder.width, receiver.law.value)
        receiver.has_value = True
    if coder.adapt.function:
        call(coder.adapt, coder, 0)
    return USED if used else UNUSED


@kernel
def compute_inputs(receiver: Record, now_ns: int) -> bool:
    """Run the law, and return whether it has inputs to send. Without an estimator it waits for the first index."""
    if receiver.estimate:
        estimate = record_at(receiver.estimate, ESTIMATE)
        return call(estimate.plan, estimate, now_ns) != 0
    if not receiver.has_value:
        return False
    law = receiver.law
    ready = call(receiver.control, law, now_ns)
    copy(law.u, law.m, pointer(receiver.inputs.values, np.float64))
    return ready != 0


@kernel
def write_frame(receiver: Record, frame: Array) -> None:
    """Write the inputs that were last computed, as the downlink carries them."""
    inputs = receiver.inputs
    if receiver.estimate:
        inputs = record_at(receiver.estimate, ESTIMATE).inputs
    write_inputs(inputs, frame)
