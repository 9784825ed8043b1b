"""When a packet was sent, as its receiver can know it: from the declared delay, and from counted sequence bits."""

from netquant.core.compiled import kernel
from netquant.core.records import fill, layout
from netquant.core.sizes import SIZE
from netquant.core.specs import Spec
from netquant.core.types import Record

DATING = layout(period_ns="i8", delay_ns="i8", sequence_bits=SIZE)


class Dating(Spec):
    period_ns: int  # packets are sent at its multiples
    delay_ns: int
    sequence_bits: int  # 0 unless the sequence number counts those multiples

    def configure(self, record: Record) -> None:
        fill(record, period_ns=self.period_ns, delay_ns=self.delay_ns, sequence_bits=self.sequence_bits)


@kernel
def date(dating: Record, now_ns: int, sequence: int) -> int:
    """The number of the multiple. It is negative only if a corrupt sequence number names one before the first."""
    latest = now_ns // dating.period_ns
    number: int = max(0, min((now_ns - dating.delay_ns + dating.period_ns // 2) // dating.period_ns, latest))
    if dating.sequence_bits:
        span = 1 << dating.sequence_bits
        number += ((sequence - number + span // 2) & (span - 1)) - span // 2
        if number > latest:
            number -= span
        elif number < 0 and number + span <= latest:
            number += span
    return number
