"""A solution as the `design` object of the results."""

from netquant.core.types import Json
from netquant.parts.quantizers.direction import DirectionCode, DirectionQuantizer
from netquant.scenario.checked import Scenario
from netquant.scenario.source import FORMAT
from netquant.synthesis.bits import fewest_bits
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


def settings(scenario: Scenario, solution: Solution) -> Json:
    """The scenario keys that, with P, K and the basis, bring this solution back."""
    controller = {"kind": scenario.law.kind} | scenario.designed_law.settings()
    if solution.dilation is not None and solution.dilation.layer:
        controller["boundary_layer"] = solution.dilation.layer
    return {"controller": controller, "quantizer": {"kind": scenario.quantizer.kind} | solution.code.settings()}


def describe(scenario: Scenario, solution: Solution, predicted_residual: float | None) -> Json:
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
        "peak_input": solution.peak_input,
        "predicted_residual": predicted_residual,
        **_margins(scenario, solution),
        "P": solution.feedback.P,
        "K": solution.feedback.K,
        "generator": dilation and dilation.chains.generator(dilation.norm.mu),
        "K0": dilation and dilation.chains.K0 @ dilation.chains.basis + 0.0,
        "basis": dilation and dilation.chains.basis,
        "settings": chosen,
        "warnings": warnings,
    }
