"""What a disturbance is.

At each sample its method gets the plant's port and the time, and sets the signal w in `port.signal`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.numerics.homogeneity import Norm
from netquant.parts.kinds import Kind, Site
from netquant.parts.plants.base import Forcing
from netquant.readers.values import Numbers


@dataclass(frozen=True)
class DisturbanceSite(Site):
    directions: Array  # see `Disturbance.directions`
    norm: Norm | None  # the design's


class Disturbance(Kind):
    amplitude: Numbers | None = None
    matrix: Numbers | None = None

    bounded: ClassVar[bool] = True  # each channel's signal is at most 1 in size
    one_signal: ClassVar[bool] = True  # which drives all the columns of its matrix
    is_random: ClassVar[bool] = False
    dilated: ClassVar[bool] = False  # it shrinks with the state, along the design's dilation

    @property
    def frequency(self) -> float:
        """Return the frequency of its sine in rad/s, or 0 if it is no sine."""
        return 0.0

    def peaking_at(self, seconds: float) -> Self:
        """The same, but at its largest then, for a run too short to see all of it."""
        return self

    def warnings(self) -> list[str]:
        """Return what a user may not expect of the keys that were given."""
        return []

    def directions(self, B: Array) -> Array:
        """A column for each channel, at its full amplitude."""
        matrix = B if self.matrix is None else self.matrix
        scaled = matrix if self.amplitude is None else matrix * self.amplitude
        return scaled.sum(axis=1, keepdims=True) if self.one_signal else scaled

    def forcing(self, site: DisturbanceSite) -> Forcing:
        return Forcing(site.directions)

    @abstractmethod
    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler: ...
