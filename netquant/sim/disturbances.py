"""The plant's disturbances during a run: the sum of their signals, and the jumps of x and w that come at set times."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import (
    ADDRESS,
    HANDLER,
    NO_HANDLER,
    Handler,
    call,
    copy,
    fill,
    layout,
    locate,
    pointer,
    record_at,
)
from netquant.numerics.homogeneity import Norm
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.kinds import reader
from netquant.parts.plants.base import PLANT
from netquant.sim.slew import NEVER_NS

# A term of a sum has a port of its own, from which its signal is copied to its place in the plant's.
_TERM = layout(update=HANDLER, port=ADDRESS, offset="i8", signals="i8", next=ADDRESS)
_SUM = layout(first=ADDRESS)

JUMPS = layout(
    next_ns="i8",
    next="i8",  # the number of the next jump
    times=ADDRESS,  # they end with NEVER_NS
    sizes=ADDRESS,  # a row for each jump, with what it adds to x and to w
    width="i8",
)


class DisturbanceSpec(Spec):
    """This spec holds a kind of disturbance, and says how it enters the plant."""

    settings: Annotated[Disturbance, reader(lambda table: DISTURBANCES[table["kind"]].from_wire(table))]
    seed: int
    directions: Matrix
    norm: Norm | None

    def site(self, period_ns: int) -> DisturbanceSite:
        """Return what the kind needs to know of the loop in order to be built."""
        return DisturbanceSite(self.seed, period_ns, self.directions, self.norm)


def build_disturbances(arena: Arena, specs: Sequence[DisturbanceSpec], plant: Record, period_ns: int) -> Handler:
    """Return the handler that writes the signals of all these disturbances to the plant's port at a sample."""
    if len(specs) == 1:
        return specs[0].settings.build(arena, specs[0].site(period_ns), plant)
    offset, terms = 0, []
    for spec in specs:
        port, site = arena.record(PLANT, n=plant["n"], m=plant["m"]), spec.site(period_ns)
        signals = spec.settings.forcing(site).entry.shape[1]
        update = spec.settings.build(arena, site, port)
        plant["signal"][offset : offset + signals] = port["signal"][:signals]
        if update != NO_HANDLER:
            terms.append(arena.record(_TERM, update=update, port=locate(port), offset=offset, signals=signals))
        offset += signals
    for term, following in pairwise(terms):
        term["next"] = locate(following)
    return arena.handler(_update_terms, arena.record(_SUM, first=locate(terms[0]))) if terms else NO_HANDLER


@method(_SUM, PLANT)
def _update_terms(state: Record, plant: Record, time_ns: int) -> int:
    address = state.first
    while address:
        term = record_at(address, _TERM)
        port = record_at(term.port, PLANT)
        copy(plant.x, plant.n, port.x)
        call(term.update, port, time_ns)
        for j in range(term.signals):
            plant.signal[term.offset + j] = port.signal[j]
        address = term.next
    return 0


class JumpsSpec(Spec):
    """This spec lists the jumps in the order of their times. Each row of `sizes` is added to [x, w]."""

    times_ns: list[int]
    sizes: Matrix

    def configure(self, arena: Arena, record: Record) -> None:
        """Fill a JUMPS record."""
        times = np.array([*self.times_ns, NEVER_NS], np.int64)
        fill(record, next_ns=times[0], times=arena.keep(times))
        fill(record, sizes=arena.keep(self.sizes.astype(float)), width=self.sizes.shape[-1])


@kernel
def make_jumps(jumps: Record, plant: Record) -> None:
    """Make the jumps that are due now."""
    while jumps.next_ns == plant.now:
        size = pointer(jumps.sizes + 8 * jumps.width * jumps.next, np.float64)
        for i in range(plant.n):
            plant.x[i] += size[i]
        for j in range(jumps.width - plant.n):
            plant.signal[j] += size[plant.n + j]
        jumps.next += 1
        jumps.next_ns = pointer(jumps.times, np.int64)[jumps.next]
