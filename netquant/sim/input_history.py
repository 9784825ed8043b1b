"""The inputs that the estimator has issued, and its model's response to them.

An entry of the history holds the time at which an input reaches the actuator, and that input v. In most loops v acts
from then until the next entry. In general, the actuator's output moves from its value a at that time towards v at the
slew limit, and reaches the plant after the dead time. So, at a time s after the entry's time plus its dead time,

    u = a + sign(v − a) · min(slew · s, |v − a|).

Before the first entry, u is the actuator's rest input. Time is cut wherever some input starts or ends a ramp, so the
response is exact. The vector x is the filter's [state, u, d, d'].
"""

import math

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.specs import Matrix, Spec
from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, VECTOR, copy, fill, layout, pointer
from netquant.jit.sizes import SIZE
from netquant.parts.plants.linear import LinearPlantSpec
from netquant.parts.plants.propagator import JOINT, PROPAGATOR, next_instant
from netquant.parts.plants.propagator import propagate as propagate_held
from netquant.sim.slew import NEVER_NS

_INTEGERS = ("i8", (MAX_STATES,))
INPUT_HISTORY = layout(
    n=SIZE,
    m=SIZE,
    period_ns="i8",
    count="i8",  # the entries so far, of which the rings hold the last `memory`
    memory="i8",
    times=ADDRESS,
    values=ADDRESS,  # v
    is_piecewise=SIZE,  # whether it has an InputPathSpec, which the rest of the fields serve
    starts=ADDRESS,  # a
    dead_time_ns=_INTEGERS,
    acting=_INTEGERS,  # for each input, the entry that was last found to act, or -1 for the rest input
    slew=VECTOR,
    rest=VECTOR,
    ramp_propagator=PROPAGATOR,
    ramp=JOINT,  # [state, u, r, r'], for the response to the ramps r alone
)


class InputPathSpec(Spec):
    """This spec says what happens to an input between the actuator and the plant."""

    dead_times_ns: list[int]
    rest: Matrix
    slew: Matrix
    ramp_model: LinearPlantSpec | None  # its signal w is a ramp r and its rate r'; None without a slew limit


def configure_history(
    arena: Arena, history: Record, model: LinearPlantSpec, memory: int, path: InputPathSpec | None
) -> None:
    """Fill an INPUT_HISTORY record that holds so many entries."""
    m = model.inputs
    fill(history, n=model.states, m=m, period_ns=model.period_ns, memory=memory)
    fill(history, times=arena.keep(np.zeros(memory, np.int64)), values=arena.keep(np.zeros((memory, m))))
    if path is not None:
        fill(history, is_piecewise=True, starts=arena.keep(np.zeros((memory, m))))
        fill(history, dead_time_ns=path.dead_times_ns, rest=path.rest, slew=path.slew)
        if path.ramp_model is not None:
            path.ramp_model.configure_propagator(arena, history["ramp_propagator"])


@kernel
def inputs_of(history: Record, entry: int) -> Array:
    """Return the entry's v, which may be written to."""
    values: Array = pointer(history.values + 8 * (entry % history.memory) * history.m, np.float64)
    return values


@kernel
def record_input(history: Record, time_ns: int, u: Array) -> None:
    """Add an entry. In a piecewise history, each of its inputs must then be given by `set_input`."""
    pointer(history.times, np.int64)[history.count % history.memory] = time_ns
    copy(u, history.m, inputs_of(history, history.count))
    history.count += 1


@kernel
def set_input(history: Record, entry: int, j: int, value: float) -> None:
    """Set v and a for input j of an entry of a piecewise history. The entry before it must have that input."""
    start, _, _ = _actuator_output(history, entry - 1, j, pointer(history.times, np.int64)[entry % history.memory])
    pointer(history.starts, np.float64)[entry % history.memory * history.m + j] = start
    inputs_of(history, entry)[j] = value


@kernel
def propagate(history: Record, propagator: Record, x: Array, now_ns: int, until_ns: int) -> None:
    """Solve the model for x from `now_ns` to `until_ns`, in place. Its u becomes the input that acted last."""
    if history.is_piecewise:
        propagate_piecewise(history, propagator, x, now_ns, until_ns)
        return
    times, values = pointer(history.times, np.int64), pointer(history.values, np.float64)
    m, memory = history.m, history.memory
    upcoming, oldest = history.count, max(history.count - memory + 1, 0)
    while upcoming > oldest and times[(upcoming - 1) % memory] > now_ns:
        upcoming -= 1
    while now_ns < until_ns:
        for j in range(m):
            x[history.n + j] = values[(upcoming - 1) % memory * m + j] if upcoming else 0.0
        stop_ns = min(until_ns, now_ns + history.period_ns)  # The propagator's tables reach one period.
        if upcoming < history.count and times[upcoming % memory] <= stop_ns:
            stop_ns = times[upcoming % memory]
            upcoming += 1
        propagate_held(propagator, x, stop_ns - now_ns, propagator.rows, propagator.columns)
        now_ns = stop_ns


@kernel
def propagate_piecewise(history: Record, propagator: Record, x: Array, now_ns: int, until_ns: int) -> None:
    """Do as `propagate` for a piecewise history. In each piece, the response to the ramps is added to that to u."""
    n, m, ramp, ramp_propagator = history.n, history.m, history.ramp, history.ramp_propagator
    while now_ns < until_ns:
        stop_ns, has_ramp = min(until_ns, now_ns + history.period_ns), False
        for j in range(m):
            dead_time_ns = history.dead_time_ns[j]
            next_ns = _find_acting(history, j, now_ns - dead_time_ns)
            u, rate, ramp_end_ns = _actuator_output(history, history.acting[j], j, now_ns - dead_time_ns)
            x[n + j], ramp[n + 2 * m + j] = u, rate
            stop_ns = min(stop_ns, min(next_ns, ramp_end_ns) + dead_time_ns)
            has_ramp |= rate != 0.0
        stop_ns = next_instant(propagator, stop_ns)
        propagate_held(propagator, x, stop_ns - now_ns, propagator.rows, propagator.columns)
        if has_ramp:
            for i in range(n + 2 * m):
                ramp[i] = 0.0
            propagate_held(ramp_propagator, ramp, stop_ns - now_ns, ramp_propagator.rows, ramp_propagator.columns)
            for i in range(n):
                x[i] += ramp[i]
        now_ns = stop_ns
    for j in range(m):
        _find_acting(history, j, until_ns - history.dead_time_ns[j] - 1)
        x[n + j] = _actuator_output(history, history.acting[j], j, until_ns - history.dead_time_ns[j])[0]


@kernel
def _find_acting(history: Record, j: int, time_ns: int) -> int:
    """Set `acting[j]` to the last entry that has reached the actuator by this time. Return when the next one does."""
    times, memory = pointer(history.times, np.int64), history.memory
    oldest = max(history.count - memory, -1)
    entry = max(oldest, min(history.acting[j], history.count - 1))
    while entry > oldest and times[entry % memory] > time_ns:
        entry -= 1
    while entry + 1 < history.count and times[(entry + 1) % memory] <= time_ns:
        entry += 1
    history.acting[j] = entry
    return int(times[(entry + 1) % memory]) if entry + 1 < history.count else NEVER_NS


@kernel
def _actuator_output(history: Record, entry: int, j: int, time_ns: int) -> tuple[float, float, int]:
    """Return input j's value and rate at this time under this entry, and when that rate ends."""
    if entry < 0:
        return history.rest[j], 0.0, NEVER_NS
    place, target = entry % history.memory, inputs_of(history, entry)[j]
    start, start_ns = (
        pointer(history.starts, np.float64)[place * history.m + j],
        pointer(history.times, np.int64)[place],
    )
    seconds = abs(target - start) / history.slew[j]
    end_ns = start_ns + int(min(seconds * NS, NEVER_NS / 4)) if seconds > 0.0 else start_ns
    if time_ns >= end_ns or end_ns == start_ns:
        return target, 0.0, NEVER_NS
    rate = math.copysign(history.slew[j], target - start)
    return start + rate * ((time_ns - start_ns) * 1e-9), rate, end_ns
