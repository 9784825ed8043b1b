"""The contract that every kind of disturbance keeps.

A disturbance is a signal w that enters x' through a matrix. At each sample its method gets the plant's port and the
time, and writes w to `port.signal`. Its `Forcing` tells the plant the matrix, and how w moves until the next sample.
A `TimedDisturbance` needs no method: it lists its jumps, and the plant's node makes each at its exact time.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from netquant.core.types import Array, Record, nanoseconds
from netquant.core.wording import time_text
from netquant.jit.arena import Arena
from netquant.jit.records import NO_HANDLER, Handler
from netquant.numerics.homogeneity import Norm
from netquant.parts.kinds import Kind, Site
from netquant.parts.plants.base import Forcing
from netquant.readers.values import Numbers, Seconds


@dataclass(frozen=True)
class DisturbanceSite(Site):
    """What a disturbance is told about its run."""

    directions: Array  # see `Disturbance.directions`
    norm: Norm | None  # the design's homogeneous norm, if it has one


class Disturbance(Kind):
    """A kind of disturbance. Its fields are its keys in [plant.disturbance]."""

    amplitude: Numbers | None = None  # one for each column of the matrix
    matrix: Numbers | None = None  # B, unless it is given

    one_signal: ClassVar[bool] = True  # whether a single signal drives all the columns of the matrix
    is_random: ClassVar[bool] = False  # whether the seed matters
    dilated: ClassVar[bool] = False  # whether it shrinks with the state, along the design's dilation

    @property
    def bounded(self) -> bool:
        """Whether no entry of w exceeds 1 in size."""
        return True

    @property
    def frequency(self) -> float:
        """The frequency of its sine in rad/s, or 0 if it is no sine."""
        return 0.0

    def peaking_at(self, seconds: float) -> Self:
        """Return the disturbance shifted so that it peaks at this time, for a run too short to see all of it."""
        return self

    def times(self, factor: float) -> Self:
        """Return the disturbance so many times as large."""
        return self.model_copy(
            update={"amplitude": np.multiply(factor, 1.0 if self.amplitude is None else self.amplitude)}
        )

    def with_phase(self, phase: float) -> Self:
        """Return the disturbance with this phase in radians, if it has a phase."""
        return self.model_copy(update={"phase": phase}) if self.has_phase else self

    @property
    def has_phase(self) -> bool:
        """Whether it has the key `phase`."""
        return "phase" in type(self).model_fields

    def warnings(self) -> list[str]:
        """Return what a user may not expect of the keys that were given."""
        return []

    def directions(self, B: Array) -> Array:
        """Return what each independent signal adds to x' at its full amplitude, as a column."""
        matrix = B if self.matrix is None else self.matrix
        scaled = matrix if self.amplitude is None else matrix * self.amplitude
        return scaled.sum(axis=1, keepdims=True) if self.one_signal else scaled

    def signals(self, B: Array) -> int:
        """Return the length of its signal w."""
        return int(self.directions(B).shape[1])

    def forcing(self, site: DisturbanceSite) -> Forcing:
        """Return how w enters the plant. By default it is held for a period, and acts along `site.directions`."""
        return Forcing(site.directions)

    @abstractmethod
    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        """Allocate the disturbance's state, and return the method that writes `port.signal`."""


class TimedDisturbance(Disturbance):
    """A disturbance that comes at the time `start`. The loop's recovery from it is judged."""

    start: Seconds = 0.0

    @property
    def start_ns(self) -> int:
        """The time at which it comes."""
        return nanoseconds(self.start)

    @property
    def end(self) -> float:
        """The time in seconds of its last jump."""
        return self.start

    @property
    def title(self) -> str:
        """Its name in a sentence, such as "the kick at 5 s"."""
        return f"the {self.kind} at {time_text(self.start)}"

    def peaking_at(self, seconds: float) -> Self:
        return self.model_copy(update={"start": 0.0})

    def signal_jumps(self) -> list[tuple[int, float]]:
        """Return each time at which its signal w jumps, with the size of the jump. Before the first, w is zero."""
        return []

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        return NO_HANDLER
