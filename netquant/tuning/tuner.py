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
from netquant.tuning.evaluation import Evaluator, duration_for
from netquant.tuning.fitting import Candidate, Fitting, SearchState
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import initial_guess
from netquant.tuning.schemes import schemes_for
from netquant.tuning.validation import CHOOSING_DEADLINES, SHARE, Outcome, Validation

_PAYLOAD_BITS, _FLOOD = (
    (8, 64, 512),
    1e9,
)  # a link's capacity is the most that it delivers of these, at this many a second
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
    omega = max(scenario.disturbance.frequencies, default=0.0) if scenario.disturbance else 0.0
    if not omega or scenario.estimator is None or not scenario.estimator.omega:
        return []
    return [
        f"The estimator knows the disturbance's frequency: it expects {amount(scenario.estimator.omega, 'rad/s')}, "
        f"and every run had {amount(omega, 'rad/s')}. The figures may not hold at another."
    ]


class Tuner:
    """One search for the settings that meet a goal. `warnings` are known before it runs."""

    def __init__(self, goal: Goal) -> None:
        """Raise DesignError if no controller could settle the plant."""
        with labelled_design_errors(goal.scenario):
            self._goal, self._guess = goal, initial_guess(goal)
            self._schemes = schemes_for(goal, self._guess)
        if not self._schemes:
            raise DesignError(f"{goal.source.label}: --keep: no design was found for what is kept; keep less")
        self.warnings = list(goal.scenario.origin.warnings)
        if self._guess.unaided_seconds <= (goal.deadline or 0.0):
            settles = f"The model settles in about {time_text(self._guess.unaided_seconds)} with no input at all"
            self.warnings.append(f"{settles}, so next to no bits are needed.")

    def _obstacles(self, nearest: Outcome | None, searches: list[SearchState]) -> list[str]:
        """Return what stands in the way of an answer."""
        goal, scenario, floor, texts = self._goal, self._goal.scenario, data_rate_floor(self._goal.scenario.plant), []
        capacity = max(bits * scenario.uplink.traffic(bits, _FLOOD).delivered for bits in _PAYLOAD_BITS)
        if capacity <= floor:
            texts.append(
                f"The uplink delivers about {amount(capacity, 'bit/s')}, "
                f"and no scheme stabilizes this plant on less than {amount(floor, 'bit/s')}."
            )
        if goal.deadline is not None and (delay := scenario.usual_delay(1)) >= goal.deadline:
            texts.append(f"The first input arrives only after {time_text(delay)}.")
        elif goal.deadline is not None and goal.deadline < self._guess.ideal_seconds < math.inf:
            texts.append(
                f"Within the input limit, the soonest LQR that was tried takes "
                f"{time_text(self._guess.ideal_seconds)} even on an ideal link."
            )
        if nearest is None:
            bests = (min(search.tried, key=lambda each: each.cost) for search in searches if search.tried)
            texts += dict.fromkeys(str(best.evaluation.reason) for best in bests)
        return texts

    def _scenario(self, candidate: Candidate, deadline: float) -> Json:
        """Return the candidate's scenario, with every choice filled in."""
        goal, given = self._goal, self._goal.scenario.run
        scenario = goal.source.changed(candidate.evaluation.settings).check()
        chosen = chosen_keys(scenario, solution_for(scenario))
        chosen |= {"run.duration": max(duration_for(scenario, deadline, CHOOSING_DEADLINES), given.duration or 0.0)}
        chosen |= {f"run.{key}": getattr(given, key) for key in given.given("engine", "clock")}
        table: Json = plain_data(overrides.apply(scenario.written, chosen | {"name": scenario.name}))
        return table

    def run(self, pool: Pool, progress: Progress) -> tuple[Json, Json | None]:
        """Search, and return the content of tune.json and the scenario of the winner or of the nearest miss."""
        goal, evaluator = self._goal, Evaluator(self._goal, self._guess, pool, progress)
        fitting = Fitting(evaluator, self._schemes)
        fitting.run()
        validation = Validation(evaluator, fitting)
        outcome = validation.outcome()
        winner = outcome if outcome is not None and outcome.won else None
        summary: Json = {
            "format": FORMAT,
            "name": goal.scenario.name,
            "found": bool(winner),
            "settle_within": goal.deadline,
        }
        summary |= _figures(winner) if winner else dict.fromkeys(_FIGURES)
        summary |= {
            "nearest_miss": _figures(outcome) if outcome and not winner else None,
            "obstacles": [] if winner else self._obstacles(outcome, fitting.searches),
            "model_error": goal.model_error,
            "model_error_borne": validation.error_borne(winner.candidate) if winner else None,
            "rate_floor": data_rate_floor(goal.scenario.plant),
            "kept": list(goal.kept),
            "frontier": validation.frontier(),
            "trials": {search.scheme.name: len(search.tried) for search in fitting.searches},
            "interrupted": progress.stopping,
            "warnings": self.warnings,
            "assumptions": [],
        }
        if winner is not None:
            tuned = goal.source.changed(winner.candidate.evaluation.settings).check()
            below = floor_warnings(winner.fresh.uplink_rate, summary["rate_floor"], tuned.encoder.send == "on-change")
            summary |= {"warnings": [*self.warnings, *below], "assumptions": _assumptions(tuned)}
        return summary, self._scenario(outcome.candidate, validation.deadline) if outcome else None
