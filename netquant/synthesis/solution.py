"""The answer to a request: gains, the code that goes with them, and what can be proved of the pair."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array
from netquant.numerics.homogeneity import Norm
from netquant.parts.laws.base import Feedback
from netquant.parts.quantizers.base import Code
from netquant.synthesis.certificate import Decay, Inequality, Sphere
from netquant.synthesis.homogenize import Chains
from netquant.synthesis.modal_reduction import Split


class Gains(NamedTuple):
    P: Array | None
    K: Array
    basis: Array | None = None  # these three are as in a scenario
    modes: Array | None = None
    levels: Array | None = None


@dataclass(frozen=True)
class Certificate:
    decay: Decay
    region: float | None  # it holds for V up to this; None is everywhere
    floor: float = 0.0  # and from this on; below it, weak couplings may outweigh the gains


@dataclass(frozen=True)
class Dilation:
    """The part of a solution that only a homogeneous law has. It is about the modes of `part`, but `norm` takes x."""

    part: Split
    chains: Chains
    sphere: Sphere
    norm: Norm
    inequality: Inequality
    disturbance: Array | None  # the D of the inequality, in the coordinates z
    delta: float
    layer: float

    def time_from(self, x: Array, rho: float) -> float:
        return time_to_origin(self.norm, x, rho)


def ball(chains: Chains, sphere: Sphere, mu: float, radius: float) -> Array:
    """The set V <= radius is this matrix times the unit ball."""
    with np.errstate(over="ignore", invalid="ignore"):
        spans = chains.inverse * radius ** chains.weights(mu) @ (chains.basis @ sphere.unwhiten)
    return np.asarray(np.nan_to_num(spans, nan=np.inf))


def time_to_origin(norm: Norm, x: Array, rho: float) -> float:
    """The time in which dV/dt = -rho V^(1 + mu) reaches zero."""
    return float(norm.of(x) ** -norm.mu / (-norm.mu * rho))


@dataclass(frozen=True, eq=False)
class Solution:
    feedback: Feedback
    code: Code
    peak_input: float
    input_peaks: Array | float  # of each input
    extent: Array  # how far each state may go
    horizon: float | None  # about the longest that settling should take
    pace: float  # about how quickly the loop closes in, in 1/s
    objection: str | None  # what stands against a certificate
    dilation: Dilation | None = None
    certificate: Certificate | None = None
    certified: bool = False
    warnings: tuple[str, ...] = ()
    view: Array | None = None  # takes the state to what the code quantizes, if that is only some of its modes

    @property
    def gains(self) -> Gains:
        if (dilation := self.dilation) is None:
            return Gains(self.feedback.P, self.feedback.K)
        levels = None if dilation.chains.is_exact else dilation.chains.levels
        return Gains(self.feedback.P, self.feedback.K, dilation.chains.basis, dilation.part.modes, levels)

    def settling_bound(self, x0: Array) -> float | None:
        """The certified time to the origin, or to the boundary layer or the floor if there is one."""
        if self.certificate is None or self.dilation is None:
            return None
        if self.certificate.region is not None and self.dilation.norm.of(x0) > self.certificate.region:
            return None
        rho = self.certificate.decay.rho
        return max(self.dilation.time_from(x0, rho) - max(self.dilation.layer, self.certificate.floor) / rho, 0.0)
