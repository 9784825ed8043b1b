"""What a design must do, and one candidate for doing it."""

from dataclasses import dataclass
from typing import Literal

from netquant.core.types import Array
from netquant.synthesis.homogenize import Chains
from netquant.synthesis.request import InputLimit

# quantized: Theorem 3. sign: K = -Gamma B'P. exact: Theorem 1, which cancels K0 itself.
Theorem = Literal["quantized", "sign", "exact"]


@dataclass(frozen=True)
class Demand:
    """All that the LMI's gains depend on."""

    A: Array
    B: Array
    basis: Array | None
    x0: Array
    theorem: Theorem
    delta: float
    mu: float
    disturbance: Array | None  # D, with |w| <= 1
    limit: InputLimit | None
    settling_time: float | None
    tau: float | None


@dataclass(frozen=True)
class Problem:
    """A demand in the coordinates z."""

    chains: Chains
    theorem: Theorem
    z0: Array
    core: Array  # a small ellipsoid, core @ (unit ball), that the region must hold so that no axis collapses
    delta: float = 0.0
    mu: float = -1.0
    disturbance: Array | None = None
    effort: Array | None = None  # the size of an input is |effort @ u|; by default |u|
    tau: float | None = None  # fixed by the user
    roundness: float = 0.0  # the least eigenvalue of P^-1 scaled to a unit diagonal

    @property
    def vertices(self) -> Array:
        return self.chains.chain[None] if self.theorem == "exact" else self.chains.vertices()


@dataclass(frozen=True)
class Candidate:
    """P = whiten' whiten and u = K @ whiten @ pi, with the multipliers that go with them."""

    whiten: Array
    K: Array
    rho: float
    tau: float
    a: float
    peak: float
    tau_slope: float = 0.0  # d ln(peak) / d ln(tau), from the dual solution
    a_slope: float = 0.0
    better_a: float = 0.0
