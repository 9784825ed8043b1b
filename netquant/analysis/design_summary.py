"""A solution as the `design` object of the results."""

from dataclasses import asdict

import numpy as np

from netquant.analysis.linear_loop import linear_loop
from netquant.analysis.spectral_radius import spectral_radius
from netquant.core.caching import cached
from netquant.core.types import Json, length, nanoseconds
from netquant.parts.quantizers.base import Quantizer
from netquant.scenario.loading import FORMAT
from netquant.scenario.scenario import Scenario
from netquant.synthesis.bits import fewest_bits
from netquant.synthesis.estimator import beliefs, input_format, restart_interval
from netquant.synthesis.linear_input_bound import close_loop, input_bound
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Dilation, Solution

ASSUMPTIONS = "A certificate assumes continuous time, an ideal link and an exact sensor."


@cached
def _margins(quantizer: Quantizer, dilation: Dilation | None, certified: bool) -> Json:
    """How much coarser a quantizer, or larger a disturbance, the same gains could be certified for."""
    margins: Json = dict.fromkeys(("least_bits", "least_bits_for_gains", "max_disturbance"))
    if dilation is None:
        return margins
    inequality, D = dilation.inequality, dilation.disturbance
    if certified and dilation.norm.mu == -1:
        margins["max_disturbance"] = inequality.largest_disturbance(dilation.delta, dilation.chains.B)
    if quantizer.sends_direction:
        margins["least_bits"] = fewest_bits(quantizer, dilation.chains)
        if inequality.best_decay(0.0, D).rho > 0:
            margins["least_bits_for_gains"] = quantizer.least_bits(
                len(dilation.chains.levels), lambda delta: inequality.best_decay(delta, D).rho > 0
            )
    return margins


def _linear_input_bound(scenario: Scenario, solution: Solution) -> float | None:
    if scenario.law.acts_on_outputs or scenario.reference is not None:
        return None
    K, period_ns, delay_ns = (
        solution.feedback.K,
        nanoseconds(scenario.run.period),
        scenario.fixed_delay_ns(solution.code.bits),
    )
    known = not scenario.sensor.noise.any() and (scenario.disturbance is None or scenario.disturbance.bounded)
    known &= scenario.quantizer.is_exact and scenario.is_linear and scenario.encoder.schedule == "all"
    if known and delay_ns is not None and (loop := close_loop(scenario.plant, K, period_ns, delay_ns)):
        return input_bound(loop, scenario.x0, scenario.plant, request_of(scenario).forcing, period_ns)
    largest = solution.code.largest_value()
    return None if largest is None else length(np.abs(K) @ largest)


def _dilation(dilation: Dilation | None) -> Json:
    """In the plant's coordinates, but for the basis, which acts on the modes."""
    if dilation is None:
        return dict.fromkeys(("generator", "K0")) | {"exponential_modes": []}
    chains, part = dilation.chains, dilation.part
    return {
        "generator": part.lift(part.embed @ chains.generator(dilation.norm.mu)),
        "K0": part.lift(chains.K0 @ chains.basis) + 0.0,
        "exponential_modes": [[pole.real, pole.imag] for pole in np.sort_complex(part.left)[::-1]],
    }


def _input_and_stability(scenario: Scenario, solution: Solution) -> Json:
    """On the scenario's own links."""
    feedback, bound, radius = solution.feedback, None, None
    runs_that_law = scenario.runs_the_designed_law
    if runs_that_law and solution.dilation is not None:
        constant = feedback.unit_gain is None or (solution.dilation.norm.mu == -1 and not feedback.gain.any())
        bound = solution.peak_input if constant and scenario.reference is None else None
    elif runs_that_law:
        linear = linear_loop(scenario, solution)
        radius, bound = linear and spectral_radius(linear), _linear_input_bound(scenario, solution)
        if (limit := scenario.actuator.limit) is not None and (bound is None or bound > limit.min()):
            bound = length(limit)  # it may saturate, and then it is no longer linear
    if (levels := input_format(scenario, solution).range) is not None:
        bound = length(levels)
    elif scenario.estimator is not None:
        limit = scenario.actuator.limit
        bound = scenario.designed_law.max_input or (None if limit is None else length(limit))
    peak = solution.peak_input if bound is None else bound
    return {"peak_input": peak, "peak_input_is_bound": bound is not None, "spectral_radius": radius}


def design_settings(scenario: Scenario, solution: Solution) -> Json:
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


def design_summary(scenario: Scenario, solution: Solution) -> Json:
    """Without what only a simulation can tell."""
    dilation, certificate, chosen = solution.dilation, solution.certificate, design_settings(scenario, solution)
    book = solution.code.sphere_codebook
    bound, warnings = solution.settling_bound(scenario.x0), list(solution.warnings)
    initial_norm = dilation and dilation.norm.of(scenario.x0 if scenario.reference is None else scenario.design_state)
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
        "delta_paper": book and book.printed_delta(solution.code.states),
        "rho": certificate and certificate.decay.rho,
        "tau": certificate and certificate.decay.tau,
        "beta": dilation and dilation.inequality.beta,
        "settling_bound": bound,
        "initial_norm": initial_norm,
        "region": certificate and certificate.region,
        "floor": certificate and certificate.floor,
        **_input_and_stability(scenario, solution),
        "predicted_residual": None,
        **_margins(scenario.quantizer, dilation, certificate is not None),
        **solution.gains._asdict(),
        "K": solution.feedback.K if solution.feedback.K.size else None,
        **_dilation(dilation),
        "settings": chosen,
        "warnings": warnings,
    }
