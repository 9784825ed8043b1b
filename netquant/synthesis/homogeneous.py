"""The homogeneous law's design: what to ask of the LMI, and what its gains give with each family of quantizers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.limits import MAX_DESIGNED_STATES
from netquant.core.types import Array, length
from netquant.homogeneity import Norm
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.quantizers.base import Code, Reach, RelayQuantizer, StateQuantizer
from netquant.parts.quantizers.direction import DirectionCode, DirectionQuantizer
from netquant.synthesis.bits import choose_codebook, default_delta
from netquant.synthesis.certificate import Inequality, Sphere, weighted_sphere
from netquant.synthesis.homogenize import Chains, homogenize
from netquant.synthesis.problem import Demand, Theorem
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Certificate, Dilation, Gains, Solution, ball, time_to_origin

_REGION_HALVINGS = 12
_UNCERTIFIED_SLOWDOWN = 4  # a guess at the settling time, against that of the unquantized law
_RELAY_STEEPNESS = 10.0
_REGIONAL_LAYER = 0.4  # on an estimate where K0 != 0: thick against its errors, and well inside the region V <= 1
_LAYER_OFFSET = 0.5  # the share of the tolerance that the disturbance may take
_LAYER_TOLERANCES = 4.0  # how far the layer reaches, if the period allows one that thin


def _covered_disturbance(request: Request[Homogeneous], chains: Chains) -> tuple[Array | None, str | None]:
    """D for the LMI; or else the reason why no certificate covers the disturbance."""
    D, reason = request.disturbance_bound, request.why_a_disturbance_is_not_covered(request.law.mu == -1)
    if D is None or reason is not None or request.disturbance is None:
        return None, reason
    stray = np.abs(chains.basis @ D) > 1e-9 * (np.abs(chains.basis) @ np.abs(D))
    if not request.disturbance.dilated and stray[chains.levels > 0].any():
        return None, "the disturbance neither enters through B nor vanishes at the origin"
    return D, None


def _on_a_rough_estimate(request: Request[Homogeneous]) -> bool:
    """Theorem 3's gains then serve, which bear errors. Theorem 1's K0 x would magnify them."""
    return request.estimating and isinstance(request.quantizer, StateQuantizer) and not request.quantizer.is_exact


def pose(request: Request[Homogeneous]) -> Gains | Demand:
    law, quantizer = request.law, request.quantizer
    chains = homogenize(request.A, request.B, law.basis)  # refuses an uncontrollable plant
    if law.P is not None:
        return Gains(law.P, np.zeros(request.B.T.shape) if law.K is None else law.K)
    if len(request.A) > MAX_DESIGNED_STATES:
        raise DesignError(f"plant.A: gains are designed for up to {MAX_DESIGNED_STATES} states; give P and K")
    if not request.x0.any():
        raise DesignError(
            "plant.x0: a design takes its scale from x0, which is zero; set controller.x0 to a typical state"
        )
    theorem: Theorem = "sign" if isinstance(quantizer, RelayQuantizer) else "exact"
    delta = 0.0
    if isinstance(quantizer, DirectionQuantizer):
        theorem, delta = "quantized", law.delta or choose_codebook(quantizer, law, chains)[1].delta
    elif _on_a_rough_estimate(request):
        theorem, delta = "quantized", default_delta(chains)
    return Demand(
        A=request.A,
        B=request.B,
        basis=law.basis,
        x0=request.x0,
        theorem=theorem,
        delta=delta,
        mu=law.mu,
        disturbance=_covered_disturbance(request, chains)[0],
        limit=request.input_limit,
        settling_time=law.settling_time,
        tau=law.tau if delta else None,
    )


def solve(demand: Demand) -> Gains:
    from netquant.synthesis.gains import meet  # cvxpy takes a second to import

    return Gains(*meet(demand))


@dataclass(frozen=True)
class _Shape:
    """The level sets of V."""

    chains: Chains
    P: Array
    sphere: Sphere
    norm: Norm
    size: float  # V at the state that the design is for

    def ball(self, radius: float) -> Array:
        return ball(self.chains, self.sphere, self.norm.mu, radius)

    def extent(self, radius: float) -> Array:
        """How far each state goes in that set."""
        return np.asarray(np.hypot.reduce(self.ball(radius), axis=1, initial=0))

    def radius_within(self, reach: float, points: Array | None = None) -> float:
        """The largest V, up to `size`, whose set stays within |x| <= reach.

        `points` are matrices that stand for parts of the unit ball, in place of all of it.
        """
        high = self.size or 1.0
        low = 1e-12 * high
        for _ in range(20):
            middle = math.sqrt(low) * math.sqrt(high)
            spans = self.ball(middle)[None] if points is None else np.abs(self.ball(middle) @ points)
            low, high = (middle, high) if max(length(span.ravel()) for span in spans) <= reach else (low, middle)
        return low

    def largest_size(self, distance: float) -> float:
        """About the largest V at this |x|."""
        return float(self.norm.project(distance * np.eye(len(self.P)))[0].max()) or 1.0

    def inequality(self, K: Array, region: float | None = None) -> Inequality:
        """For the chains alone, or with the plant's own dynamics up to V = region."""
        vertices = self.chains.chain[None] if region is None else self.chains.vertices(region)
        return Inequality(self.chains, self.sphere, K, vertices, self.norm.mu)


class _Fit(NamedTuple):
    """What differs between the families of quantizers."""

    feedback: Feedback
    code: Code
    peak_input: float
    input_peaks: Array | float
    delta: float = 0.0
    layer: float = 0.0


def _automatic_layer(request: Request[Homogeneous], shape: _Shape, K: Array) -> float:
    """A few tolerances thick, or thinner if the disturbance's offset needs that; but thick enough for the lag."""
    inequality, D = shape.inequality(K), request.disturbance_bound
    layer = shape.radius_within(_LAYER_TOLERANCES * request.tolerance)
    if D is not None and request.disturbance is not None and not (request.disturbance.dilated or request.estimating):
        # Inside the layer the loop is linear, so it has a response at each frequency.
        closed, push = inequality.vertices[0] + inequality.feedback, inequality.whiten @ shape.chains.basis @ D
        frequencies = 1j * np.append(0.0, np.abs(np.linalg.eigvals(closed)))
        responses = np.linalg.pinv(np.multiply.outer(frequencies, np.eye(len(closed))) - closed) @ push
        layer = min(layer, shape.radius_within(_LAYER_OFFSET * request.tolerance, responses))
    return float(f"{max(layer, (request.lag * inequality.gain) ** (-1 / request.law.mu)):.3g}")


def _for_directions(request: Request[Homogeneous], quantizer: DirectionQuantizer, shape: _Shape, K: Array) -> _Fit:
    (bits, book), layer = choose_codebook(quantizer, request.law, shape.chains), 0.0
    if quantizer.magnitude_bits:
        layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    code = DirectionCode(
        states=len(request.A),
        bits=bits + quantizer.magnitude_bits,
        book=book,
        magnitude_bits=quantizer.magnitude_bits,
        boundary_layer=layer,
        norm=shape.norm,
        unwhiten=shape.sphere.unwhiten,
    )
    unit_gain = K @ shape.sphere.unwhiten
    peaks = float(np.linalg.norm(unit_gain, 2)), np.linalg.norm(unit_gain, axis=1)
    return _Fit(Feedback(shape.P, K, K), code, *peaks, book.delta, layer)


def _for_relays(request: Request[Homogeneous], quantizer: RelayQuantizer, shape: _Shape, K: Array) -> _Fit:
    """K becomes -Gamma B'P, scaled so that no row of K pi exceeds its relay's level."""
    unwhiten, limit, direction = shape.sphere.unwhiten, request.law.max_input, -request.B.T @ shape.P
    sizes = np.linalg.norm(direction @ unwhiten, axis=1)
    # A hair below the limit, so that rounding cannot take |u| above it.
    level = np.linalg.norm(K @ unwhiten, axis=1).max() if limit is None else limit / math.sqrt(len(K)) * (1 - 1e-12)
    relay = direction * np.divide(level, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    K = K if np.allclose(K, relay, rtol=1e-9, atol=0) else relay
    levels = np.linalg.norm(K @ unwhiten, axis=1)
    return _Fit(Feedback(shape.P, K, np.diag(levels)), quantizer.code(shape.norm, K @ unwhiten), length(levels), levels)


def _for_states(request: Request[Homogeneous], quantizer: StateQuantizer, shape: _Shape, K: Array) -> _Fit:
    chains, size, mu = shape.chains, shape.size, request.law.mu
    K0, unit_gain = chains.K0 @ chains.basis * (not _on_a_rough_estimate(request)), K @ shape.sphere.unwhiten
    peak = float(np.linalg.norm(unit_gain, 2)) * size ** (1 + mu) + length((K0 @ shape.ball(size)).ravel())
    speed, finest = shape.inequality(K).gain * (size or 1.0) ** mu, shape.extent(shape.radius_within(request.tolerance))
    distance = length(request.x0)
    farthest = max(length(shape.extent(min(shape.largest_size(distance), 1.0))), 2 * distance)
    code = quantizer.code(
        Reach(
            shape.extent(size or 1.0), finest, speed / chains.depth, speed, request.period, farthest, request.tolerance
        )
    )
    return _Fit(Feedback(shape.P, K, K0, shape.norm, unit_gain), code, peak, peak)


def _fit(request: Request[Homogeneous], shape: _Shape, K: Array) -> _Fit:
    quantizer = request.quantizer
    if isinstance(quantizer, DirectionQuantizer):
        return _for_directions(request, quantizer, shape, K)
    if isinstance(quantizer, RelayQuantizer):
        return _for_relays(request, quantizer, shape, K)
    assert isinstance(quantizer, StateQuantizer)
    return _for_states(request, quantizer, shape, K)


def _on_an_estimate(request: Request[Homogeneous], shape: _Shape, fit: _Fit) -> _Fit:
    """The controller projects for itself, with a layer of its own. Gains for a direction need no K0."""
    feedback, K = fit.feedback, fit.feedback.K
    layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    if not (request.law.boundary_layer or shape.chains.homogeneous or request.quantizer.is_exact):
        layer = _REGIONAL_LAYER
    gain = np.zeros_like(K) if feedback.unit_gain is None else feedback.gain
    unit_gain, levels = K @ shape.sphere.unwhiten, None
    if isinstance(request.quantizer, RelayQuantizer):  # its signs tell something only while it keeps switching
        unit_gain, levels = _RELAY_STEEPNESS * unit_gain, np.diag(feedback.gain)
    return fit._replace(feedback=Feedback(shape.P, K, gain, shape.norm, unit_gain, layer, levels), layer=layer)


class _Verdict(NamedTuple):
    inequality: Inequality
    horizon: float | None
    objection: str | None
    certificate: Certificate | None = None


def _certify(request: Request[Homogeneous], shape: _Shape, fit: _Fit, D: Array | None) -> _Verdict:
    whole = shape.inequality(fit.feedback.K)
    if whole.beta <= 0:
        return _Verdict(whole, None, "the dilation is not monotone for this P (G'P + PG is not positive definite)")
    nominal, decay = whole.best_decay(0.0).rho, whole.best_decay(fit.delta, D)
    if nominal <= 0:
        return _Verdict(whole, None, "they fail the LMI even without quantization")
    horizon = time_to_origin(shape.norm, request.x0, decay.rho if decay.rho > 0 else nominal / _UNCERTIFIED_SLOWDOWN)
    if decay.rho <= 0 < whole.best_decay(0.0, D).rho:
        reason = f"the quantization error delta = {fit.delta:.4g} is too large for them; use more bits"
        return _Verdict(whole, horizon, reason)
    if decay.rho <= 0:
        return _Verdict(whole, horizon, "the disturbance is too large for them")
    if isinstance(request.quantizer, StateQuantizer):
        # The law cancels the plant's own dynamics, but farther out its input grows and may saturate.
        grows = request.saturation is not None and (request.law.mu != -1 or not shape.chains.homogeneous)
        return _Verdict(whole, horizon, None, Certificate(decay, shape.size if grows else None))
    if shape.chains.homogeneous:
        return _Verdict(whole, horizon, None, Certificate(decay, None))
    return _certify_locally(shape, fit, D) or _Verdict(
        whole, horizon, "the plant's own dynamics outweigh them except very near the origin"
    )


def _certify_locally(shape: _Shape, fit: _Fit, D: Array | None) -> _Verdict | None:
    for region in [shape.size] * (shape.size > 1) + [0.5**k for k in range(_REGION_HALVINGS)]:
        inequality = shape.inequality(fit.feedback.K, region)
        if (decay := inequality.best_decay(fit.delta, D)).rho > 0:
            filled = f"the boundary layer {fit.layer:g} fills the certified region"
            horizon = min(shape.size, region) / decay.rho
            return _Verdict(inequality, horizon, filled if fit.layer >= region else None, Certificate(decay, region))
    return None


def assess(request: Request[Homogeneous], gains: Gains) -> Solution:
    law, chains = request.law, homogenize(request.A, request.B, request.law.basis)
    if gains.P is None or (sphere := weighted_sphere(chains, gains.P)) is None:
        raise DesignError(
            "controller.P: it is not positive definite; check it, or remove P and K to have them designed"
        )
    norm = Norm(levels=chains.levels, mu=law.mu, basis=chains.basis, whiten=sphere.whiten)
    shape = _Shape(chains, gains.P, sphere, norm, norm.of(request.x0))
    fit, (D, uncovered) = _fit(request, shape, gains.K), _covered_disturbance(request, chains)
    fit = _on_an_estimate(request, shape, fit) if request.estimating else fit
    D = None if D is None else chains.basis @ D
    verdict = _certify(request, shape, fit, D)
    refitted = law.basis is not None and not np.array_equal(chains.basis, law.basis)
    return Solution(
        feedback=fit.feedback,
        code=fit.code,
        peak_input=fit.peak_input,
        input_peaks=fit.input_peaks,
        extent=shape.extent(shape.size or 1.0),
        horizon=verdict.horizon,
        pace=verdict.inequality.gain / chains.depth * min(shape.largest_size(length(request.x0)), 1.0) ** law.mu or 1.0,
        objection=verdict.objection or uncovered,
        dilation=Dilation(chains, sphere, norm, verdict.inequality, D, fit.delta, fit.layer),
        certificate=verdict.certificate,
        warnings=("The design's basis was made for another plant, so this plant's own is used.",) * refitted,
    )
