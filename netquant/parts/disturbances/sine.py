"""A sinusoidal disturbance. Its signal w = (sin, cos) rotates between the samples too, so the response is exact."""

import math
from typing import Self

import numpy as np

from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import Handler, layout
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT, Forcing
from netquant.readers.values import Real

_ROTATIONS = 32  # rotating w is quicker than calling sin and cos, and so few rotations in a row cannot drift

_STATE = layout(omega="f8", phase="f8", step_sin="f8", step_cos="f8", rotations_left="i8")


class Sine(Disturbance):
    """A sine of frequency `omega` and `phase`."""

    omega: Real = 1.0
    phase: Real = 0.0

    @property
    def frequency(self) -> float:
        return abs(self.omega)

    def peaking_at(self, seconds: float) -> Self:
        return self.model_copy(update={"phase": math.pi / 2 - self.omega * seconds}) if self.omega else self

    def signals(self, B: Array) -> int:
        return 2

    def forcing(self, site: DisturbanceSite) -> Forcing:
        oscillator = self.omega * np.array([[0, 1.0], [-1, 0]])
        return Forcing(np.hstack([site.directions, 0 * site.directions]), oscillator)

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        step = self.omega * site.period_ns / NS
        state = arena.record(
            _STATE, omega=self.omega, phase=self.phase, step_sin=math.sin(step), step_cos=math.cos(step)
        )
        return arena.handler(_update, state)


@method(_STATE, PLANT)
def _update(state: Record, port: Record, time_ns: int) -> int:
    sine, cosine = port.signal[0], port.signal[1]
    if state.rotations_left == 0:
        angle = state.omega * (time_ns / NS) + state.phase
        port.signal[0], port.signal[1] = math.sin(angle), math.cos(angle)
        state.rotations_left = _ROTATIONS
    else:
        port.signal[0] = sine * state.step_cos + cosine * state.step_sin
        port.signal[1] = cosine * state.step_cos - sine * state.step_sin
        state.rotations_left -= 1
    return 0
