"""The values that were tried along one axis, the edges among them, and the values that would halve those edges.

An edge is a pair of neighbouring values that were tried, of which the first is good and the second is not.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from netquant.limits.probes import Probe, is_good
from netquant.numerics.rounding import round_significant

MOST_BISECTIONS = 40
# An edge is narrowed to this share of its value. Runs cost more than eigenvalues.
PRECISION = {"exact": 1e-3, "simulation": 8e-3}

Edge = tuple[float, float]


def round_middle(low: float, high: float, step: float) -> float:
    """Return a multiple of `step` near the middle, or for a step of 0 a number with few digits in the middle third.

    Periods of few digits have a short common cycle, which the exact test needs.
    """
    middle = (low + high) / 2
    if step:
        return round(round(middle / step) * step, 9)
    rounded = (round_significant(middle, digits) for digits in itertools.count(1))
    return float(next(value for value in rounded if abs(value - middle) <= (high - low) / 6))


@dataclass
class Bisection:
    """The probes along one axis, by their values."""

    finest: float  # no edge is made narrower than this
    step: float = 0.0  # every value must be a multiple of this, unless it is 0
    origin: float = 0.0  # near this value, as near zero, the precision is a share of the distance from it
    probes: dict[float, Probe] = field(default_factory=dict)

    def edges(self, holds: Callable[[Probe], bool] = is_good) -> list[Edge]:
        """Return the neighbours between which `holds` changes, each with the value at which it holds first."""
        pairs = itertools.pairwise(self.probes[value] for value in sorted(self.probes))
        return [(a.value, b.value) if holds(a) else (b.value, a.value) for a, b in pairs if holds(a) != holds(b)]

    def middles(self, edges: Iterable[Edge], precision: dict[str, float]) -> set[float]:
        """Return a new value inside each edge that is wider than the precision of its probes' methods."""
        middles = set()
        for low, high in map(sorted, edges):
            share = max(precision[self.probes[end].method] for end in (low, high))
            size = min(abs(end - zero) for end in (low, high) for zero in (0.0, self.origin))
            if high - low > max(share * size, self.finest):
                middles.add(round_middle(low, high, self.step))
        return middles - self.probes.keys()
