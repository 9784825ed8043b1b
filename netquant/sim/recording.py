"""A long run records only some of its rows: the first `dense`, in case it ends early, and then every `stride`-th."""

import math

import numpy as np

from netquant.core.specs import Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, fill, layout

# `recorded` counts the rows that were written, and `taken` those that the results have been given.
ROWS = layout(address=ADDRESS, width="i8", dense="i8", stride="i8", recorded="i8", taken="i8")


class Recording(Spec):
    """This spec says which rows of a table are recorded."""

    total: int  # the rows of a complete run
    dense: int  # with 0, none is recorded

    @property
    def stride(self) -> int:
        """Return the least spacing at which `dense` rows cover the whole run."""
        return math.ceil(self.total / max(self.dense, 1))

    def configure(self, arena: Arena, record: Record, width: int) -> Array:
        """Fill a ROWS record, and return the array of `width` columns that the rows are written to."""
        rows = np.empty((min(self.total, 2 * self.dense), width))
        fill(record, address=arena.reserve(rows), width=width, dense=self.dense, stride=self.stride)
        return rows

    def numbers(self, count: int) -> Array:
        """Return the numbers, within the run, of the first `count` recorded rows."""
        later = math.ceil(self.dense / self.stride) + np.arange(count - self.dense)
        return np.concatenate([np.arange(min(self.dense, count)), later * self.stride])

    def evenly_spaced(self, numbers: Array) -> Array:
        """Return a mask of the rows to keep: all, or every `stride`-th if the run outlasted the dense ones."""
        return np.asarray(numbers % (self.stride if len(numbers) > self.dense else 1) == 0)


@kernel
def claim_row(rows: Record, number: int) -> int:
    """Return the address at which to write the row with this number, or 0 if it is not to be recorded."""
    if number >= rows.dense and (rows.dense == 0 or number % rows.stride != 0):
        return 0
    rows.recorded += 1
    return int(rows.address + 8 * rows.width * (rows.recorded - 1))
