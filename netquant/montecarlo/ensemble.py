"""Which runs are made of a scenario: their seeds, their starts and their plants."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netquant.core.types import length
from netquant.parts.disturbances.base import Disturbance
from netquant.scenario.network import Network
from netquant.scenario.scenario import Scenario

# A variation turns a network into its k-th variant. Equal arguments give the same variant in every process.
Variation = Callable[[Network, int], Network]

PERTURBATION = 0.1  # the share by which `Perturbations` moves each entry of x0
_START_STREAM = 100  # keeps the draws of starts apart from those of the loop's parts


@dataclass(frozen=True)
class Ensemble:
    """A set of numbered runs. Run k is variant k // seeds of the scenario, with its seed raised by k % seeds."""

    numbers: Sequence[int] = range(1)
    seeds: int = 1
    variations: Sequence[Variation] = ()

    @classmethod
    def of_seeds(cls, network: Network, seeds: int) -> "Ensemble":
        """Return so many seeds of the scenario itself, or one if nothing in it is random."""
        return cls(range(seeds if network.is_random else 1), seeds)

    @classmethod
    def perturbed(cls, stream: tuple[int, ...], runs: int, model_error: float, plants: int | None = None) -> "Ensemble":
        """Return runs that each have their own seed and start, on so many plants that are wrong by `model_error`."""
        variations: list[Variation] = [Perturbations(stream)]
        if model_error:
            variations.append(WrongPlants(stream, model_error, plants))
        return cls(range(runs), 1, variations)

    def split(self, runs: int) -> list["Ensemble"]:
        """Return the ensemble in parts of so many runs, for several workers."""
        return [
            replace(self, numbers=self.numbers[start : start + runs]) for start in range(0, len(self.numbers), runs)
        ]

    def variant(self, network: Network, index: int) -> Network:
        """Return the network after every variation."""
        for vary in self.variations:
            network = vary(network, index)
        return network


@dataclass(frozen=True)
class Starts:
    """Moves each entry of x0 by up to the share `spread`, or without one turns x0 in any direction."""

    spread: float | None

    def __call__(self, network: Network, index: int) -> Network:
        return network.changed(lambda loop: self._moved(loop, index))

    def _moved(self, loop: Scenario, index: int) -> Scenario:
        rng, n = np.random.default_rng([loop.seed, _START_STREAM, index]), len(loop.x0)
        if self.spread is None:
            direction = rng.normal(size=n)
            x0 = direction * (length(loop.x0) / length(direction))
        else:
            x0 = loop.x0 * (1 + self.spread * rng.uniform(-1, 1, n))
        same_design = loop.designed_law.model_copy(update={"x0": loop.design_start})
        return replace(loop, x0=x0, designed_law=same_design)


@dataclass(frozen=True)
class Perturbations:
    """Draws a seed, a start near x0 or -x0, and the disturbance's phase. Two `stream`s share no run."""

    stream: tuple[int, ...]

    def __call__(self, network: Network, index: int) -> Network:
        rng = np.random.default_rng([network.seed, *self.stream, index])
        network = network.changed(lambda loop: self._perturbed(loop, rng, index))
        return network.reseeded(int(rng.integers(2**62)))

    def _perturbed(self, loop: Scenario, rng: np.random.Generator, index: int) -> Scenario:
        n, disturbance = len(loop.x0), loop.disturbance
        nudge = np.zeros(n)
        if index % 2 and loop.x0.any():  # every other run also moves the entries that are zero, within the tolerance
            nudge += loop.state_tolerance / math.sqrt(n) * (1.0 if loop.units is None else loop.units)
        x0 = loop.x0 + np.where(loop.x0 == 0, nudge, PERTURBATION * loop.x0) * rng.uniform(-1, 1, n)
        if loop.reference is None and loop.is_linear:
            x0 *= rng.choice([-1, 1])

        def shifted(part: Disturbance) -> Disturbance:
            return part.with_phase(rng.uniform(0, 2 * math.pi)) if part.has_phase else part

        disturbance = disturbance and disturbance.changed(shifted)
        return replace(loop, x0=x0, disturbance=disturbance)


@dataclass(frozen=True)
class WrongPlants:
    """Makes A and B each too large or too small by the share `error`: as a whole, or entry by entry, in turn."""

    stream: tuple[int, ...]
    error: float
    count: int | None = None  # after so many, the plants repeat

    def __call__(self, network: Network, index: int) -> Network:
        index = index if self.count is None else index % self.count
        rng = np.random.default_rng([*self.stream, index])

        def wrong(loop: Scenario) -> Scenario:
            A, B = (
                matrix * (1 + self.error * rng.choice([-1, 1], size=matrix.shape if index % 2 else ()))
                for matrix in (loop.A, loop.B)
            )
            return replace(loop, plant=replace(loop.plant, A=A, B=B))

        return network.changed(wrong)
