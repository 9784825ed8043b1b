"""Where the homogeneous gains are certified, or what stands against that."""

from typing import NamedTuple

import numpy as np

from netquant.core.types import Array, length
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.synthesis.certificate import Inequality
from netquant.synthesis.level_sets import LevelSets
from netquant.synthesis.pairing import Fit, on_a_rough_estimate
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Certificate, time_to_origin

_REGION_HALVINGS = 12
_UNCERTIFIED_SLOWDOWN = 4  # a guess at the settling time, against that of the unquantized law


class Verdict(NamedTuple):
    inequality: Inequality
    horizon: float | None
    objection: str | None
    certificate: Certificate | None = None


def certify(request: Request[Homogeneous], shape: LevelSets, fit: Fit, D: Array | None) -> Verdict:
    whole = shape.inequality(fit.feedback.K)
    if whole.beta <= 0:
        return Verdict(whole, None, "the dilation is not monotone for this P (G'P + PG is not positive definite)")
    nominal, decay = whole.best_decay(0.0).rho, whole.best_decay(fit.delta, D)
    if nominal <= 0:
        return Verdict(whole, None, "they fail the LMI even without quantization")
    horizon = time_to_origin(shape.norm, request.x0, decay.rho if decay.rho > 0 else nominal / _UNCERTIFIED_SLOWDOWN)
    if decay.rho <= 0 < whole.best_decay(0.0, D).rho:
        reason = f"the quantization error delta = {fit.delta:.4g} is too large for them; use more bits"
        return Verdict(whole, horizon, reason)
    if decay.rho <= 0:
        return Verdict(whole, horizon, "the disturbance is too large for them")
    if shape.chains.weak.any():
        return _certify_above_a_floor(request, shape, fit, D) or Verdict(
            whole, horizon, _weak_objection(request, shape, fit, D)
        )
    if request.quantizer.sends_state:
        # The law cancels the plant's own dynamics, but farther out its input grows and may saturate.
        grows = request.saturation is not None and (request.law.mu != -1 or not shape.chains.homogeneous)
        return Verdict(whole, horizon, None, Certificate(decay, shape.size if grows else None))
    if shape.chains.homogeneous:
        return Verdict(whole, horizon, None, Certificate(decay, None))
    return _certify_locally(shape, fit, D) or Verdict(
        whole, horizon, "the plant's own dynamics outweigh them except very near the origin"
    )


def _with_weak_couplings(request: Request[Homogeneous], shape: LevelSets, fit: Fit, floor: float) -> Inequality:
    cancels = request.quantizer.sends_state and not on_a_rough_estimate(request)
    return shape.inequality(fit.feedback.K, max(shape.size, 1.0), floor, closed=not cancels)


def _certify_above_a_floor(
    request: Request[Homogeneous], shape: LevelSets, fit: Fit, D: Array | None
) -> Verdict | None:
    """Weak couplings grow against the chains as V falls, so the certificate ends where x is within the tolerance."""
    floor = shape.radius_within(request.tolerance)
    inequality = _with_weak_couplings(request, shape, fit, floor)
    if not (decay := inequality.best_decay(fit.delta, D)).rho > 0:
        return None
    return Verdict(inequality, shape.size / decay.rho, None, Certificate(decay, max(shape.size, 1.0), floor))


def _weak_objection(request: Request[Homogeneous], shape: LevelSets, fit: Fit, D: Array | None) -> str:
    for floor in np.geomspace(shape.radius_within(request.tolerance), shape.size or 1.0, _REGION_HALVINGS)[:-1]:
        if _with_weak_couplings(request, shape, fit, floor).best_decay(fit.delta, D).rho > 0:
            reach = length(shape.extent(floor))
            return f"they are proved only down to |x| = {reach:.3g}, where weak couplings may take hold"
    return "the couplings that their chains pass over may outweigh them"


def _certify_locally(shape: LevelSets, fit: Fit, D: Array | None) -> Verdict | None:
    for region in [shape.size] * (shape.size > 1) + [0.5**k for k in range(_REGION_HALVINGS)]:
        inequality = shape.inequality(fit.feedback.K, region)
        if (decay := inequality.best_decay(fit.delta, D)).rho > 0:
            filled = f"the boundary layer {fit.layer:g} fills the certified region"
            horizon = min(shape.size, region) / decay.rho
            return Verdict(inequality, horizon, filled if fit.layer >= region else None, Certificate(decay, region))
    return None
