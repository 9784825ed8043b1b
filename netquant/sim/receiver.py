"""The receiver is everything that decides an input: the decoder, the estimator and the law.

It is handed the bits that arrived and the time, and never a packet. So it cannot read what a packet carries for the
metrics, such as its sample's step. An import contract keeps packets out of this file and out of all that it calls.
"""

import numpy as np

from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, HANDLER, call, copy, layout, pointer, record_at
from netquant.parts.laws.base import LAW
from netquant.parts.quantizers.base import CODER
from netquant.sim.estimator import ESTIMATOR
from netquant.sim.innovation import SHARED_ESTIMATOR
from netquant.sim.input_format import INPUTS
from netquant.sim.timestamping import TIMESTAMPING, estimate_send_step

# An index is INVALID if it names no value, and UNUSED if the estimator cannot apply it.
INVALID, UNUSED, USED = range(3)

RECEIVER = layout(
    coder=ADDRESS,
    timestamping=TIMESTAMPING,
    arrivals="i8",
    inputs=INPUTS,  # the inputs that were last computed
    # The next three serve only a receiver without an estimator, since an estimator runs the law itself.
    control=HANDLER,
    has_value="?",  # an index has been decoded into `law.value`
    law=LAW,
    estimator=ESTIMATOR,
    shared=SHARED_ESTIMATOR,
)


@kernel
def receive_frame(receiver: Record, frame: Array, now_ns: int) -> int:
    """Decode a frame, which is an index followed by any sequence number. Return INVALID, UNUSED or USED."""
    coder = record_at(receiver.coder, CODER)
    sample = receiver.arrivals  # A receiver that does not know the samples' period can only count.
    receiver.arrivals += 1
    if receiver.timestamping.period_ns:
        sample = estimate_send_step(receiver.timestamping, now_ns, frame, coder.size)
    copy(frame, coder.size, coder.index)
    if not call(coder.decode, coder, sample):
        return INVALID
    outcome = USED
    if receiver.estimator.enabled:
        outcome = _update_estimate(receiver.estimator, receiver.shared, coder.n, sample)
    else:
        copy(coder.value, coder.width, receiver.law.value)
        receiver.has_value = True
    if coder.adapt.function:
        call(coder.adapt, coder, 0)
    return outcome


@kernel
def _update_estimate(estimator: Record, shared: Record, n: int, sample: int) -> int:
    """Apply the decoded value, of n entries, as the measurement of this sample. Return USED or UNUSED."""
    if shared.enabled:
        if not call(shared.predict, shared, sample):
            return UNUSED
        call(shared.update, shared, sample)
        copy(shared.prediction, n, estimator.offset)
    if not call(estimator.predict, estimator, sample):
        return UNUSED
    call(estimator.update, estimator, sample)
    return USED


@kernel
def compute_inputs(receiver: Record, now_ns: int) -> bool:
    """Run the law, and return whether `inputs` is to be sent. Without an estimator it waits for the first index."""
    if receiver.estimator.enabled:
        return call(receiver.estimator.plan, receiver.inputs, now_ns) != 0
    if not receiver.has_value:
        return False
    law = receiver.law
    ready = call(receiver.control, law, now_ns)
    copy(law.u, law.m, pointer(receiver.inputs.values, np.float64))
    return ready != 0
