"""The sum of a scenario's disturbances, as the design and the analysis see it. Most sums have a single part."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netquant.core.types import Array
from netquant.numerics.homogeneity import Norm
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import Forcing, stack_forcings


@dataclass(frozen=True)
class DisturbanceSum:
    """Disturbances that all add to x'. Its signal w is theirs, one after the other."""

    parts: tuple[Disturbance, ...]

    @property
    def bounded(self) -> bool:
        """Whether one bound covers all parts. None covers both a part that vanishes at the origin and another."""
        return all(part.bounded for part in self.parts) and not (self.dilated and len(self.parts) > 1)

    @property
    def dilated(self) -> bool:
        """Whether some part shrinks with the state, along the design's dilation."""
        return any(part.dilated for part in self.parts)

    @property
    def is_random(self) -> bool:
        """Whether the seed matters."""
        return any(part.is_random for part in self.parts)

    @property
    def frequencies(self) -> list[float]:
        """The frequencies of its sines in rad/s, in the order of the parts."""
        return [part.frequency for part in self.parts if part.frequency]

    def changed(self, change: Callable[[Disturbance], Disturbance]) -> "DisturbanceSum":
        """Return the sum with each part changed by this function."""
        return DisturbanceSum(tuple(map(change, self.parts)))

    def directions(self, B: Array) -> Array:
        """Return what each independent signal adds to x' at its full amplitude, as a column."""
        return np.hstack([part.directions(B) for part in self.parts])

    def forcing(self, B: Array, norm: Norm | None = None) -> Forcing:
        """Return how its signal enters a plant with this B. `norm` is the design's homogeneous norm, if it has one."""
        return stack_forcings([part.forcing(DisturbanceSite(0, 0, part.directions(B), norm)) for part in self.parts])
