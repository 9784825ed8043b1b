"""The homogeneous law's design: what to ask of the LMI, and what its gains give with each family of quantizers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.limits import MAX_DESIGNED_STATES
from netquant.core.types import Array, length
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.quantizers.base import Code, Reach, RelayQuantizer, StateQuantizer
from netquant.parts.quantizers.direction import DirectionCode, DirectionQuantizer
from netquant.synthesis.bits import choose_codebook
from netquant.synthesis.certificate import Inequality
from netquant.synthesis.coding import fit_code
from netquant.synthesis.homogenize import homogenize
from netquant.synthesis.modes import Split, widest_part
from netquant.synthesis.problem import Demand, Theorem
from netquant.synthesis.request import Request
from netquant.synthesis.shape import Shape, shape_of
from netquant.synthesis.solution import Certificate, Dilation, Gains, Solution, time_to_origin
from netquant.synthesis.staircase import describe_modes, require_stabilizable, staircase

_REGION_HALVINGS = 12
_UNCERTIFIED_SLOWDOWN = 4  # a guess at the settling time, against that of the unquantized law
_RELAY_STEEPNESS = 10.0
_REGIONAL_LAYER = 0.4  # on an estimate where K0 != 0: thick against its errors, and well inside the region V <= 1
_LAYER_OFFSET = 0.5  # the share of the tolerance that the disturbance may take
_LAYER_TOLERANCES = 4.0  # how far the layer reaches, if the period allows one that thin


def _disturbance(request: Request[Homogeneous]) -> tuple[Array | None, str | None]:
    """D for the LMI; or else the reason why no certificate covers the disturbance."""
    reason = request.why_a_disturbance_is_not_covered(request.law.mu == -1)
    return None if reason else request.disturbance_bound, reason


def _vanishing(request: Request[Homogeneous]) -> bool:
    return request.disturbance is not None and request.disturbance.dilated


def _on_a_rough_estimate(request: Request[Homogeneous]) -> bool:
    """Theorem 3's gains then serve, which bear errors. Theorem 1's K0 x would magnify them."""
    return request.estimating and isinstance(request.quantizer, StateQuantizer) and not request.quantizer.is_exact


def _in_continuous_time(request: Request[Homogeneous]) -> Request[Homogeneous]:
    if (model := request.model.in_continuous_time()) is None:
        raise DesignError(
            "controller.kind: the homogeneous law is for continuous time, and no continuous model has this plant's "
            'poles at or below zero; use "linear", with quantizer.kind = "polar" or "none"'
        )
    return replace(request, model=model)


def pose(request: Request[Homogeneous]) -> Gains | Demand:
    law, quantizer, model = request.law, request.quantizer, request.model
    if law.P is not None:
        return Gains(law.P, np.zeros(model.B.T.shape) if law.K is None else law.K, law.basis, law.modes, law.levels)
    require_stabilizable(model)
    request = _in_continuous_time(request)
    if len(request.A) > MAX_DESIGNED_STATES:
        raise DesignError(f"plant.A: gains are designed for up to {MAX_DESIGNED_STATES} states; give P and K")
    if not request.x0.any():
        raise DesignError(
            "plant.x0: a design takes its scale from x0, which is zero; set controller.x0 to a typical state"
        )
    theorem: Theorem = "sign" if isinstance(quantizer, RelayQuantizer) else "exact"
    directions = None
    if isinstance(quantizer, DirectionQuantizer) and law.delta is None:
        directions = quantizer.model_copy(update={"magnitude_bits": 0})
    if isinstance(quantizer, DirectionQuantizer) or _on_a_rough_estimate(request):
        theorem = "quantized"
    if _vanishing(request) and widest_part(request.A, request.B, None).modes is not None:
        raise DesignError(
            "plant.disturbance.kind: it is defined by a dilation, which needs every mode to be controllable"
        )
    demand = Demand(
        A=request.A,
        B=request.B,
        basis=law.basis,
        modes=law.modes,
        levels=law.levels,
        x0=request.x0,
        theorem=theorem,
        quantizer=directions,
        delta=law.delta if isinstance(quantizer, DirectionQuantizer) else None,
        mu=law.mu,
        disturbance=_disturbance(request)[0],
        vanishing=_vanishing(request),
        limit=request.input_limit,
        settling_time=law.settling_time,
        tau=law.tau if theorem == "quantized" else None,
    )
    if isinstance(quantizer, DirectionQuantizer):  # too few bits are refused without a solver
        part = widest_part(request.A, request.B, law.modes)
        choose_codebook(quantizer, law.delta, homogenize(part.A, part.B, law.basis), designing=True)
    return demand


def solve(demand: Demand) -> Gains:
    from netquant.synthesis.structure import meet  # cvxpy takes a second to import

    return meet(demand)


class _Fit(NamedTuple):
    """What differs between the families of quantizers."""

    feedback: Feedback
    code: Code
    peak_input: float
    input_peaks: Array | float
    delta: float = 0.0
    layer: float = 0.0


def _automatic_layer(request: Request[Homogeneous], shape: Shape, K: Array) -> float:
    """A few tolerances thick, or thinner if the disturbance's offset needs that; but thick enough for the lag."""
    inequality, D = shape.inequality(K), request.disturbance_bound
    layer = shape.radius_within(_LAYER_TOLERANCES * request.tolerance)
    if D is not None and request.disturbance is not None and not (request.disturbance.dilated or request.estimating):
        # Inside the layer the loop is linear, so it has a response at each frequency.
        closed, push = inequality.vertices[0] + inequality.feedback, inequality.whiten @ shape.norm.basis @ D
        frequencies = 1j * np.append(0.0, np.abs(np.linalg.eigvals(closed)))
        responses = np.linalg.pinv(np.multiply.outer(frequencies, np.eye(len(closed))) - closed) @ push
        layer = min(layer, shape.radius_within(_LAYER_OFFSET * request.tolerance, responses))
    return float(f"{max(layer, (request.lag * inequality.gain) ** (-1 / request.law.mu)):.3g}")


def _for_directions(request: Request[Homogeneous], quantizer: DirectionQuantizer, shape: Shape, K: Array) -> _Fit:
    (bits, book), layer = choose_codebook(quantizer, request.law.delta, shape.chains, request.law.K is None), 0.0
    if quantizer.magnitude_bits:
        layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    code = DirectionCode(
        states=len(shape.P),
        bits=bits + quantizer.magnitude_bits,
        book=book,
        magnitude_bits=quantizer.magnitude_bits,
        boundary_layer=layer,
        norm=shape.own_norm,
        unwhiten=shape.sphere.unwhiten,
    )
    unit_gain = K @ shape.sphere.unwhiten
    peaks = float(np.linalg.norm(unit_gain, 2)), np.linalg.norm(unit_gain, axis=1)
    return _Fit(Feedback(shape.P, K, K), code, *peaks, book.delta, layer)


def _for_relays(request: Request[Homogeneous], quantizer: RelayQuantizer, shape: Shape, K: Array) -> _Fit:
    """K becomes -Gamma B'P, scaled so that no row of K pi exceeds its relay's level."""
    unwhiten, limit, direction = shape.sphere.unwhiten, request.law.max_input, -shape.part.B.T @ shape.P
    sizes = np.linalg.norm(direction @ unwhiten, axis=1)
    # A hair below the limit, so that rounding cannot take |u| above it.
    level = np.linalg.norm(K @ unwhiten, axis=1).max() if limit is None else limit / math.sqrt(len(K)) * (1 - 1e-12)
    relay = direction * np.divide(level, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    K = K if np.allclose(K, relay, rtol=1e-9, atol=0) else relay
    levels = np.linalg.norm(K @ unwhiten, axis=1)
    return _Fit(
        Feedback(shape.P, K, np.diag(levels)), quantizer.code(shape.own_norm, K @ unwhiten), length(levels), levels
    )


def _left_alone(request: Request[Homogeneous], part: Split, peak_input: float, rows: Array | None = None) -> Array:
    """About how far the modes that are left alone move each state, or each of these rows on it."""
    start, gain = request.x0 - part.embed @ part.reduce(request.x0), part.left_gain
    start, gain = (start, gain) if rows is None else (rows @ start, rows @ gain)
    return np.asarray(np.abs(start) + (np.linalg.norm(gain, axis=1) * peak_input if gain.any() else 0.0))


def _for_states(request: Request[Homogeneous], shape: Shape, K: Array) -> _Fit:
    chains, part, size, mu = shape.chains, shape.part, shape.size, request.law.mu
    K0 = part.lift(chains.K0 @ chains.basis) * (not _on_a_rough_estimate(request))
    unit_gain, distance = K @ shape.sphere.unwhiten, length(request.x0 / shape.units)
    peak = float(np.linalg.norm(unit_gain, 2)) * size ** (1 + mu) + length((K0 @ shape.ball(size)).ravel())

    def extent(rows: Array | None = None, radius: float = size or 1.0) -> Array:
        return np.asarray(shape.extent(radius, rows) + _left_alone(request, part, peak, rows))

    speed, finest = shape.inequality(K).gain * (size or 1.0) ** mu, shape.extent(shape.radius_within(request.tolerance))
    if part.modes is not None:  # each state matters by its share in the modes
        needed = shape.extent(shape.radius_within(request.tolerance), part.modes)
        finest = np.minimum((needed[:, None] / np.abs(part.modes)).min(axis=0), extent())
    farthest = max(length(extent(radius=min(shape.largest_size(distance), 1.0)) / shape.units), 2 * distance)
    reach = Reach(extent(), finest, speed / chains.depth, speed, request.period, farthest, request.tolerance)
    peak += request.feedforward
    return _Fit(Feedback(shape.P, K, K0, shape.norm, unit_gain), fit_code(request, reach, extent), peak, peak)


def _fit(request: Request[Homogeneous], shape: Shape, K: Array) -> _Fit:
    quantizer = request.quantizer
    if isinstance(quantizer, DirectionQuantizer):
        return _for_directions(request, quantizer, shape, K)
    if isinstance(quantizer, RelayQuantizer):
        return _for_relays(request, quantizer, shape, K)
    return _for_states(request, shape, K)


def _on_an_estimate(request: Request[Homogeneous], shape: Shape, fit: _Fit) -> _Fit:
    """The controller projects for itself, with a layer of its own. Gains for a direction need no K0."""
    feedback, K = fit.feedback, fit.feedback.K
    layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    if not (request.law.boundary_layer or shape.chains.homogeneous or request.quantizer.is_exact):
        layer = _REGIONAL_LAYER
    gain = np.zeros_like(request.B.T) if feedback.unit_gain is None else feedback.gain
    unit_gain, levels = K @ shape.sphere.unwhiten, None
    if isinstance(request.quantizer, RelayQuantizer):  # its signs tell something only while it keeps switching
        unit_gain, levels = _RELAY_STEEPNESS * unit_gain, np.diag(feedback.gain)
    return fit._replace(feedback=Feedback(shape.P, K, gain, shape.norm, unit_gain, layer, levels), layer=layer)


class _Verdict(NamedTuple):
    inequality: Inequality
    horizon: float | None
    objection: str | None
    certificate: Certificate | None = None


def _certify(request: Request[Homogeneous], shape: Shape, fit: _Fit, D: Array | None) -> _Verdict:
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
    if shape.chains.weak.any():
        return _certify_above_a_floor(request, shape, fit, D) or _Verdict(
            whole, horizon, _weak_objection(request, shape, fit, D)
        )
    if isinstance(request.quantizer, StateQuantizer):
        # The law cancels the plant's own dynamics, but farther out its input grows and may saturate.
        grows = request.saturation is not None and (request.law.mu != -1 or not shape.chains.homogeneous)
        return _Verdict(whole, horizon, None, Certificate(decay, shape.size if grows else None))
    if shape.chains.homogeneous:
        return _Verdict(whole, horizon, None, Certificate(decay, None))
    return _certify_locally(shape, fit, D) or _Verdict(
        whole, horizon, "the plant's own dynamics outweigh them except very near the origin"
    )


def _with_weak_couplings(request: Request[Homogeneous], shape: Shape, fit: _Fit, floor: float) -> Inequality:
    cancels = isinstance(request.quantizer, StateQuantizer) and not _on_a_rough_estimate(request)
    return shape.inequality(fit.feedback.K, max(shape.size, 1.0), floor, closed=not cancels)


def _certify_above_a_floor(request: Request[Homogeneous], shape: Shape, fit: _Fit, D: Array | None) -> _Verdict | None:
    """Weak couplings grow against the chains as V falls, so the certificate ends where x is within the tolerance."""
    floor = shape.radius_within(request.tolerance)
    inequality = _with_weak_couplings(request, shape, fit, floor)
    if not (decay := inequality.best_decay(fit.delta, D)).rho > 0:
        return None
    return _Verdict(inequality, shape.size / decay.rho, None, Certificate(decay, max(shape.size, 1.0), floor))


def _weak_objection(request: Request[Homogeneous], shape: Shape, fit: _Fit, D: Array | None) -> str:
    for floor in np.geomspace(shape.radius_within(request.tolerance), shape.size or 1.0, _REGION_HALVINGS)[:-1]:
        if _with_weak_couplings(request, shape, fit, floor).best_decay(fit.delta, D).rho > 0:
            reach = length(shape.extent(floor))
            return f"they are proved only down to |x| = {reach:.3g}, where weak couplings may take hold"
    return "the couplings that their chains pass over may outweigh them"


def _certify_locally(shape: Shape, fit: _Fit, D: Array | None) -> _Verdict | None:
    for region in [shape.size] * (shape.size > 1) + [0.5**k for k in range(_REGION_HALVINGS)]:
        inequality = shape.inequality(fit.feedback.K, region)
        if (decay := inequality.best_decay(fit.delta, D)).rho > 0:
            filled = f"the boundary layer {fit.layer:g} fills the certified region"
            horizon = min(shape.size, region) / decay.rho
            return _Verdict(inequality, horizon, filled if fit.layer >= region else None, Certificate(decay, region))
    return None


def _warnings(request: Request[Homogeneous], gains: Gains, shape: Shape) -> Iterator[str]:
    if gains.basis is not None and not np.array_equal(shape.chains.basis, gains.basis):
        yield "The design's basis was made for another plant, so this plant's own is used."
    if shape.part.modes is not None and shape.misfit is None:
        modes = describe_modes(shape.part.left, request.model)
        yield f"The modes at {modes} are stable and are left alone, so they converge only exponentially."


def assess(request: Request[Homogeneous], gains: Gains) -> Solution:
    request = _in_continuous_time(request)
    law, shape, (D, uncovered) = request.law, shape_of(request, gains), _disturbance(request)
    part, chains, fit = shape.part, shape.chains, _fit(request, shape, shape.part.restrict(gains.K))
    fit = _on_an_estimate(request, shape, fit) if request.estimating else fit
    if D is not None and not (_vanishing(request) or chains.is_matched(part.reduce(D))):
        D, uncovered = None, "the disturbance neither enters through B nor vanishes at the origin"
    D = None if D is None else shape.norm.basis @ D
    verdict, K = _certify(request, shape, fit, D), fit.feedback.K
    if staircase(part.A, part.B).reached < len(part.A):
        verdict = _Verdict(verdict.inequality, None, "no input reaches some of the plant's modes")
    horizon, distance, left = (
        verdict.horizon,
        length(request.x0 / shape.units),
        _left_alone(request, part, fit.peak_input),
    )
    if horizon is not None and 0 < part.slowest_decay < math.inf:
        horizon += math.log(max(length(left / shape.units) / (request.tolerance or 1.0), math.e)) / part.slowest_decay
    return Solution(
        feedback=replace(
            fit.feedback, P=gains.P, K=part.lift(K) if isinstance(request.quantizer, RelayQuantizer) else gains.K
        ),
        code=fit.code,
        peak_input=fit.peak_input,
        input_peaks=fit.input_peaks,
        extent=shape.extent(shape.size or 1.0) + left,
        horizon=horizon,
        pace=verdict.inequality.gain / chains.depth * min(shape.largest_size(distance), 1.0) ** law.mu or 1.0,
        objection=shape.misfit or verdict.objection or uncovered,
        dilation=Dilation(part, chains, shape.sphere, shape.norm, verdict.inequality, D, fit.delta, fit.layer),
        certificate=verdict.certificate,
        warnings=tuple(_warnings(request, gains, shape)),
        view=None if isinstance(request.quantizer, StateQuantizer) else part.modes,
    )
