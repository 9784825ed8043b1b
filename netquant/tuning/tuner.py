"""`tune` from end to end, and the answer that it gives."""

import math

import numpy as np

from netquant.analysis.data_rate_floor import data_rate_floor, floor_warnings
from netquant.core.errors import DesignError
from netquant.core.progress import Progress
from netquant.core.types import Json
from netquant.core.wording import amount, time_text
from netquant.montecarlo.pools import Pool
from netquant.readers.section import plain_data
from netquant.runs.chosen_keys import chosen_keys
from netquant.scenario import overrides
from netquant.scenario.loading import FORMAT
from netquant.scenario.scenario import Scenario
from netquant.synthesis.designer import solution_for
from netquant.synthesis.request import labelled_design_errors
from netquant.tuning.evaluation import duration_for
from netquant.tuning.fitting import Bench, Candidate, Entrant, Fitting
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import initial_guess
from netquant.tuning.schemes import schemes_for
from netquant.tuning.validation import CHOOSING_LENGTHS, SHARE, Judge, Outcome

_FIGURES = (
    *("scheme", "uplink_rate", "downlink_rate", "settling_time", "median_settling_time"),
    *("share_settled", "peak_input", "fresh_runs", "duration"),
)


def _figures(outcome: Outcome) -> Json:
    fresh, scheme = outcome.fresh, outcome.candidate.scheme
    rates, times = np.mean(fresh.rates, axis=0), (fresh.time_within(share) for share in (SHARE, 0.5))
    values = scheme.name, *rates, *times, fresh.share_in_time, max(fresh.peaks), len(fresh.misses), fresh.duration
    return dict(zip(_FIGURES, values, strict=True))


def _assumptions(scenario: Scenario) -> list[str]:
    """Return what a tuned scenario was told beyond its plant and its links."""
    omega = abs(getattr(scenario.disturbance, "omega", 0.0))
    if not omega or scenario.estimator is None or not scenario.estimator.omega:
        return []
    return [
        f"The estimator knows the disturbance's frequency: it expects {amount(scenario.estimator.omega, 'rad/s')}, "
        f"and every run had {amount(omega, 'rad/s')}. The figures may not hold at another."
    ]


class Tuner:
    def __init__(self, goal: Goal) -> None:
        """Raises DesignError if no controller could settle the plant."""
        with labelled_design_errors(goal.scenario):
            self._goal, self._ground = goal, initial_guess(goal)
            self._schemes = schemes_for(goal, self._ground)
        if not self._schemes:
            raise DesignError(f"{goal.source.label}: --keep: no design was found for what is kept; keep less")

    @property
    def warnings(self) -> list[str]:
        seconds, own = self._ground.unaided_seconds, self._goal.scenario.origin.warnings
        if seconds > (self._goal.deadline or 0.0):
            return own
        return [
            *own,
            f"The model settles in about {time_text(seconds)} with no input at all, so next to no bits are needed.",
        ]

    def _obstacles(self, nearest: Outcome | None, entrants: list[Entrant]) -> list[str]:
        goal, scenario, texts = self._goal, self._goal.scenario, []
        capacity = max(bits * scenario.uplink.traffic(bits, 1e9).delivered for bits in (8, 64, 512))
        if capacity <= data_rate_floor(scenario.plant):
            texts.append(
                f"The uplink delivers about {amount(capacity, 'bit/s')}, "
                f"and no scheme stabilizes this plant on less than {amount(data_rate_floor(scenario.plant), 'bit/s')}."
            )
        if goal.deadline is not None and (delay := scenario.usual_delay(1)) >= goal.deadline:
            texts.append(f"The first input arrives only after {time_text(delay)}.")
        elif goal.deadline is not None and goal.deadline < self._ground.ideal_seconds < math.inf:
            texts.append(
                f"Within the input limit, the soonest LQR that was tried takes "
                f"{time_text(self._ground.ideal_seconds)} even on an ideal link."
            )
        if nearest is None:
            bests = (min(entrant.tried, key=lambda one: one.cost) for entrant in entrants if entrant.tried)
            texts += dict.fromkeys(str(best.trial.reason) for best in bests)
        return texts

    def _scenario(self, one: Candidate, deadline: float) -> Json:
        """With every choice filled in."""
        goal, given = self._goal, self._goal.scenario.run
        scenario = goal.source.changed(one.trial.settings).check()
        chosen = chosen_keys(scenario, solution_for(scenario))
        chosen |= {"run.duration": max(duration_for(scenario, deadline, CHOOSING_LENGTHS), given.duration or 0.0)}
        chosen |= {f"run.{key}": getattr(given, key) for key in given.given("engine", "clock")}
        table: Json = plain_data(overrides.apply(scenario.written, chosen | {"name": scenario.name}))
        return table

    def run(self, pool: Pool, progress: Progress) -> tuple[Json, Json | None]:
        """The summary, and the scenario of the winner or of the nearest miss."""
        goal, bench = self._goal, Bench(self._goal, self._ground, pool, progress)
        (fitting := Fitting(bench, self._schemes)).run()
        outcome = (judge := Judge(bench, fitting.entrants)).outcome()
        winner = outcome if outcome is not None and outcome.won else None
        summary = {"format": FORMAT, "name": goal.scenario.name, "found": bool(winner), "settle_within": goal.deadline}
        summary |= _figures(winner) if winner else dict.fromkeys(_FIGURES)
        summary |= {
            "nearest_miss": _figures(outcome) if outcome and not winner else None,
            "obstacles": [] if winner else self._obstacles(outcome, fitting.entrants),
            "model_error": goal.model_error,
            "model_error_borne": judge.error_borne(winner.candidate) if winner else None,
            "rate_floor": data_rate_floor(goal.scenario.plant),
            "kept": list(goal.pins),
            "frontier": judge.frontier(),
            "trials": {entrant.scheme.name: len(entrant.tried) for entrant in fitting.entrants},
            "interrupted": progress.stopping,
            "warnings": self.warnings,
            "assumptions": [],
        }
        if winner is not None:
            tuned = goal.source.changed(winner.candidate.trial.settings).check()
            below = floor_warnings(
                winner.fresh.uplink_rate, data_rate_floor(tuned.plant), tuned.encoder.send == "on-change"
            )
            summary |= {"warnings": [*self.warnings, *below], "assumptions": _assumptions(tuned)}
        return summary, self._scenario(outcome.candidate, judge.deadline) if outcome else None
