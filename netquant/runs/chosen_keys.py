"""Keys that fix what a design chose, so that a changed scenario runs the same controller."""

import numpy as np

from netquant.analysis.design_summary import design_settings
from netquant.core.types import NS, Json
from netquant.scenario.overrides import flatten
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution


def chosen_keys(scenario: Scenario, solution: Solution) -> Json:
    """With these, the scenario runs without a solver. None removes a key."""
    gains = solution.gains._asdict() | {"K": solution.feedback.K if solution.feedback.K.size else None}
    tolerance = (scenario.tolerance or None) if scenario.tolerances is None else scenario.tolerances
    chosen = flatten(design_settings(scenario, solution)) | flatten(gains, "controller.")
    return chosen | {"controller.Q": None, "controller.R": None, "run.tolerance": tolerance}


def believed_model(scenario: Scenario) -> Json:
    """`controller.model` in full, written like the plant."""
    model, plant = scenario.model, scenario.written["plant"]
    step = model.step_ns / NS
    A, B = (np.eye(len(model.A)) + step * model.A, step * model.B) if step else (model.A, model.B)
    written = {"A": A, "B": B} | plant | scenario.written.get("controller", {}).get("model", {})
    return {f"controller.model.{key}": written[key] for key in "AB"}
