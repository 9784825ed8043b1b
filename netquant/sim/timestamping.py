"""When a packet was sent, as its receiver can know it: from the declared delay, and from counted sequence bits."""

from netquant.core.specs import Spec
from netquant.core.types import Array, Record, byte_count
from netquant.jit.kernels import kernel
from netquant.jit.records import fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import read_integer

TIMESTAMPING = layout(period_ns="i8", delay_ns="i8", sequence_bits=SIZE)
UNDECLARED = -1  # in place of a delay: the first packet to arrive is then taken to be the first that was sent


class Timestamping(Spec):
    period_ns: int  # packets are sent at its multiples
    delay_ns: int
    sequence_bits: int  # 0 unless the sequence number counts those multiples

    def configure(self, record: Record) -> None:
        fill(record, period_ns=self.period_ns, delay_ns=self.delay_ns, sequence_bits=self.sequence_bits)

    @property
    def trailer_bytes(self) -> int:
        """The size of the sequence number that the link must put after each payload."""
        return byte_count(self.sequence_bits)

    @property
    def tolerance_ns(self) -> int:
        """By how much a packet's delay may differ from the declared one, either way, for its date to be right."""
        return max((1 << self.sequence_bits) - 1, 1) * self.period_ns // 2


@kernel
def estimate_send_step(timestamping: Record, now_ns: int, frame: Array, size: int) -> int:
    """Return the number of the multiple at which a frame was sent. Its sequence number follows `size` bytes of payload.

    The number is negative only if a corrupt sequence number names a multiple before the first.
    """
    if timestamping.delay_ns == UNDECLARED:
        timestamping.delay_ns = now_ns
    latest = now_ns // timestamping.period_ns
    number: int = max(
        0, min((now_ns - timestamping.delay_ns + timestamping.period_ns // 2) // timestamping.period_ns, latest)
    )
    if timestamping.sequence_bits:
        sequence = read_integer(frame, size, size + ((timestamping.sequence_bits + 7) >> 3))
        span = 1 << timestamping.sequence_bits
        number += ((sequence - number + span // 2) & (span - 1)) - span // 2
        if number > latest:
            number -= span
        elif number < 0 and number + span <= latest:
            number += span
    return number
