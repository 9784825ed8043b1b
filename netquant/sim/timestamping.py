"""A receiver works out when a packet was sent from the declared delay and the counted sequence bits alone."""

from netquant.core.specs import Spec
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import read_integer

TIMESTAMPING = layout(period_ns="i8", delay_ns="i8", sequence_bits=SIZE)
UNDECLARED = -1  # With this as the delay, the first packet to arrive is taken to have been sent at time zero.


class Timestamping(Spec):
    """This spec tells a receiver the timing of its packets."""

    period_ns: int  # packets are sent at multiples of this
    delay_ns: int  # the link's declared delay
    sequence_bits: int  # 0 unless the sequence number counts those multiples

    def configure(self, record: Record) -> None:
        """Fill a TIMESTAMPING record."""
        fill(record, **dict(self))

    @property
    def tolerance_ns(self) -> int:
        """Return how far a packet's delay may be from the declared one, either way, for its step to come out right."""
        return max((1 << self.sequence_bits) - 1, 1) * self.period_ns // 2


@kernel
def estimate_send_step(timestamping: Record, now_ns: int, frame: Array, size: int) -> int:
    """Return the k for which a frame was sent at k · period. Its sequence number follows `size` bytes of payload.

    This is the k nearest to (now − delay) / period that is not in the future and, if there is a sequence number,
    equals it modulo 2^sequence_bits. It is negative only if the sequence number is corrupt.
    """
    if timestamping.delay_ns == UNDECLARED:
        timestamping.delay_ns = now_ns
    period_ns, bits = timestamping.period_ns, timestamping.sequence_bits
    latest = now_ns // period_ns
    step: int = max(0, min((now_ns - timestamping.delay_ns + period_ns // 2) // period_ns, latest))
    if bits:
        sequence, modulus = read_integer(frame, size, size + ((bits + 7) >> 3)), 1 << bits
        step += ((sequence - step + modulus // 2) & (modulus - 1)) - modulus // 2
        if step > latest:
            step -= modulus
        elif step < 0 and step + modulus <= latest:
            step += modulus
    return step
