"""The fitting: CMA-ES on each scheme's parameters, in rounds after which only the best schemes go on.

Whatever works costs less than whatever fails. So the search first finds something that works, and then lowers its
rate. If a round ends and nothing works, the conditions that fail most are eased, and the round is repeated.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from netquant.core.types import Array
from netquant.montecarlo.criterion import DIVERGED
from netquant.tuning.conditions import Conditions
from netquant.tuning.cost import FAILED, Candidate, candidate_at, most_fitting_failures
from netquant.tuning.evaluation import INVALID, Evaluator, Point, RunPlan, blamed_conditions
from netquant.tuning.hard_runs import HardRuns
from netquant.tuning.schemes import Scheme


class Round(NamedTuple):
    """So many of the best schemes get so many generations. In each, so many hard runs are found among the fresh."""

    schemes: int
    generations: int
    hard_runs: int
    fresh_runs: int
    spread: float  # of the candidates about the mean at first, in steps


NOMINAL_ROUNDS = (Round(99, 2, 2, 10, 1.0), Round(3, 4, 2, 20, 1.0), Round(2, 5, 2, 20, 0.9), Round(1, 10, 2, 20, 0.7))
STURDY_ROUNDS = (Round(99, 3, 2, 20, 1.0), Round(3, 6, 2, 30, 1.0), Round(2, 10, 3, 40, 0.8), Round(1, 14, 3, 50, 0.6))
_STREAM = 0  # of the fitting's runs; the later steps have others
_POPULATION = 8
_START_STEPS = (-7, -4, -2, 0, 3)  # steps of the period that are tried as a start
_RECENT, _RANK = 3 * _POPULATION, 4  # a scheme's score is its fifth best recent cost, since the best may be luck
_WATCHED = 0.75  # a run goes on for so many deadlines after its own
_BOLDER = 0.5  # steps of the period, by which the setting that looks for hard runs is beyond the mean
_DRIFT_WEIGHT = 0.002  # four steps from the centre then cost 3% of the rate
_MOST_REPEATS = 5  # of rounds in which nothing worked
_MOST_DOUBLINGS = 2  # of a deadline that is not the user's, before a condition is eased instead
# Without a deadline of the user's, it is so many times the best settling time, and shrinks to no less than this share.
_SLACK, _FASTEST_SHRINKING = 1.5, 0.3


@dataclass
class SearchState:
    """The search within one scheme. A lower `score` is better."""

    scheme: Scheme
    tried: list[Candidate] = field(default_factory=list)
    means: list[Array] = field(default_factory=list)  # the optimizer's, after each generation
    score: float = math.inf


def planned_generations(schemes: int, rounds: Sequence[Round]) -> int:
    """Return the generations of all schemes together, if no round is repeated."""
    return schemes + sum(min(each.schemes, schemes) * each.generations for each in rounds)


def _starts(scheme: Scheme, known: Array | None) -> list[Array]:
    """Return positions with several periods, each with the usual quantizer and with a finer one.

    A `known` position is tried with more margin too.
    """
    period = np.array([name == "period" for name in scheme.parameters])
    finer = np.array([parameter.finer for parameter in scheme.parameters.values()])
    starts = [steps * period + more * finer for more in (0, 1) for steps in _START_STEPS]
    return starts if known is None else [*starts, *(known + steps * period + finer for steps in (-6, -3, 0))]


def _mirrored_points(optimizer: Any) -> list[Array]:
    """Return a generation in pairs on opposite sides of the mean, so that parameters which do not matter stay put."""
    points = [optimizer.ask() for _ in range(_POPULATION // 2)]
    return [*points, *(2 * optimizer.mean - point for point in points)]


def _drift(scheme: Scheme, position: Array) -> float:
    """Return a small cost that keeps a parameter near its centre, unless it gains something by leaving."""
    return _DRIFT_WEIGHT * sum(
        steps**2 for name, steps in zip(scheme.parameters, position, strict=True) if name != "period"
    )


class Fitting:
    """The search over all schemes. `deadline` is the user's, or else follows the best settling time so far."""

    def __init__(
        self,
        evaluator: Evaluator,
        schemes: list[Scheme],
        conditions: Conditions,
        deadline: float,
        on_generations: Callable[[int], None],
    ) -> None:
        """`on_generations` is told how many more generations have ended."""
        self._evaluator, self._goal, self._on_generations = evaluator, evaluator.goal, on_generations
        self._doublings, self._rng = 0, np.random.default_rng([self._goal.scenario.seed, len(conditions.active)])
        self.conditions, self.deadline = conditions, deadline
        self.searches = [SearchState(scheme) for scheme in schemes]
        self.stream = (len(conditions.active),)  # keeps the runs of a search with conditions apart from one without
        self.hard_runs = HardRuns(conditions, (*self.stream, _STREAM, self._goal.scenario.seed))

    def run(self, known: dict[str, Array]) -> None:
        """Fill `searches`, until the last round ends or the user interrupts.

        `known` has good positions by the name of their scheme.
        """
        rounds, progress = STURDY_ROUNDS if self.conditions.active else NOMINAL_ROUNDS, self._evaluator.progress
        positions = [_starts(search.scheme, known.get(search.scheme.name)) for search in self.searches]
        starts = self._try(self.searches, positions, rounds[0])
        if progress.stopping:
            return
        for search, candidates in zip(self.searches, starts, strict=True):
            best = min(candidates, key=lambda each: each.cost)
            search.score, search.means = best.cost, [best.point.position]
        searches, repeats = [search for search in self.searches if search.score < FAILED + INVALID], 0
        for number, each in enumerate(rounds if searches else ()):
            while True:
                self._follow_the_best()
                searches = sorted(searches, key=lambda search: search.score)[: each.schemes]
                self._run_round(searches, each)
                if progress.stopping:
                    return
                works = min(search.score for search in searches) < FAILED
                if works or number == 0 or repeats == _MOST_REPEATS or not self._ask_for_less(searches):
                    break
                repeats += 1

    def _run_round(self, searches: list[SearchState], settings: Round) -> None:
        from cmaes import CMA

        optimizers = []
        for search in searches:
            # CMA-ES needs two dimensions, so there is always one more, which does nothing.
            mean, seed = np.append(search.means[-1], 0.0), int(self._rng.integers(2**32))
            spread = settings.spread if search.score < FAILED else 1.0
            optimizers.append(CMA(mean, spread, seed=seed, population_size=_POPULATION))
        for _ in range(settings.generations):
            asked = [_mirrored_points(optimizer) for optimizer in optimizers]
            answers = self._try(searches, [[point[:-1] for point in points] for points in asked], settings)
            if self._evaluator.progress.stopping:
                return
            for search, optimizer, points, candidates in zip(searches, optimizers, asked, answers, strict=True):
                costs = [each.cost + _drift(search.scheme, each.point.position) for each in candidates]
                optimizer.tell(list(zip(points, costs, strict=True)))
                search.means.append(optimizer.mean[:-1].copy())
                search.score = sorted(each.cost for each in search.tried[-_RECENT:])[_RANK]

    def _scouting(self, searches: list[SearchState], settings: Round) -> list[tuple[Point, RunPlan]]:
        """Return the jobs in which a setting that is bolder than the best scheme's mean looks for hard runs."""
        leader = min(searches, key=lambda search: search.score)
        if not leader.means:
            return []
        is_period = np.array([name == "period" for name in leader.scheme.parameters])
        point = Point(leader.scheme, leader.means[-1] + (_BOLDER * is_period if leader.score < FAILED else 0))
        sets = self.hard_runs.fresh(self.conditions, settings.fresh_runs)
        return [(point, RunPlan(sets, self.deadline, _WATCHED, on_model=True, coarse=True, affordable=True))]

    def _try(self, searches: list[SearchState], positions: list[list[Array]], settings: Round) -> list[list[Candidate]]:
        """Try one generation."""
        sets = self.hard_runs.for_candidates(self.conditions, 2 * settings.hard_runs)
        most_failures = most_fitting_failures(sum(len(runs.numbers) for runs in sets))
        plan = RunPlan(
            sets, self.deadline, _WATCHED, on_model=True, coarse=True, affordable=True, most_in_all=most_failures
        )
        points = [
            [Point(search.scheme, each) for each in some] for search, some in zip(searches, positions, strict=True)
        ]
        scouting = self._scouting(searches, settings)
        answers = self._evaluator.evaluate([*scouting, *((point, plan) for some in points for point in some)])
        evaluations, generation = iter(answers[len(scouting) :]), []
        for search, some in zip(searches, points, strict=True):
            answered = zip(some, evaluations, strict=False)
            candidates = [candidate_at(self._evaluator, point, each) for point, each in answered if each is not None]
            search.tried += candidates
            generation.append(candidates)
        leading = min(generation, key=lambda some: min((each.cost for each in some), default=math.inf))
        scouts = [each for each in answers[: len(scouting)] if each is not None]
        self.hard_runs.end_generation([each.evaluation for each in leading], scouts, settings.hard_runs)
        self._on_generations(len(searches))
        return generation

    def _ask_for_less(self, searches: list[SearchState]) -> bool:
        """Lengthen a deadline of our own, or ease the conditions that fail most. Return False if neither can be."""
        recent = sorted((each for search in searches for each in search.tried[-_RECENT:]), key=lambda each: each.cost)
        is_only_late = recent[0].evaluation.worst.miss < DIVERGED
        if self._goal.deadline is None and is_only_late and self._doublings < _MOST_DOUBLINGS:
            self._doublings += 1  # `_follow_the_best` doubles it
            return True
        blamed = blamed_conditions([each.evaluation for each in recent[:_POPULATION]])
        self.conditions, before = self.conditions.eased(most_blamed(blamed, self.conditions)), self.conditions
        return bool(before.active)

    def _follow_the_best(self) -> None:
        if self._goal.deadline is not None:
            return
        best = min((each for search in self.searches for each in search.tried), key=lambda each: each.cost)
        slowest = float(best.evaluation.column("time").max())
        if best.cost < FAILED and slowest < math.inf:
            self.deadline = max(_SLACK * slowest, _FASTEST_SHRINKING * self.deadline)
        elif not self.conditions.missed:
            self.deadline *= 2


def most_blamed(blamed: Counter[str], conditions: Conditions) -> list[str]:
    """Return the conditions that are blamed at least half as often as any. If none is blamed, return them all."""
    most = max((blamed[name] for name in conditions.active), default=0)
    return [name for name in conditions.active if 2 * blamed[name] >= most]
