"""Runs made only to explain another, or to try advice on. They are inline, and few."""

import math
from dataclasses import dataclass

from netquant.core.errors import InputError, RunError
from netquant.core.types import Array, Json
from netquant.engines.inline import run_inline
from netquant.results.metrics import run_metrics
from netquant.results.recorder import Recorder
from netquant.results.settling import settling_of
from netquant.runs.build_specs import lone_loop_spec
from netquant.scenario.scenario import Scenario
from netquant.sim.simulation import LoopSpec
from netquant.synthesis.solution import Solution

# Work is counted in steps of a small plant, never in seconds, so that advice is the same on every machine.
_SETUP_WORK = 10_000


def work(loop: LoopSpec) -> float:
    plant_node = loop.plant
    stops = (
        plant_node.period_ns / plant_node.metrics.row_ns
        + plant_node.period_ns / (plant_node.metrics.look_ns or math.inf) / 8
    )
    if (estimation := loop.controller.estimation) is not None:
        span_ns = estimation.estimator.uplink_delay_ns + estimation.estimator.downlink_delay_ns
        stops *= 3 + loop.controller.downlink.count / 2 + span_ns / plant_node.period_ns / 5
    stops += (
        sum(plant_node.period_ns / sender.period_ns for medium in loop.media.values() for sender in medium.senders) / 4
    )
    return plant_node.steps * stops * (1 + plant_node.plant.states**2 / 48)


@dataclass(frozen=True)
class Showing:
    """What a run showed."""

    figures: Json
    sampled_residual: float  # as if nothing happened between the samples
    packets: dict[str, Array]  # the log of each link
    duration_to_tell: float | None  # if the run was too short to tell whether it stays settled

    @classmethod
    def of(cls, recorder: Recorder) -> "Showing":
        sampled_residual = float(recorder.tally["sampled_residual"])
        return cls(run_metrics(recorder), sampled_residual, recorder.packets(), settling_of(recorder).duration_to_tell)

    @property
    def settles(self) -> bool:
        return bool(self.figures["outcome"] == "settled")

    @property
    def residual(self) -> float:
        residual: float | None = self.figures["residual"]
        return math.inf if residual is None else residual

    @property
    def chatters(self) -> bool:
        return bool(self.figures["chatters"])


class Trials:
    def __init__(self, budget: float, keep_rows: bool = True) -> None:
        self._left, self._keep_rows = budget, keep_rows

    def run(self, scenario: Scenario, solution: Solution) -> Showing | None:
        """None if it would take too long, or would run a user's code."""
        if any(scenario.plugin_paths().values()):
            return None
        try:
            recorder = Recorder(lone_loop_spec(scenario, solution, self._keep_rows))
        except InputError:
            return None
        planned = work(recorder.loop)
        if planned + _SETUP_WORK > self._left:
            return None
        try:
            run_inline([recorder], {})
        except RunError as error:
            recorder.failure = str(error)
        self._left -= _SETUP_WORK + planned * int(recorder.tally["steps"]) / recorder.loop.plant.steps
        return Showing.of(recorder)
