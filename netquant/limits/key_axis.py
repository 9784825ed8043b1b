"""A key of a scenario as the axis of a search, and what must be held so that the controller does not follow it."""

from dataclasses import dataclass

from netquant.core.errors import InputError
from netquant.core.types import Json
from netquant.limits.probes import INPUT_LIMITS, Case, Question
from netquant.montecarlo.criterion import Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.montecarlo.runner import MonteCarlo
from netquant.readers.section import canonical_key, plain_data
from netquant.runs.chosen_keys import believed_model, chosen_keys
from netquant.runs.prepare import design_loops
from netquant.scenario.loading import Source
from netquant.scenario.network import check_all, entry_sources
from netquant.synthesis.designer import solution_for

_DESIGN_KEYS = ("q", "r", "settling_time", "delta", "tau", "x0", "max_input")


def _held_fixed(source: Source, key: str) -> Json:
    """Return keys that keep a loop's controller and quantizer as they are designed for the scenario's own values."""
    scenario, path = source.check(), canonical_key(key).split(".")
    if path[0] == "controller" and path[-1] in _DESIGN_KEYS and not (path[-1] == "max_input" and scenario.estimator):
        raise InputError(f"{source.label}: {key}: it only shapes the design, and the gains are held; add --redesign")
    fixed = chosen_keys(scenario, solution_for(scenario))
    fixed |= {"controller.design": None, "controller.x0": scenario.design_start}
    if path[0] == "plant":
        fixed |= {"controller.model.delay": 0.0} | believed_model(scenario)
    if path == ["quantizer", "bits"]:
        for name in scenario.quantizer.keys_fitted_to_bits:
            fixed.pop(f"quantizer.{name}", None)
    held: Json = plain_data(fixed)
    return held


def ready_to_vary(source: Source, key: str, redesign: bool) -> Source:
    """Return the scenario with all fixed that must not follow the key."""
    source = source.changed({"sweep": None, "run.engine": "inline", "run.clock": None})
    if canonical_key(key).startswith("loops."):
        key = key.split(".", 2)[-1]
    for prefix, loop in entry_sources(source).items():
        changes = {} if redesign else _held_fixed(loop, key)
        if canonical_key(key) == "run.period" and loop.get("run", "payload_rate") is not None:
            changes |= {"run.period": loop.check().run.period, "run.payload_rate": None}
        source = source.changed({prefix + name: value for name, value in changes.items()})
    return source


def _varies_an_input_limit(key: str) -> bool:
    return any(f".actuator.{name}." in f".{canonical_key(key)}." for name in INPUT_LIMITS)


@dataclass(frozen=True)
class KeyAxis:
    """The values of one dotted key."""

    source: Source
    key: str

    def case(self, value: float, question: Question) -> Case:
        """Return the scenario with the key at this value, and its seeds."""
        network = check_all(self.source.changed({self.key: value}))
        solutions, ensemble = design_loops(network), Ensemble.of_seeds(network, question.seeds)
        runs = MonteCarlo(network, solutions, ensemble, Criterion(merely_bounded=question.until == "unstable"))
        obstacle = f"the exact test leaves out {self.key}" if _varies_an_input_limit(self.key) else None
        return Case(network, solutions, [network], [runs], obstacle)
