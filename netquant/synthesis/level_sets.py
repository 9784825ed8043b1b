"""The level sets of V, for gains that are given in the plant's coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, length
from netquant.numerics.homogeneity import Norm
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.synthesis.certificate import Inequality, Sphere, weighted_sphere
from netquant.synthesis.homogenize import Chains, along, homogenize
from netquant.synthesis.modal_reduction import Split, split
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Gains, ball


@dataclass(frozen=True)
class LevelSets:
    """All but `norm` and the sets are in the coordinates of the part's modes."""

    part: Split
    chains: Chains
    P: Array
    sphere: Sphere
    own_norm: Norm
    norm: Norm  # of x
    size: float  # V at the state that the design is for
    units: Array
    misfit: str | None  # why the gains' chains are not those of this plant

    def ball(self, radius: float) -> Array:
        spans = ball(self.chains, self.sphere, self.norm.mu, radius)
        return spans if self.part.modes is None else np.nan_to_num(self.part.embed @ spans, nan=np.inf)

    def extent(self, radius: float, rows: Array | None = None) -> Array:
        """How far each state goes in that set, or each of these rows on the state."""
        return np.asarray(
            np.hypot.reduce(self.ball(radius) if rows is None else rows @ self.ball(radius), axis=1, initial=0)
        )

    def radius_within(self, reach: float, points: Array | None = None) -> float:
        """The largest V, up to `size`, whose set stays within |x / units| <= reach.

        `points` are matrices that stand for parts of the unit ball, in place of all of it.
        """
        high = self.size or 1.0
        low = 1e-12 * high
        for _ in range(20):
            middle = math.sqrt(low) * math.sqrt(high)
            whole = self.ball(middle) / self.units[:, None]
            spans = whole[None] if points is None else np.abs(whole @ points)
            low, high = (middle, high) if max(length(span.ravel()) for span in spans) <= reach else (low, middle)
        return low

    def largest_size(self, distance: float) -> float:
        """About the largest V at this |x / units|."""
        return float(self.norm.project(distance * np.diag(self.units))[0].max()) or 1.0

    def inequality(self, K: Array, region: float | None = None, floor: float = 0.0, closed: bool = True) -> Inequality:
        """For the chains alone, or with the plant's own dynamics from V = floor up to V = region."""
        vertices = self.chains.chain[None] if region is None else self.chains.vertices(region, floor, closed)
        return Inequality(self.chains, self.sphere, K, vertices, self.norm.mu)


def _chains(part: Split, gains: Gains) -> tuple[Chains, bool]:
    """With given levels, only the inputs that K uses count; it is a misfit if those reach beyond level 0."""
    if gains.levels is None or gains.basis is None:
        return homogenize(part.A, part.B, gains.basis), True
    used = np.linalg.svd(gains.K)[0][:, : int((gains.levels == 0).sum())]
    chains, driven = along(part.A, part.B @ used @ used.T, gains.levels, gains.basis)
    return chains, driven and length((gains.K - used @ used.T @ gains.K).ravel()) <= 1e-12 * length(gains.K.ravel())


def level_sets_of(request: Request[Homogeneous], gains: Gains) -> LevelSets:
    assert gains.P is not None
    part = split(request.A, request.B, gains.modes)
    P = part.restrict(part.restrict(gains.P).T).T
    chains, driven = _chains(part, gains)
    if (sphere := weighted_sphere(chains, P / 2 + P.T / 2)) is None:
        raise DesignError(
            "controller.P: it is not positive definite; check it, or remove P and K to have them designed"
        )
    misfit = None
    if not (part.fits and driven):
        misfit = f"controller.{'levels' if part.fits else 'modes'} were made for another plant"
    elif part.slowest_decay <= 0:
        misfit = "the modes that they leave alone do not decay"
    own = Norm(levels=chains.levels, mu=request.law.mu, basis=chains.basis, whiten=sphere.whiten)
    norm, units = own.model_copy(update={"basis": part.lift(chains.basis)}), request.units
    return LevelSets(
        part,
        chains,
        P,
        sphere,
        own,
        norm,
        norm.of(request.x0),
        np.ones(len(request.x0)) if units is None else units,
        misfit,
    )
