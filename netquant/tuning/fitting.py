"""The fitting: CMA-ES on each scheme's parameters, in rounds after which only the best schemes go on."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array
from netquant.montecarlo.criterion import Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.parts.quantizers import QUANTIZERS
from netquant.results.metrics import CHATTER
from netquant.tuning.evaluation import INVALID, Evaluation, Evaluator, RunPlan
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import EXCESS_WEIGHT, InitialGuess
from netquant.tuning.schemes import Scheme

_STREAM = 0  # of the fitting's runs; the validation has others
_ROUNDS = ((99, 5, 3), (3, 9, 5), (2, 8, 8), (1, 12, 12))  # schemes that go on, generations, runs for a candidate
_POPULATION = 12
_START_STEPS, _START_RUNS = (-10, -7, -4.5, -2, 0, 2, 4, 7), 2  # steps of the period that are tried as a start
_RECENT, _RANK = 3 * _POPULATION, 2  # a scheme's score is its third best recent cost, since the best may be luck
_DEADLINES = 2.5  # the length of a run
_WRONG_PLANTS = 8  # a generation's runs share so many, since each takes time to prepare
_WITH_VALIDATION = 1.25  # times the fitting's own length, for the progress that is shown
# Without a deadline of the user's, it is so many times the best settling time, and shrinks to no less than this share.
_SLACK, _FASTEST_SHRINKING = 1.5, 0.3

# The terms of the cost. It is a logarithm, so a term of 0.1 weighs as much as 10% of the rate or of the time.
_FAILED = 100.0  # more than the cost of anything that works
_FOR_EACH_SUCCESS = 0.3  # of a candidate that fails, so that the search has a slope to follow
_MARGIN = 0.5  # a miss above minus this is too close to hold on fresh runs
_DOUBT_WEIGHT, _WORST_RUN_WEIGHT = 2, 0.5
_ROUGHNESS_WEIGHT, _CHATTER_WEIGHT = 0.05, 2
_NEARLY_CHATTER, _MOST_CHATTER = 0.7, 3.0  # the steep term on roughness acts between these multiples of CHATTER
_CERTIFICATE_WEIGHT = 0.15
_DOWNLINK_WEIGHT, _TIE_WEIGHT = 0.02, 0.03  # these only decide between candidates that are otherwise alike
_LEAST_RATE, _LEAST_TIME = 1e-300, 1e-9  # keep the logarithms finite


class Candidate(NamedTuple):
    """A scheme at one position of its parameters, in steps from their centres, with what its runs showed."""

    scheme: Scheme
    position: Array
    evaluation: Evaluation
    cost: float


@dataclass
class SearchState:
    """The search within one scheme. A lower `score` is better."""

    scheme: Scheme
    tried: list[Candidate] = field(default_factory=list)
    mean: Array | None = None  # the optimizer's, after the latest generation
    score: float = math.inf


def minds_chatter(goal: Goal, scheme: Scheme) -> bool:
    """Return whether chatter counts. It does not if the law is meant to switch, or the reference keeps moving."""
    length_key, reference = QUANTIZERS[scheme.quantizer].length_key, goal.scenario.reference
    has_length = length_key is not None and goal.kept.get(f"quantizer.{length_key}") != 0
    switches = scheme.law == "homogeneous" and scheme.mode == "plain" and not has_length
    return not switches and (reference is None or reference.waveform == "step")


def cost_of(goal: Goal, guess: InitialGuess, scheme: Scheme, evaluation: Evaluation) -> float:
    """Return ln(rate), or ln(time) if there is no deadline, plus terms for a thin margin, chatter and a large input."""
    misses = np.array(evaluation.misses)
    if evaluation.reason is not None or evaluation.failures == len(misses):
        return _FAILED + float(misses.max()) - _FOR_EACH_SUCCESS * float((misses <= 0).sum())
    worst = _WORST_RUN_WEIGHT * max(misses.max() + _MARGIN / 2, 0)
    doubt = float(np.maximum(misses + _MARGIN, 0).mean() + worst + (misses > 0).mean())
    roughness = max(evaluation.roughness) / CHATTER if minds_chatter(goal, scheme) else 0.0
    chatter = max(min(roughness, _MOST_CHATTER) - _NEARLY_CHATTER, 0)
    excess = math.log(max(max(evaluation.peaks) / guess.modest_input, 1.0))
    rate, downlink = (math.log(max(each, _LEAST_RATE)) for each in (evaluation.uplink_rate, evaluation.rates[0][1]))
    extras = _DOUBT_WEIGHT * doubt + _ROUGHNESS_WEIGHT * roughness + _CHATTER_WEIGHT * chatter
    extras += _DOWNLINK_WEIGHT * downlink
    if evaluation.lacks_a_certificate:
        extras += _CERTIFICATE_WEIGHT
    if goal.deadline is not None:
        return rate + _TIE_WEIGHT * excess + extras
    time = math.log(max(np.minimum(evaluation.times, evaluation.duration).mean(), _LEAST_TIME))
    return time + EXCESS_WEIGHT * excess + _TIE_WEIGHT * rate + extras


def _starts(scheme: Scheme) -> list[Array]:
    """Return positions with several periods, each with the usual quantizer and with a finer one."""
    period = np.array([name == "period" for name in scheme.parameters])
    finer = np.array([parameter.finer for parameter in scheme.parameters.values()])
    return [steps * period + more * finer for more in (0, 1) for steps in _START_STEPS]


class Fitting:
    """The search over all schemes. `deadline` is the user's, or else follows the best settling time so far."""

    def __init__(self, evaluator: Evaluator, schemes: list[Scheme]) -> None:
        self._evaluator, self._goal, self._generation, self._done = evaluator, evaluator.goal, 0, 0
        self._planned = len(schemes) + sum(min(count, len(schemes)) * generations for count, generations, _ in _ROUNDS)
        self.searches = [SearchState(scheme) for scheme in schemes]
        self.deadline = evaluator.goal.deadline or 2 * evaluator.guess.seconds

    def run(self) -> None:
        """Fill `searches`, until the last round ends or the user interrupts."""
        from cmaes import CMA

        starts = self._try(self.searches, [_starts(search.scheme) for search in self.searches], _START_RUNS)
        if self._evaluator.progress.stopping:
            return
        optimizers = {}
        for place, (search, candidates) in enumerate(zip(self.searches, starts, strict=True)):
            best, seed = min(candidates, key=lambda each: each.cost), (self._goal.scenario.seed + place) % 2**32
            search.score = best.cost
            # CMA-ES needs two dimensions, so there is always one more, which does nothing.
            mean = np.append(best.position, 0.0)
            optimizers[search.scheme.name] = CMA(mean, 1.0, seed=seed, population_size=_POPULATION)
        searches = [search for search in self.searches if search.score < _FAILED + INVALID]
        if not searches:
            return
        for count, generations, runs in _ROUNDS:
            self._follow_the_best()
            searches = sorted(searches, key=lambda search: search.score)[:count]
            for _ in range(generations):
                asked = [[optimizers[search.scheme.name].ask() for _ in range(_POPULATION)] for search in searches]
                answers = self._try(searches, [[point[:-1] for point in points] for points in asked], runs)
                if self._evaluator.progress.stopping:
                    return
                for search, points, candidates in zip(searches, asked, answers, strict=True):
                    optimizer = optimizers[search.scheme.name]
                    optimizer.tell([(point, each.cost) for point, each in zip(points, candidates, strict=True)])
                    search.mean = optimizer.mean[:-1].copy()
                    search.score = sorted(each.cost for each in search.tried[-_RECENT:])[_RANK]

    def _try(self, searches: list[SearchState], positions: list[list[Array]], runs: int) -> list[list[Candidate]]:
        """Try one generation. Each has runs of its own, so that no setting can be fitted to a few."""
        self._generation += 1
        goal, guess = self._goal, self._evaluator.guess
        ensemble = Ensemble.perturbed((_STREAM, self._generation), runs, goal.model_error, _WRONG_PLANTS)
        plan = RunPlan(ensemble, Criterion(self.deadline), _DEADLINES, fitting=True)
        jobs = [(search.scheme, each, plan) for search, some in zip(searches, positions, strict=True) for each in some]
        evaluations, generation = iter(self._evaluator.evaluate(jobs)), []
        for search, some in zip(searches, positions, strict=True):
            candidates = [
                Candidate(search.scheme, position, evaluation, cost_of(goal, guess, search.scheme, evaluation))
                for position, evaluation in zip(some, evaluations, strict=False)
                if evaluation is not None
            ]
            search.tried += candidates
            generation.append(candidates)
        self._done += len(searches)
        self._evaluator.progress.report(self._done, round(_WITH_VALIDATION * self._planned))
        return generation

    def _follow_the_best(self) -> None:
        if self._goal.deadline is not None:
            return
        best = min((each for search in self.searches for each in search.tried), key=lambda each: each.cost)
        slowest = max(best.evaluation.times)
        if best.cost < _FAILED and slowest < math.inf:
            self.deadline = max(_SLACK * slowest, _FASTEST_SHRINKING * self.deadline)
        else:
            self.deadline *= 2
