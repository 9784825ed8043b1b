"""Which rows are recorded: the first `dense`, in case the run ends early, and then every `stride`-th."""

import math

import numpy as np

from netquant.core.specs import Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, fill, layout

ROWS = layout(address=ADDRESS, width="i8", dense="i8", stride="i8", recorded="i8", taken="i8")


class Recording(Spec):
    total: int
    dense: int  # 0 records none

    @property
    def stride(self) -> int:
        return math.ceil(self.total / max(self.dense, 1))

    def configure(self, arena: Arena, record: Record, width: int) -> Array:
        rows = np.empty((min(self.total, 2 * self.dense), width))
        fill(record, address=arena.reserve(rows), width=width, dense=self.dense, stride=self.stride)
        return rows

    def numbers(self, count: int) -> Array:
        """Which rows the first `count` that were recorded are."""
        later = -(-self.dense // self.stride) + np.arange(count - self.dense)
        return np.concatenate([np.arange(min(self.dense, count)), later * self.stride])

    def evenly_spaced(self, numbers: Array) -> Array:
        """Which to keep: all, unless the run went on past the rows that are recorded densely."""
        return np.asarray(numbers % (self.stride if len(numbers) > self.dense else 1) == 0)


@kernel
def claim_row(rows: Record, number: int) -> int:
    """The address to write this row at, or 0 if it is not recorded."""
    if number >= rows.dense and (rows.dense == 0 or number % rows.stride != 0):
        return 0
    rows.recorded += 1
    return int(rows.address + 8 * rows.width * (rows.recorded - 1))
