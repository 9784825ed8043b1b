"""The disturbance of the paper's Corollary 1, which vanishes at the origin.

It is d(ln V) E a sin(omega t + phase) / max(V, 1), where d is the design's dilation, V the homogeneous norm of x, E the
matrix and a the amplitude. The signal w is this vector in the dilation's coordinates z.
"""

import math
from typing import ClassVar

import numpy as np

from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import VECTOR, Handler, layout
from netquant.numerics.homogeneity import NORM, dilate, project
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT, Forcing
from netquant.readers.values import Real

_STATE = layout(omega="f8", phase="f8", direction=VECTOR, norm=NORM)


class Vanishing(Disturbance):
    """A sine that is zero at the origin, and may be mismatched."""

    omega: Real = 1.0
    phase: Real = 0.0
    dilated: ClassVar[bool] = True

    @property
    def frequency(self) -> float:
        return abs(self.omega)

    def signals(self, B: Array) -> int:
        return len(B)

    def forcing(self, site: DisturbanceSite) -> Forcing:
        assert site.norm is not None
        return Forcing(np.linalg.inv(site.norm.basis))

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        assert site.norm is not None
        direction = site.norm.basis @ site.directions[:, 0]
        state = arena.record(_STATE, omega=self.omega, phase=self.phase, direction=direction)
        site.norm.configure(state["norm"])
        return arena.handler(_update, state)


@method(_STATE, PLANT)
def _update(state: Record, port: Record, time_ns: int) -> int:
    V = project(state.norm, port.x)
    dilate(state.norm, state.direction, V, port.signal)
    for j in range(port.n):
        port.signal[j] *= math.sin(state.omega * (time_ns / NS) + state.phase) / max(V, 1.0)
    return 0
