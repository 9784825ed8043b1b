"""The certified relative threshold in a design's summary, and whether it covers the scenario's own loop."""

from netquant.core.types import Json
from netquant.scenario.scenario import Scenario
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.solution import Solution
from netquant.synthesis.trigger import certified_threshold, trigger_of


def threshold_summary(scenario: Scenario, solution: Solution) -> Json:
    """Return `certified_threshold`, and as `threshold_not_covered` any reason why it proves nothing of this loop."""
    threshold = certified_threshold(scenario, solution) if scenario.trigger.is_relative else None
    reason = None if threshold is None else _gap_in_the_design(scenario, solution, threshold)
    return {"certified_threshold": threshold, "threshold_not_covered": reason}


def _gap_in_the_design(scenario: Scenario, solution: Solution, certified: float) -> str | None:
    """Return what this loop has that the proof leaves out, if anything."""
    if trigger_of(scenario, solution).settings()["threshold"] > certified:
        return "encoder.threshold is above it"
    actuator = scenario.actuator
    features = {
        "the model-based rule": scenario.trigger.needs_model,
        "an estimator": scenario.estimator is not None,
        "a controller.model that is not the plant": not scenario.model_is_right,
        "quantization": not scenario.quantizer.is_exact,
        "an encoder.min_gap of more than one period": scenario.gap_steps.fewest > 1,
        "controller.period": bool(scenario.law.period),
        "actuator.timeout": bool(actuator.timeout),
        "actuator.bits": actuator.bits != DOUBLE,
        "actuator.buffer": actuator.buffer > 1,
        "saturation": scenario.input_limits.saturates,
        "loss": scenario.loss_share > 0,
        "links that may lose, change or unevenly delay a packet": scenario.fixed_delay_ns(solution.code.bits) is None,
        "sensor noise": scenario.sensor.noise.any(),
        "a disturbance": scenario.disturbance is not None,
        "the real clock": scenario.run.clock == "real",
    }
    feature = scenario.uncertified_feature or next((name for name, is_present in features.items() if is_present), None)
    return feature and f"the proof leaves out {feature}"
