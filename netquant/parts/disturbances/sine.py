"""A sine. The signal w is its sine and cosine, which turn between the samples too, so it is exact."""

import math
from typing import Self

import numpy as np

from netquant.core.types import NS, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import Handler, layout
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT, Forcing
from netquant.readers.values import Real

_TURNS = 32  # rotating the last sine and cosine is quicker than computing them, and this few cannot drift

_STATE = layout(omega="f8", phase="f8", turn_sine="f8", turn_cosine="f8", turns_left="i8")


class Sine(Disturbance):
    """A sine of frequency `omega` and `phase`."""

    omega: Real = 1.0
    phase: Real = 0.0

    @property
    def frequency(self) -> float:
        return abs(self.omega)

    def peaking_at(self, seconds: float) -> Self:
        return self.model_copy(update={"phase": math.pi / 2 - self.omega * seconds}) if self.omega else self

    def forcing(self, site: DisturbanceSite) -> Forcing:
        return Forcing(np.hstack([site.directions, 0 * site.directions]), self.omega * np.array([[0, 1.0], [-1, 0]]))

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        turn = self.omega * site.period_ns / NS
        state = arena.record(
            _STATE, omega=self.omega, phase=self.phase, turn_sine=math.sin(turn), turn_cosine=math.cos(turn)
        )
        return arena.handler(_update, state)


@method(_STATE, PLANT)
def _update(state: Record, port: Record, time_ns: int) -> int:
    sine, cosine = port.signal[0], port.signal[1]
    if state.turns_left == 0:
        angle = state.omega * (time_ns / NS) + state.phase
        port.signal[0], port.signal[1], state.turns_left = math.sin(angle), math.cos(angle), _TURNS
    else:
        port.signal[0] = sine * state.turn_cosine + cosine * state.turn_sine
        port.signal[1] = cosine * state.turn_cosine - sine * state.turn_sine
        state.turns_left -= 1
    return 0
