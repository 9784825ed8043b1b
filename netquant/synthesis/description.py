"""A solution as the `design` object of the results."""

from dataclasses import asdict

import numpy as np

from netquant.core.types import Json, length, nanoseconds
from netquant.parts.quantizers.direction import DirectionCode, DirectionQuantizer
from netquant.scenario.checked import Scenario
from netquant.scenario.source import FORMAT
from netquant.synthesis.bits import fewest_bits
from netquant.synthesis.estimation import beliefs, input_format, restart_interval
from netquant.synthesis.request import request_of
from netquant.synthesis.sampled import close_loop, input_bound, spectral_radius
from netquant.synthesis.solution import Solution

ASSUMPTIONS = "A certificate assumes continuous time, an ideal link and an exact sensor."


def _margins(scenario: Scenario, solution: Solution) -> Json:
    """How much coarser a quantizer, or larger a disturbance, the same gains could be certified for."""
    margins: Json = dict.fromkeys(("least_bits", "least_bits_for_gains", "max_disturbance"))
    dilation, quantizer = solution.dilation, scenario.quantizer
    if dilation is None:
        return margins
    inequality, D = dilation.inequality, dilation.disturbance
    if solution.certificate is not None and dilation.norm.mu == -1:
        margins["max_disturbance"] = inequality.largest_disturbance(dilation.delta, dilation.chains.B)
    if isinstance(quantizer, DirectionQuantizer):
        margins["least_bits"] = fewest_bits(quantizer, dilation.chains)
        if inequality.best_decay(0.0, D).rho > 0:
            margins["least_bits_for_gains"] = quantizer.least_bits(
                len(scenario.A), lambda delta: inequality.best_decay(delta, D).rho > 0
            )
    return margins


def _input_and_stability(scenario: Scenario, solution: Solution) -> Json:
    """On the scenario's own links."""
    feedback, bound, radius = solution.feedback, None, None
    runs_that_law, exact = scenario.runs_the_designed_law, scenario.quantizer.provable
    if runs_that_law and solution.dilation is not None:
        constant = feedback.unit_gain is None or (solution.dilation.norm.mu == -1 and not feedback.gain.any())
        bound = solution.peak_input if constant else None
    elif runs_that_law:
        period_ns, delay_ns = nanoseconds(scenario.run.period), scenario.fixed_delay_ns(solution.code.bits)
        loop = None if delay_ns is None else close_loop(scenario.A, scenario.B, feedback.K, period_ns, delay_ns)
        radius, largest = loop and spectral_radius(loop), solution.code.largest_value()
        known = not scenario.sensor.noise.any() and (scenario.disturbance is None or scenario.disturbance.bounded)
        if loop is not None and exact and known:
            bound = input_bound(loop, scenario.x0, scenario.A, request_of(scenario).forcing, period_ns)
        elif largest is not None:
            bound = length(np.abs(feedback.K) @ largest)
        if (limit := scenario.actuator.limit) is not None and (bound is None or bound > limit.min()):
            bound = length(limit)  # it may saturate, and then it is no longer linear
    if (levels := input_format(scenario, solution).range) is not None:
        bound = length(levels)
    elif scenario.estimator is not None:
        limit = scenario.actuator.limit
        bound = scenario.designed_law.max_input or (None if limit is None else length(limit))
    peak = solution.peak_input if bound is None else bound
    return {"peak_input": peak, "peak_input_is_bound": bound is not None, "spectral_radius": radius}


def settings(scenario: Scenario, solution: Solution) -> Json:
    """The scenario keys that, with P, K and the basis, bring this solution back."""
    controller = {"kind": scenario.law.kind} | scenario.designed_law.settings()
    if solution.dilation is not None and solution.dilation.layer:
        controller["boundary_layer"] = solution.dilation.layer
    chosen = {"controller": controller, "quantizer": {"kind": scenario.quantizer.kind} | solution.code.settings()}
    if scenario.estimator is not None:
        controller["estimator"] = asdict(beliefs(scenario, solution))
    if scenario.encoder.innovation:
        chosen["encoder"] = {"innovation": True, "restart": restart_interval(scenario, solution)}
    if (levels := input_format(scenario, solution).range) is not None:
        chosen["actuator"] = {"bits": scenario.actuator.bits, "range": levels}
    return chosen


def describe(scenario: Scenario, solution: Solution) -> Json:
    """Without what only a simulation can tell."""
    dilation, certificate, chosen = solution.dilation, solution.certificate, settings(scenario, solution)
    book = solution.code.book if isinstance(solution.code, DirectionCode) else None
    bound, warnings = solution.settling_bound(scenario.x0), list(solution.warnings)
    initial_norm = dilation and dilation.norm.of(scenario.x0)
    if certificate is not None and bound is None:
        warnings.append(
            f"x0 lies outside the certified region: V(x0) = {initial_norm:.4g}, and the "
            f"certificate holds up to V = {certificate.region:.4g}; design for this x0."
        )
    return {
        "format": FORMAT,
        "certified": solution.certified,
        "assumptions": ASSUMPTIONS,
        "bits": chosen["quantizer"]["bits"],
        "delta": book and book.delta,
        "delta_paper": book and book.printed_delta(len(scenario.A)),
        "rho": certificate and certificate.decay.rho,
        "tau": certificate and certificate.decay.tau,
        "beta": dilation and dilation.inequality.beta,
        "settling_bound": bound,
        "initial_norm": initial_norm,
        "region": certificate and certificate.region,
        **_input_and_stability(scenario, solution),
        "predicted_residual": None,
        **_margins(scenario, solution),
        "P": solution.feedback.P,
        "K": solution.feedback.K,
        "generator": dilation and dilation.chains.generator(dilation.norm.mu),
        "K0": dilation and dilation.chains.K0 @ dilation.chains.basis + 0.0,
        "basis": dilation and dilation.chains.basis,
        "settings": chosen,
        "warnings": warnings,
    }
