"""Which runs are made of a scenario. `variations.py` has the ways in which they can differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from netquant.scenario.network import Network

# A variation turns a network into its k-th variant. Equal arguments give the same variant in every process.
Variation = Callable[[Network, int], Network]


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
