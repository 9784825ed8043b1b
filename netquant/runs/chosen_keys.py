"""Write what a design chose as scenario keys, so that a changed scenario still runs the same controller."""

import numpy as np

from netquant.analysis.design_summary import design_settings
from netquant.core.types import NS, Json
from netquant.scenario.overrides import flatten
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution


def chosen_keys(scenario: Scenario, solution: Solution) -> Json:
    """Return the dotted keys with which the scenario runs this design without a solver. None removes a key."""
    gains = solution.gains._asdict() | {"K": solution.feedback.K if solution.feedback.K.size else None}
    tolerance = (scenario.tolerance or None) if scenario.tolerances is None else scenario.tolerances
    chosen = flatten(design_settings(scenario, solution)) | flatten(gains, "controller.")
    return chosen | {"controller.Q": None, "controller.R": None, "run.tolerance": tolerance}


def believed_model(scenario: Scenario) -> Json:
    """Return the keys of `controller.model` in full, written like the plant's."""
    A, B, step = scenario.model.A, scenario.model.B, scenario.model.step_ns / NS
    if step:  # a discrete model is held in delta form
        A, B = np.eye(len(A)) + step * A, step * B
    written = {"A": A, "B": B} | scenario.written["plant"] | scenario.written.get("controller", {}).get("model", {})
    return {f"controller.model.{key}": written[key] for key in ("A", "B", "delay") if key in written}
