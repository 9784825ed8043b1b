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
from netquant.tuning.conditions import AS_STATED, Conditions, RunSet
from netquant.tuning.cost import FAILED, Candidate, candidate_at
from netquant.tuning.evaluation import INVALID, Evaluator, Point, RunPlan, blamed_conditions
from netquant.tuning.schemes import Scheme


class Round(NamedTuple):
    """So many of the best schemes get so many generations, in which each candidate has so many runs."""

    schemes: int
    generations: int
    runs: int


NOMINAL_ROUNDS = (Round(99, 3, 2), Round(3, 6, 3), Round(2, 7, 5), Round(1, 12, 8))
STURDY_ROUNDS = (Round(99, 4, 6), Round(3, 8, 10), Round(2, 10, 16), Round(1, 18, 24))
_STREAM = 0  # of the fitting's runs; the validation has others
_POPULATION = 12
_START_STEPS = (-8, -5, -2, 0, 2, 5)  # steps of the period that are tried as a start
_RECENT, _RANK = 3 * _POPULATION, 2  # a scheme's score is its third best recent cost, since the best may be luck
_WATCHED = 0.75  # a run goes on for so many deadlines after its own
_WRONG_PLANTS = 24  # a round's runs share so many, since each takes time to discretize
_MEMORY = 0.7  # the share of the blame on each condition that is kept from one generation to the next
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
    optimizer: Any = None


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
        self._generation = self._round = self._doublings = 0
        self.conditions, self.deadline = conditions, deadline
        self.searches = [SearchState(scheme) for scheme in schemes]
        self.blame = dict.fromkeys([*conditions.active, AS_STATED], 1.0)  # how often each has the worst run of late
        self.stream = (len(conditions.active),)  # keeps the runs of a search with conditions apart from one without

    def run(self, known: dict[str, Array]) -> None:
        """Fill `searches`, until the last round ends or the user interrupts.

        `known` has good positions by the name of their scheme.
        """
        from cmaes import CMA

        rounds, progress = STURDY_ROUNDS if self.conditions.active else NOMINAL_ROUNDS, self._evaluator.progress
        positions = [_starts(search.scheme, known.get(search.scheme.name)) for search in self.searches]
        starts = self._try(self.searches, positions, rounds[0].runs)
        if progress.stopping:
            return
        for place, (search, candidates) in enumerate(zip(self.searches, starts, strict=True)):
            best, seed = min(candidates, key=lambda each: each.cost), (self._goal.scenario.seed + place) % 2**32
            # CMA-ES needs two dimensions, so there is always one more, which does nothing.
            mean = np.append(best.point.position, 0.0)
            search.score, search.optimizer = best.cost, CMA(mean, 1.0, seed=seed, population_size=_POPULATION)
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
        self._round += 1
        for _ in range(settings.generations):
            asked = [[search.optimizer.ask() for _ in range(_POPULATION)] for search in searches]
            answers = self._try(searches, [[point[:-1] for point in points] for points in asked], settings.runs)
            if self._evaluator.progress.stopping:
                return
            for search, points, candidates in zip(searches, asked, answers, strict=True):
                search.optimizer.tell([(point, each.cost) for point, each in zip(points, candidates, strict=True)])
                search.means.append(search.optimizer.mean[:-1].copy())
                search.score = sorted(each.cost for each in search.tried[-_RECENT:])[_RANK]

    def _run_sets(self, runs: int) -> list[RunSet]:
        """Share so many runs among the conditions. Those that fail most get more, and come first."""
        names = sorted([*self.conditions.active, AS_STATED], key=lambda name: -self.blame[name])
        spare, total, sets = max(runs - len(names), 0), sum(self.blame[name] for name in names), []
        for name in names:
            count = 1 + round(spare * self.blame[name] / total)
            numbers = range(self._generation * (count | 1), self._generation * (count | 1) + count)
            some = self.conditions.run_set(name, numbers, (*self.stream, _STREAM, self._generation))
            sets.append(
                some._replace(plants=_WRONG_PLANTS, plants_stream=(self._goal.scenario.seed, _STREAM, self._round))
            )
        return sets

    def _try(self, searches: list[SearchState], positions: list[list[Array]], runs: int) -> list[list[Candidate]]:
        """Try one generation. Each has runs of its own, so that no setting can be fitted to a few."""
        self._generation += 1
        plan = RunPlan(self._run_sets(runs), self.deadline, _WATCHED, on_model=True, fitting=True)
        points = [
            [Point(search.scheme, each) for each in some] for search, some in zip(searches, positions, strict=True)
        ]
        evaluations = iter(self._evaluator.evaluate([(point, plan) for some in points for point in some]))
        generation = []
        for search, some in zip(searches, points, strict=True):
            answered = zip(some, evaluations, strict=False)
            candidates = [candidate_at(self._evaluator, point, each) for point, each in answered if each is not None]
            search.tried += candidates
            generation.append(candidates)
        blamed = blamed_conditions([each.evaluation for candidates in generation for each in candidates])
        for name, blame in self.blame.items():
            self.blame[name] = _MEMORY * blame + blamed[name] / (blamed.total() or 1)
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
