"""The level sets of the homogeneous norm V, for gains that are given in the plant's coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, length
from netquant.numerics.homogeneity import Norm
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.synthesis.certificate import Inequality, Sphere, weighted_sphere
from netquant.synthesis.homogenize import Chains, given_chains, homogenize
from netquant.synthesis.modal_reduction import ModalPart, split
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Gains, ball

# Twenty bisections of ln V, over these twelve decades, give a radius to four digits.
_SMALLEST_RADIUS_SHARE = 1e-12
_RADIUS_BISECTIONS = 20

_UNUSED_GAIN_SHARE = 1e-12  # This much of K may lie outside the chains' inputs, by rounding.


@dataclass(frozen=True)
class LevelSets:
    """The sets V <= radius. `norm` and the sets are in the plant's x, and the other fields in the reduced state Tx."""

    part: ModalPart
    chains: Chains
    P: Array
    sphere: Sphere
    reduced_norm: Norm  # This is V as a function of Tx.
    norm: Norm  # This is V as a function of x.
    initial_norm: float  # This is V at the state that the design is for.
    units: Array  # Distances are measured as |x / units|.
    misfit: str | None  # This says why the gains' chains are not those of this plant, if they are not.

    def ball(self, radius: float) -> Array:
        """Return the matrix that maps the unit ball onto the set V <= radius."""
        spans = ball(self.chains, self.sphere, self.norm.mu, radius)
        return spans if self.part.modes is None else np.nan_to_num(self.part.embed @ spans, nan=np.inf)

    def extent(self, radius: float, rows: Array | None = None) -> Array:
        """Return the largest size of each entry of x, or of rows @ x, in the set V <= radius."""
        spans = self.ball(radius) if rows is None else rows @ self.ball(radius)
        return np.asarray(np.hypot.reduce(spans, axis=1, initial=0))

    def radius_within(self, distance: float, subsets: Array | None = None) -> float:
        """Return the largest V, up to `initial_norm`, whose set stays within |x / units| <= distance.

        With `subsets`, only the images of the unit ball under that stack of matrices count, in place of all of it.
        """
        high = self.initial_norm or 1.0
        low = _SMALLEST_RADIUS_SHARE * high
        for _ in range(_RADIUS_BISECTIONS):
            middle = math.sqrt(low) * math.sqrt(high)
            whole = self.ball(middle) / self.units[:, None]
            spans = [whole] if subsets is None else np.abs(whole @ subsets)
            if max(length(span.ravel()) for span in spans) <= distance:
                low = middle
            else:
                high = middle
        return low

    def largest_norm(self, distance: float) -> float:
        """Return about the largest V at |x / units| = distance, from the points on the axes."""
        return float(self.norm.project(distance * np.diag(self.units))[0].max()) or 1.0

    def inequality(
        self, K: Array, region: float | None = None, floor: float = 0.0, with_matched: bool = True
    ) -> Inequality:
        """Return the certificate's inequality for floor <= V <= region, or without a region for the bare chains."""
        vertices = self.chains.A0[None] if region is None else self.chains.vertices(region, floor, with_matched)
        return Inequality(self.chains, self.sphere, K, vertices, self.norm.mu)


def _chains_of(part: ModalPart, gains: Gains) -> tuple[Chains, bool]:
    """Return the chains that the gains are for, and whether the inputs that K uses drive level 0 alone."""
    if gains.levels is None or gains.basis is None:
        return homogenize(part.A, part.B, gains.basis), True
    used_inputs = np.linalg.svd(gains.K)[0][:, : np.count_nonzero(gains.levels == 0)]
    chains, inputs_fit = given_chains(part.A, part.B @ used_inputs @ used_inputs.T, gains.levels, gains.basis)
    unused_gain = gains.K - used_inputs @ used_inputs.T @ gains.K
    return chains, inputs_fit and length(unused_gain.ravel()) <= _UNUSED_GAIN_SHARE * length(gains.K.ravel())


def level_sets_of(request: Request[Homogeneous], gains: Gains) -> LevelSets:
    """Return the level sets of these gains on the request's plant. Raise DesignError unless P is positive definite."""
    assert gains.P is not None
    part = split(request.A, request.B, gains.modes)
    P = part.restrict(part.restrict(gains.P).T).T
    chains, inputs_fit = _chains_of(part, gains)
    sphere = weighted_sphere(chains, P / 2 + P.T / 2)
    if sphere is None:
        raise DesignError(
            "controller.P: it is not positive definite; check it, or remove P and K to have them designed"
        )
    misfit = None
    if not part.fits:
        misfit = "controller.modes were made for another plant"
    elif not inputs_fit:
        misfit = "controller.levels were made for another plant"
    elif part.slowest_decay <= 0:
        misfit = "the modes that they leave alone do not decay"
    reduced_norm = Norm(levels=chains.levels, mu=request.law.mu, basis=chains.basis, whiten=sphere.whiten)
    norm = reduced_norm.model_copy(update={"basis": part.lift(chains.basis)})
    units = np.ones(len(request.x0)) if request.units is None else request.units
    return LevelSets(part, chains, P, sphere, reduced_norm, norm, norm.of(request.x0), units, misfit)
