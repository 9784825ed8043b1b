"""After the fitting: a winner is chosen on runs that the fitting never saw, and is measured on yet others."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netquant.core.progress import Progress
from netquant.core.types import Array, Json
from netquant.montecarlo.criterion import Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.montecarlo.pools import Pool
from netquant.parts.quantizers import QUANTIZERS
from netquant.results.metrics import CHATTER
from netquant.tuning.evaluation import RULED_OUT, Evaluation, Evaluator, RunPlan
from netquant.tuning.fitting import Candidate, Fitting, SearchState, cost_of, minds_chatter
from netquant.tuning.schemes import Scheme

SHARE = 0.95  # of the fresh runs, which a winner must settle in time
CHOOSING_DEADLINES, _JUDGING_DEADLINES, _FRONTIER_DEADLINES = 4.0, 5.0, 2.5  # the lengths of the runs
_CHOOSING, _JUDGING, _BEARING, _FRONTIER = range(1, 5)  # streams of runs, so that no two steps share a run
_SCREENING_RUNS, _CHOOSING_RUNS, _JUDGING_RUNS, _BEARING_RUNS, _FEWEST_RUNS = 5, 100, 200, 40, 20
_RUNS_FOR_EACH_FAILURE = 100  # choosing is stricter than SHARE, so that the choice seldom fails when it is judged
_NONLINEAR_SHARE = 0.2  # of those runs, for a plant that runs at Python's speed
_RUNS_IN_A_JOB = 20
_SLACK = 1.3  # on the fitting's deadline, if the user has given none: about twice the best time in all
_MARGIN = 0.15  # on the miss, so that the choice also holds for starts that are a little different
_LEADERS, _SHORTLIST = 3, 5  # the schemes that are considered, and the best scheme's candidates
_AT_ONCE, _VERDICTS = 4, 3  # the candidates that are chosen among together, and the most that are judged
_BACK_OFF = ((0, 0), (-0.4, 0), (-1, 0), (-0.5, 1), (-2, 1), (-4, 2))  # steps of the period and of the bits
_MODEL_ERRORS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_FRONTIER_POINTS = 4  # for each scheme
_FRONTIER_MARGIN, _FRONTIER_GAIN = 0.2, 0.97  # a point needs this margin, and this share of the last one's time
_FRONTIER_SLACK, _FRONTIER_SHARE = 1.5, 0.9  # its deadline is so many times longer, and its time is this quantile


class Outcome(NamedTuple):
    """The winner, or else the nearest miss, with its fresh runs."""

    candidate: Candidate
    fresh: Evaluation
    won: bool


def _shortlist(searches: list[SearchState]) -> Iterator[tuple[Scheme, Array]]:
    """Yield the optimizer's mean and the best recent positions of the leading schemes, each also with more margin."""
    leaders = sorted((search for search in searches if search.tried), key=lambda search: search.score)
    for search in leaders[:_LEADERS]:
        recent = sorted(search.tried[-len(search.tried) // 3 :], key=lambda each: each.cost)
        best = [*recent[: _SHORTLIST if search is leaders[0] else 1], min(search.tried, key=lambda each: each.cost)]
        positions = [] if search.mean is None else [search.mean]
        names = np.array(list(search.scheme.parameters))
        is_period, is_bits = names == "period", np.isin(names, QUANTIZERS[search.scheme.quantizer].bit_keys())
        for place, position in enumerate(positions + [each.position for each in best]):
            for period, bits in _BACK_OFF if place < 2 else _BACK_OFF[:2]:
                yield search.scheme, position + period * is_period + bits * is_bits


def _pareto_front(search: SearchState) -> list[Candidate]:
    """Return a few of a scheme's candidates that no other beat in both rate and time."""
    front, time_to_beat = [], math.inf
    settled = [each for each in search.tried if each.evaluation.reason is None]
    for candidate in sorted(settled, key=lambda each: each.evaluation.uplink_rate):
        if max(candidate.evaluation.misses) < -_FRONTIER_MARGIN and max(candidate.evaluation.times) < time_to_beat:
            front.append(candidate)
            time_to_beat = _FRONTIER_GAIN * max(candidate.evaluation.times)
    places = np.linspace(0, len(front) - 1, min(len(front), _FRONTIER_POINTS))
    return [front[int(place)] for place in np.unique(places.round())]


class Validation:
    """Chooses among the candidates of a finished fitting, and measures the choice."""

    def __init__(self, evaluator: Evaluator, fitting: Fitting) -> None:
        self._evaluator, self._searches, self._goal = evaluator, fitting.searches, evaluator.goal
        self.deadline = evaluator.goal.deadline or _SLACK * fitting.deadline

    def outcome(self) -> Outcome | None:
        """Return the winner or the nearest miss, or None if nothing could even be run."""
        error, runs, best = self._goal.model_error, self._affordable(_JUDGING_RUNS), None
        for attempt, choice in enumerate(itertools.islice(self._choices(), _VERDICTS)):
            fresh = self._measure(self._evaluator, choice, Ensemble.perturbed((_JUDGING, attempt), runs, error))
            if fresh is not None and fresh.share_in_time >= SHARE:
                return Outcome(choice, fresh, True)
            best = best or choice
        best, evaluator = best or self._best_fitted(), self._evaluator
        if best is None:
            return None
        if evaluator.progress.stopping:  # the best so far is still judged, briefly and in this process
            evaluator, runs = replace(evaluator, pool=Pool(), progress=Progress()), _FEWEST_RUNS
        fresh = self._measure(evaluator, best, Ensemble.perturbed((_JUDGING, _VERDICTS), runs, error))
        plan = RunPlan(Ensemble(()), Criterion(self.deadline), CHOOSING_DEADLINES, with_nominal=True)
        (nominal,) = evaluator.evaluate([(best.scheme, best.position, plan)])
        if fresh is None or nominal is None or not fresh.rates:
            return None
        return Outcome(best, fresh, fresh.share_in_time >= SHARE and not nominal.failures)

    def error_borne(self, winner: Candidate) -> float | None:
        """Return the largest model error that the winner was seen to bear, or None if that cannot be tried."""
        if not self._goal.scenario.is_linear:
            return None
        borne = self._goal.model_error
        for error in _MODEL_ERRORS:
            if error <= borne:
                continue
            runs = self._measure(self._evaluator, winner, Ensemble.perturbed((_BEARING,), _BEARING_RUNS, error))
            if runs is None:
                return None
            if runs.share_in_time < SHARE:
                break
            borne = error
        return borne

    def frontier(self) -> list[Json]:
        """Return points of rate against settling time for every scheme, measured on fresh runs."""
        most = None if self._goal.scenario.is_linear else 1
        points = [candidate for search in self._searches for candidate in _pareto_front(search)[:most]]
        ensemble = Ensemble.perturbed((_FRONTIER,), _FEWEST_RUNS, self._goal.model_error)
        plan = RunPlan(ensemble, Criterion(_FRONTIER_SLACK * self.deadline), _FRONTIER_DEADLINES, most_failures=1)
        return [
            {"scheme": scheme.name, "uplink_rate": runs.uplink_rate, "settling_time": runs.time_within(_FRONTIER_SHARE)}
            for scheme, _, runs, _ in self._passing([(each.scheme, each.position) for each in points], plan)
        ]

    def _affordable(self, runs: int) -> int:
        return runs if self._goal.scenario.is_linear else max(round(runs * _NONLINEAR_SHARE), _FEWEST_RUNS)

    def _is_smooth(self, candidate: Candidate) -> bool:
        return not minds_chatter(self._goal, candidate.scheme) or max(candidate.evaluation.roughness) < CHATTER

    def _passing(self, settings: list[tuple[Scheme, Array]], plan: RunPlan) -> list[Candidate]:
        """Return those of the settings that get through all of the plan's runs."""
        evaluations = self._evaluator.evaluate([(scheme, position, plan) for scheme, position in settings])
        return [
            Candidate(scheme, position, runs, cost_of(self._goal, self._evaluator.guess, scheme, runs))
            for (scheme, position), runs in zip(settings, evaluations, strict=True)
            if runs is not None and runs.reason is None
        ]

    def _choosing_plan(self, runs: int) -> RunPlan:
        ensemble = Ensemble.perturbed((_CHOOSING,), runs, self._goal.model_error)
        criterion = Criterion(self.deadline, margin=_MARGIN)
        return RunPlan(ensemble, criterion, CHOOSING_DEADLINES, runs // _RUNS_FOR_EACH_FAILURE, with_nominal=True)

    def _choices(self) -> Iterator[Candidate]:
        """Yield the candidates that hold on new runs and on the scenario itself, the smooth and cheap ones first."""
        listed = {
            (scheme.name, position.tobytes()): (scheme, position) for scheme, position in _shortlist(self._searches)
        }
        screened = self._passing(list(listed.values()), self._choosing_plan(_SCREENING_RUNS))
        screened.sort(key=lambda each: each.evaluation.uplink_rate if self._goal.deadline else each.cost)
        screened.sort(key=lambda each: not self._is_smooth(each))
        plan = self._choosing_plan(self._affordable(_CHOOSING_RUNS))
        for start in range(0, len(screened), _AT_ONCE):
            batch = screened[start : start + _AT_ONCE]
            evaluations = self._evaluator.evaluate([(each.scheme, each.position, plan) for each in batch])
            for candidate, runs in zip(batch, evaluations, strict=True):
                if runs is None or runs.reason is not None:
                    continue
                if self._is_smooth(candidate._replace(evaluation=runs)) or not self._is_smooth(candidate):
                    yield candidate

    def _measure(self, evaluator: Evaluator, candidate: Candidate, ensemble: Ensemble) -> Evaluation | None:
        """Return the candidate's evaluation on all runs of the ensemble, or None if it is interrupted."""
        plans = [RunPlan(part, Criterion(self.deadline), _JUDGING_DEADLINES) for part in ensemble.split(_RUNS_IN_A_JOB)]
        parts = [
            part
            for part in evaluator.evaluate([(candidate.scheme, candidate.position, plan) for plan in plans])
            if part
        ]
        return functools.reduce(Evaluation.join, parts) if len(parts) == len(plans) else None

    def _best_fitted(self) -> Candidate | None:
        recent = [each for search in self._searches for each in search.tried[-len(search.tried) // 2 :]]
        runnable = [each for each in recent if max(each.evaluation.misses) < RULED_OUT]
        return min(runnable, key=lambda each: each.cost, default=None)
