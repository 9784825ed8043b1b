"""x' = Ax + Bu + disturbance, solved exactly by matrices that are worked out before the run.

From one sample to the next the state takes one whole step. By superposition, an input that changes by du
with s to go adds Gamma(s) du to it. So the samples do not depend, even in their rounding, on how often
anyone looks in between. A discrete model takes a new input at its next step.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from netquant.core.caching import cached
from netquant.core.specs import Matrix
from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import MATRIX, VECTOR, Handler, copy, fill, layout
from netquant.jit.sizes import SIZE
from netquant.parts.plants.base import PLANT, Forcing, Plant
from netquant.parts.plants.propagator import (
    JOINT,
    PROPAGATOR,
    digit_places,
    digit_spans,
    next_instant,
    pack_tables,
    propagate,
)
from netquant.parts.plants.state_space import Model

_TURN, _MOST_LOOKS = 0.2, 4096  # radians between looks
_LIFETIMES = 100  # in a period
_BEND, _MOST_LOOKS_FOR_BENDS = 0.02, 16  # |A| times the period, over the square of the looks

_STATE = layout(
    period_ns="i8",
    start_ns="i8",  # of this period
    channels=SIZE,
    propagator=PROPAGATOR,
    Phi=MATRIX,
    Gamma=MATRIX,
    response=MATRIX,
    sampled=VECTOR,
    first_input=VECTOR,
    switches=VECTOR,  # what the changes of input so far add to the next sample
    joint=JOINT,  # x, u and w at `joint_ns`
    joint_ns="i8",
    pulse=JOINT,
)


class LinearPlant(Plant):
    tag: ClassVar[str] = "linear"

    period_ns: int
    unit_ns: int = 1  # a discrete model's step
    whole: Matrix  # takes [x, u, w] to x a period later
    tables: Matrix  # for a mover
    rows: int

    def build(self, arena: Arena, port: Record) -> Handler:
        Phi, Gamma, response = np.split(self.whole, [self.states, self.states + self.inputs], axis=1)
        state = arena.record(
            _STATE, period_ns=self.period_ns, channels=response.shape[1], Phi=Phi, Gamma=Gamma, response=response
        )
        self.configure_propagator(arena, state["propagator"])
        return arena.handler(_flow, state)

    def configure_propagator(self, arena: Arena, propagator: Record) -> None:
        tables = arena.keep(self.tables.astype(float, copy=False))
        fill(propagator, n=self.states, m=self.inputs, rows=self.rows, columns=self.whole.shape[1], tables=tables)
        fill(propagator, unit_ns=self.unit_ns)


@cached
def _place_table(model: Model, place: int, entry: Array | None, dynamics: Array | None) -> Array:
    """It does not depend on the period, so a search over periods works it out once."""
    return model.transition(digit_spans(place) * (model.step_ns or 1), entry, dynamics)


def _moves(model: Model, period_ns: int, entry: Array | None = None, dynamics: Array | None = None) -> Array:
    """For each digit of each place, and last for the whole period."""
    places = range(digit_places(period_ns // (model.step_ns or 1)))
    tables = [_place_table(model, place, entry, dynamics) for place in places]
    return np.concatenate([*tables, model.transition(period_ns, entry, dynamics)[None]])


@cached
def linear_plant(model: Model, forcing: Forcing | None, period_ns: int) -> LinearPlant:
    (n, m), unit_ns = model.B.shape, model.step_ns or 1
    moves = _moves(model, period_ns)[:, :n]
    if forcing is not None:
        rows = n if forcing.dynamics is None else n + len(forcing.dynamics)
        forced = _moves(model, period_ns, forcing.entry, forcing.dynamics)[:, :rows, n:]
        moves = np.concatenate([np.pad(moves, [(0, 0), (0, rows - n), (0, 0)]), forced], axis=2)
    return LinearPlant(
        states=n,
        inputs=m,
        period_ns=period_ns,
        unit_ns=unit_ns,
        whole=moves[-1, :n],
        tables=pack_tables(moves[:-1]),
        rows=moves.shape[1],
    )


class IntersampleMotion(NamedTuple):
    """How a plant can move within one period."""

    looks: int  # so many, evenly spaced, miss no more than about 0.5% of |x|
    spread: tuple[float, float, float]  # |x| <= a |x at its start| + b max |u| + c


@cached
@np.errstate(all="ignore")
def intersample_motion(model: Model, forcing: Forcing | None, bounded: bool, period_ns: int) -> IntersampleMotion:
    """`bounded` says that each of the forcing's signals is at most 1 in size."""
    A, B = model.A, model.B
    if model.step_ns:
        return IntersampleMotion(min(period_ns // model.step_ns, _MOST_LOOKS), (math.inf, 0.0, math.inf))
    seconds, poles = period_ns / NS, np.linalg.eigvals(A)
    brief = -poles.real > np.maximum(np.abs(poles.imag), _LIFETIMES / seconds)  # it is over before it has swung
    turning = float(np.abs(poles.imag[~brief]).max(initial=0.0))
    if forcing is not None and forcing.dynamics is not None:
        turning = max(turning, float(np.linalg.norm(forcing.dynamics, 2)))
    bending = min(math.sqrt(np.linalg.norm(A, 2) * seconds / _BEND), _MOST_LOOKS_FOR_BENDS)
    looks = math.ceil(min(max(bending, turning * seconds / _TURN, 1), _MOST_LOOKS, period_ns))
    growth = math.exp(min(max(np.linalg.eigvalsh(A / 2 + A.T / 2)[-1], 0.0) * seconds, 700))
    push = 0.0 if forcing is None else float(np.linalg.norm(forcing.entry, axis=0).sum()) if bounded else math.inf
    return IntersampleMotion(looks, (growth, growth * seconds * float(np.linalg.norm(B, 2)), growth * seconds * push))


@kernel
def _begin_period(state: Record, port: Record) -> None:
    for i in range(port.n):
        state.sampled[i], state.joint[i], state.switches[i] = port.x[i], port.x[i], 0.0
    state.joint_ns = port.now
    copy(port.u, port.m, state.first_input)
    for j in range(state.channels):
        state.joint[port.n + port.m + j] = port.signal[j]


@kernel
def _superpose_switch(state: Record, port: Record) -> None:
    n, switched = port.n, False
    for j in range(port.m):
        state.pulse[n + j] = port.u[j] - state.joint[n + j]
        switched = switched or state.pulse[n + j] != 0.0
    if switched:
        for i in range(n):
            state.pulse[i] = 0.0
        propagate(state.propagator, state.pulse, state.start_ns + state.period_ns - port.now, n, n + port.m)
        for i in range(n):
            state.switches[i] += state.pulse[i]


@kernel
def _end_period(state: Record, port: Record) -> None:
    for i in range(port.n):
        added, total = state.switches[i], 0.0
        for j in range(state.channels):
            added += state.response[i, j] * port.signal[j]
        for j in range(port.m):
            total += state.Gamma[i, j] * state.first_input[j]
        for j in range(port.n):
            total += state.Phi[i, j] * state.sampled[j]
        port.x[i] = added + total
    state.start_ns += state.period_ns


@method(_STATE, PLANT)
def _flow(state: Record, port: Record, until_ns: int) -> int:
    n, m = port.n, port.m
    if port.now == state.start_ns:
        _begin_period(state, port)
    else:
        _superpose_switch(state, port)
    if until_ns == state.start_ns + state.period_ns:
        _end_period(state, port)
        return 0
    # `joint` catches up under the input before this one, and goes on only if somebody is looking.
    for time_ns in (port.now, until_ns if port.watched else port.now):
        stop_ns = next_instant(state.propagator, time_ns)
        if stop_ns > state.joint_ns:
            propagate(
                state.propagator, state.joint, stop_ns - state.joint_ns, state.propagator.rows, state.propagator.columns
            )
            copy(state.joint, n, port.x)
            state.joint_ns = stop_ns
        for j in range(m):
            state.joint[n + j] = port.u[j]
    return 0
