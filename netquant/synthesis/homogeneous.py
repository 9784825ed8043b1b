"""The homogeneous law's design: what to ask of the LMI, and the solution that its gains make."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.size_limits import MAX_DESIGNED_STATES
from netquant.core.types import NS, Array, length
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.plants.state_space import Model
from netquant.synthesis.bits import choose_codebook
from netquant.synthesis.controllability import describe_modes, require_stabilizable, staircase
from netquant.synthesis.homogenize import homogenize
from netquant.synthesis.level_sets import LevelSets, level_sets_of
from netquant.synthesis.lmi.specification import Demand, Theorem
from netquant.synthesis.modal_reduction import widest_part
from netquant.synthesis.pairing import fit_quantizer, left_alone, on_a_rough_estimate, on_an_estimate
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Dilation, Gains, Solution
from netquant.synthesis.verdict import Verdict, certify


def _disturbance(request: Request[Homogeneous]) -> tuple[Array | None, str | None]:
    """D for the LMI; or else the reason why no certificate covers the disturbance."""
    reason = request.why_a_disturbance_is_not_covered(request.law.mu == -1)
    return None if reason else request.disturbance_bound, reason


def _vanishing(request: Request[Homogeneous]) -> bool:
    return request.disturbance is not None and request.disturbance.dilated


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
    theorem: Theorem = "sign" if quantizer.sends_signs else "exact"
    directions = None
    if quantizer.sends_direction and law.delta is None:
        directions = quantizer.without_length()
    if quantizer.sends_direction or on_a_rough_estimate(request):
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
        delta=law.delta if quantizer.sends_direction else None,
        mu=law.mu,
        disturbance=_disturbance(request)[0],
        vanishing=_vanishing(request),
        limit=request.input_limit,
        settling_time=law.settling_time,
        tau=law.tau if theorem == "quantized" else None,
    )
    if quantizer.sends_direction:  # too few bits are refused without a solver
        part = widest_part(request.A, request.B, law.modes)
        choose_codebook(quantizer, law.delta, homogenize(part.A, part.B, law.basis), designing=True)
    return demand


def solve(demand: Demand) -> Gains:
    from netquant.synthesis.lmi.model_selection import meet  # cvxpy takes a second to import

    return meet(demand)


def _warnings(written: Model, gains: Gains, shape: LevelSets) -> Iterator[str]:
    if gains.basis is not None and not np.array_equal(shape.chains.basis, gains.basis):
        yield "The design's basis was made for another plant, so this plant's own is used."
    if shape.part.modes is not None and shape.misfit is None:
        step = written.step_ns / NS
        modes = describe_modes(np.expm1(shape.part.left * step) / step if step else shape.part.left, written)
        yield f"The modes at {modes} are stable and are left alone, so they converge only exponentially."


def assess(request: Request[Homogeneous], gains: Gains) -> Solution:
    written, request = request.model, _in_continuous_time(request)
    law, shape, (D, uncovered) = request.law, level_sets_of(request, gains), _disturbance(request)
    part, chains, fit = shape.part, shape.chains, fit_quantizer(request, shape, shape.part.restrict(gains.K))
    fit = on_an_estimate(request, shape, fit) if request.estimating else fit
    if D is not None and not (_vanishing(request) or chains.is_matched(part.reduce(D))):
        D, uncovered = None, "the disturbance neither enters through B nor vanishes at the origin"
    D = None if D is None else shape.norm.basis @ D
    verdict, K = certify(request, shape, fit, D), fit.feedback.K
    if staircase(part.A, part.B).reached < len(part.A):
        verdict = Verdict(verdict.inequality, None, "no input reaches some of the plant's modes")
    horizon, distance, left = (
        verdict.horizon,
        length(request.x0 / shape.units),
        left_alone(request, part, fit.peak_input),
    )
    if horizon is not None and 0 < part.slowest_decay < math.inf:
        horizon += math.log(max(length(left / shape.units) / (request.tolerance or 1.0), math.e)) / part.slowest_decay
    return Solution(
        feedback=replace(fit.feedback, P=gains.P, K=part.lift(K) if request.quantizer.sends_signs else gains.K),
        code=fit.code,
        peak_input=fit.peak_input,
        input_peaks=fit.input_peaks,
        extent=shape.extent(shape.size or 1.0) + left,
        horizon=horizon,
        pace=verdict.inequality.gain / chains.depth * min(shape.largest_size(distance), 1.0) ** law.mu or 1.0,
        objection=shape.misfit or verdict.objection or uncovered,
        dilation=Dilation(part, chains, shape.sphere, shape.norm, verdict.inequality, D, fit.delta, fit.layer),
        certificate=verdict.certificate,
        warnings=tuple(_warnings(written, gains, shape)),
        view=None if request.quantizer.sends_state else part.modes,
    )
