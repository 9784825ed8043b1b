"""What a design must do, and one candidate for doing it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from netquant.core.types import Array
from netquant.parts.quantizers.base import Quantizer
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
    modes: Array | None
    levels: Array | None
    x0: Array
    theorem: Theorem
    quantizer: Quantizer | None  # whose delta it is, unless that is given
    delta: float | None
    mu: float
    disturbance: Array | None  # D, with |w| <= 1
    vanishing: bool
    limit: InputLimit | None
    settling_time: float | None
    tau: float | None
    brisk: float = 0.0  # the least input of a modest design, if not that which moves the state by |x0| a second
    patient: bool = False  # look for the least input with care, which takes long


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
    floor: float = 0.0  # the least V at which weak couplings are allowed for

    @property
    def vertices(self) -> Array:
        """With weak couplings the bare chains are among them, so that the gains go on working below the floor."""
        vertices = self.chains.vertices(1.0, self.floor, closed=self.theorem != "exact")
        return np.array([self.chains.chain, *vertices]) if self.chains.weak.any() else vertices


@dataclass(frozen=True)
class LmiSolution:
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
