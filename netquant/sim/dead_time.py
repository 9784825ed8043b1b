"""The plant's dead time: a ring of the actuator's past outputs, from which each input acts after its own time.

An entry holds a time, and the actuator's output u and its rate du/dt from then until the next entry.
"""

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.specs import Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, fill, layout, pointer
from netquant.sim.slew import NEVER_NS

_INTEGERS = ("i8", (MAX_STATES,))
DEAD_TIME = layout(
    times=ADDRESS,
    values=ADDRESS,  # a row [u, du/dt] for each entry
    capacity="i8",
    newest="i8",  # the number of the newest entry; its place in the ring is that modulo the capacity
    overflowed="?",
    delay_ns=_INTEGERS,
    acting=_INTEGERS,  # for each input, the number of the entry that acts on the plant
)


class DeadTimeSpec(Spec):
    """This spec holds each input's dead time, and how many changes of input may wait in the longest."""

    delays_ns: list[int]
    capacity: int

    def configure(self, arena: Arena, record: Record, rest: Array) -> None:
        """Fill a DEAD_TIME record. The input was `rest` at all times before the run."""
        times, values = np.empty(self.capacity, np.int64), np.empty((self.capacity, 2 * len(rest)))
        times[0], values[0] = -max(self.delays_ns) - 1, np.append(rest, 0 * rest)
        fill(record, times=arena.reserve(times, 1), values=arena.reserve(values, 1))
        fill(record, capacity=self.capacity, delay_ns=self.delays_ns)


@kernel
def append_output(dead_time: Record, u: Array, rate: Array, m: int, now_ns: int) -> None:
    """Note that from now on the actuator's output starts at `u` and changes at this rate."""
    times, values = pointer(dead_time.times, np.int64), pointer(dead_time.values, np.float64)
    if times[dead_time.newest % dead_time.capacity] != now_ns:
        dead_time.newest += 1
    place = dead_time.newest % dead_time.capacity
    times[place] = now_ns
    for j in range(m):
        values[2 * m * place + j], values[2 * m * place + m + j] = u[j], rate[j]
        dead_time.overflowed |= dead_time.newest - dead_time.acting[j] >= dead_time.capacity


@kernel
def release_inputs(dead_time: Record, plant: Record) -> int:
    """Give the plant the inputs that are due by now. Return when the next is due."""
    times, capacity, next_ns = pointer(dead_time.times, np.int64), dead_time.capacity, NEVER_NS
    for j in range(plant.m):
        while dead_time.acting[j] < dead_time.newest:
            due_ns = times[(dead_time.acting[j] + 1) % capacity] + dead_time.delay_ns[j]
            if due_ns > plant.now:
                next_ns = min(next_ns, due_ns)
                break
            dead_time.acting[j] += 1
    update_acting_inputs(dead_time, plant)
    return next_ns


@kernel
def update_acting_inputs(dead_time: Record, plant: Record) -> None:
    """Set the plant's u and du/dt to their present values, according to the entries that have been released."""
    times, values, m = pointer(dead_time.times, np.int64), pointer(dead_time.values, np.float64), plant.m
    for j in range(m):
        place = dead_time.acting[j] % dead_time.capacity
        plant.u_rate[j] = values[2 * m * place + m + j]
        elapsed_ns = plant.now - dead_time.delay_ns[j] - times[place]
        plant.u[j] = values[2 * m * place + j] + plant.u_rate[j] * (elapsed_ns * 1e-9)
