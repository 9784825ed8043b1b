"""After the fitting: choose a winner on other runs, and measure it on yet others."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netquant.core.progress import Progress
from netquant.core.types import Array, Json
from netquant.montecarlo.pools import Pool
from netquant.parts.quantizers import QUANTIZERS
from netquant.tuning.evaluation import RULED_OUT, Evaluation, RunPlan
from netquant.tuning.fitting import CHATTER, Bench, Candidate, Entrant, cost_of, minds_chatter
from netquant.tuning.schemes import Scheme

SHARE = 0.95
CHOOSING_LENGTHS, _JUDGING_LENGTHS = 4.0, 5.0
_CHOOSING, _JUDGING, _BEARING, _FRONTIER = range(1, 5)  # streams of runs
_CHOOSING_RUNS, _JUDGING_RUNS, _BEARING_RUNS, _FEWEST_RUNS = 100, 200, 40, 20
_NONLINEAR_SHARE = 0.2  # of those runs, for a plant that runs at Python's speed
_LEADERS, _SHORTLIST, _AT_ONCE, _VERDICTS = 3, 5, 4, 3
_RETREATS = ((0, 0), (-0.4, 0), (-1, 0), (-0.5, 1), (-2, 1), (-4, 2))  # steps of the period and of the bits
_MARGIN = 0.15  # on the logarithm of the error, so that the choice also holds for starts that are a little different
_ERRORS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_FRONTIER_POINTS = 4
_CHUNK = 20  # runs in one job


class Outcome(NamedTuple):
    candidate: Candidate
    fresh: Evaluation
    won: bool  # or else it is the nearest miss


def _shortlist(entrants: list[Entrant]) -> Iterator[tuple[Scheme, Array]]:
    """The optimiser's centre and the best that were seen lately, each also with more margin."""
    leaders = sorted((entrant for entrant in entrants if entrant.tried), key=lambda entrant: entrant.standing)
    for entrant in leaders[:_LEADERS]:
        names, recent = np.array(list(entrant.scheme.knobs)), entrant.tried[-len(entrant.tried) // 3 :]
        best = sorted(recent, key=lambda one: one.cost)[: _SHORTLIST if entrant is leaders[0] else 1]
        best += [min(entrant.tried, key=lambda one: one.cost)]
        is_period, is_bits = names == "period", np.isin(names, QUANTIZERS[entrant.scheme.quantizer].bit_keys())
        for place, position in enumerate([*entrant.centres[-1:], *(one.position for one in best)]):
            for period, bits in _RETREATS[: None if place < 2 else 2]:
                yield entrant.scheme, position + period * is_period + bits * is_bits


def _front(entrant: Entrant) -> list[Candidate]:
    """A few of its settings that no other beat in both rate and time."""
    settled = [one for one in entrant.tried if one.trial.reason is None and max(one.trial.misses) < -0.2]
    front: list[Candidate] = []
    for one in sorted(settled, key=lambda one: one.trial.uplink_rate):
        if max(one.trial.times) < (0.97 * max(front[-1].trial.times) if front else math.inf):
            front.append(one)
    places = np.linspace(0, len(front) - 1, min(len(front), _FRONTIER_POINTS))
    return [front[int(place)] for place in np.unique(places.round())]


class Judge:
    def __init__(self, bench: Bench, entrants: list[Entrant]) -> None:
        self._bench, self._entrants, self._goal = bench, entrants, bench.goal
        # Without one of the user's, any run counts that settles within about twice the best time.
        self.deadline = bench.goal.deadline or 1.3 * bench.deadline

    def _count(self, runs: int) -> int:
        return max(round(runs * _NONLINEAR_SHARE), _FEWEST_RUNS) if not self._goal.scenario.is_linear else runs

    def _is_smooth(self, scheme: Scheme, trial: Evaluation) -> bool:
        return not minds_chatter(self._goal, scheme) or max(trial.roughness) < CHATTER

    def _hopefuls(self, glance: RunPlan) -> list[Candidate]:
        """Those of the shortlist that pass a few runs, the best first."""
        goal, found = self._goal, []
        listed = {
            (scheme.name, position.tobytes()): (scheme, position) for scheme, position in _shortlist(self._entrants)
        }
        trials = self._bench.trials([(*one, glance) for one in listed.values()])
        for (scheme, position), trial in zip(listed.values(), trials, strict=True):
            if trial is not None and trial.reason is None:
                found.append(Candidate(scheme, position, trial, cost_of(goal, self._bench.ground, scheme, trial)))
        found.sort(key=lambda one: one.trial.uplink_rate if goal.deadline else one.cost)
        return sorted(found, key=lambda one: not self._is_smooth(one.scheme, one.trial))

    def _choices(self) -> Iterator[Candidate]:
        """Those that hold on runs which the fitting never saw, and on the scenario itself."""
        runs, error = self._count(_CHOOSING_RUNS), self._goal.model_error
        full = RunPlan((_CHOOSING,), range(-1, runs), self.deadline, CHOOSING_LENGTHS, runs // 100, error, _MARGIN)
        hopefuls = self._hopefuls(full._replace(runs=range(-1, 5), most_failures=0))
        for start in range(0, len(hopefuls), _AT_ONCE):
            batch = hopefuls[start : start + _AT_ONCE]
            trials = self._bench.trials([(one.scheme, one.position, full) for one in batch])
            for one, trial in zip(batch, trials, strict=True):
                if trial is None or trial.reason is not None:
                    continue
                if self._is_smooth(one.scheme, trial) or not self._is_smooth(one.scheme, one.trial):
                    yield one

    def _measure(
        self, bench: Bench, one: Candidate, stream: tuple[int, ...], runs: int, error: float
    ) -> Evaluation | None:
        """None if it is interrupted."""
        own = RunPlan(stream, range(runs), self.deadline, _JUDGING_LENGTHS, runs, error)
        chunks = [own._replace(runs=own.runs[start : start + _CHUNK]) for start in range(0, runs, _CHUNK)]
        parts = [part for part in bench.trials([(one.scheme, one.position, chunk) for chunk in chunks]) if part]
        return functools.reduce(Evaluation.join, parts) if len(parts) == len(chunks) else None

    def _best_fitted(self) -> Candidate | None:
        recent = [one for entrant in self._entrants for one in entrant.tried[-len(entrant.tried) // 2 :]]
        return min((one for one in recent if max(one.trial.misses) < RULED_OUT), key=lambda one: one.cost, default=None)

    def outcome(self) -> Outcome | None:
        """None if nothing could even be run."""
        bench, error, runs, best = self._bench, self._goal.model_error, self._count(_JUDGING_RUNS), None
        for attempt, one in zip(range(_VERDICTS), self._choices(), strict=False):
            fresh = self._measure(bench, one, (_JUDGING, attempt), runs, error)
            if fresh is not None and fresh.share_in_time >= SHARE:
                return Outcome(one, fresh, True)
            best = best or one
        if (best := best or self._best_fitted()) is None:
            return None
        if bench.progress.stopping:  # the best so far is still judged, briefly and in this process
            bench, runs = Bench(self._goal, bench.ground, Pool(), Progress()), _FEWEST_RUNS
        fresh = self._measure(bench, best, (_JUDGING, _VERDICTS), runs, error)
        alone = RunPlan((), range(-1, 0), self.deadline, CHOOSING_LENGTHS, 0, 0.0)
        (itself,) = bench.trials([(best.scheme, best.position, alone)])
        if fresh is None or itself is None or not fresh.rates:
            return None
        return Outcome(best, fresh, fresh.share_in_time >= SHARE and not itself.failures)

    def error_borne(self, winner: Candidate) -> float | None:
        if not self._goal.scenario.is_linear:
            return None
        borne = self._goal.model_error
        for error in (error for error in _ERRORS if error > self._goal.model_error):
            if (trial := self._measure(self._bench, winner, (_BEARING,), _BEARING_RUNS, error)) is None:
                return None
            if trial.share_in_time < SHARE:
                break
            borne = error
        return borne

    def frontier(self) -> list[Json]:
        picked = [
            one for entrant in self._entrants for one in _front(entrant)[: None if self._goal.scenario.is_linear else 1]
        ]
        own = RunPlan((_FRONTIER,), range(_FEWEST_RUNS), 1.5 * self.deadline, 2.5, 1, self._goal.model_error)
        return [
            {"scheme": one.scheme.name, "uplink_rate": trial.uplink_rate, "settling_time": trial.time_within(0.9)}
            for one, trial in zip(
                picked, self._bench.trials([(one.scheme, one.position, own) for one in picked]), strict=True
            )
            if trial is not None and trial.reason is None
        ]
