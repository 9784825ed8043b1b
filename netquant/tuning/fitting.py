"""The fitting: CMA-ES on each scheme's knobs, in heats after which only the best schemes go on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netquant.core.errors import RunError
from netquant.core.progress import Progress
from netquant.core.types import Array
from netquant.montecarlo.pools import Pool
from netquant.parts.quantizers import QUANTIZERS
from netquant.tuning.evaluation import RULED_OUT, Evaluation, Job, RunPlan, evaluate
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import EXCESS_WEIGHT, InitialGuess
from netquant.tuning.schemes import Scheme

_FITTING = 0  # its stream of runs; the judging has others
_HEATS = ((99, 5, 3), (3, 9, 5), (2, 8, 8), (1, 12, 12))  # schemes that go on, generations, runs in a trial
_POPULATION = 12
_LADDER = (-10, -7, -4.5, -2, 0, 2, 4, 7)  # steps of the period, for a place to start
_LENGTHS = 2.5
_FAILED = 100.0  # more than the cost of anything that works
_MARGIN = 0.5  # a miss above minus this is too close to hold on fresh runs
_WITH_JUDGING = 1.25  # times the fitting's own length, for the progress that is shown
CHATTER = 0.1


@dataclass(frozen=True)
class Candidate:
    scheme: Scheme
    position: Array
    trial: Evaluation
    cost: float


@dataclass
class Entrant:
    scheme: Scheme
    tried: list[Candidate] = field(default_factory=list)
    centres: list[Array] = field(default_factory=list)  # the optimiser's, after each generation
    standing: float = math.inf


def minds_chatter(goal: Goal, scheme: Scheme) -> bool:
    """Not if the user has kept a law that switches, or the reference keeps the input moving."""
    length_key = QUANTIZERS[scheme.quantizer].length_key
    switches = (
        scheme.law == "homogeneous"
        and scheme.mode == "plain"
        and (length_key is None or goal.pins.get(f"quantizer.{length_key}") == 0)
    )
    return not switches and (goal.scenario.reference is None or goal.scenario.reference.waveform == "step")


def cost_of(goal: Goal, ground: InitialGuess, scheme: Scheme, trial: Evaluation) -> float:
    """The logarithm of the rate or of the time, plus what else is wrong: a thin margin, chatter, a large input."""
    misses = np.array(trial.misses)
    if trial.reason is not None or trial.failures == len(misses):
        return _FAILED + float(misses.max()) - 0.3 * float((misses <= 0).sum())
    doubt = float(
        np.maximum(misses + _MARGIN, 0).mean() + 0.5 * max(misses.max() + _MARGIN / 2, 0) + (misses > 0).mean()
    )
    roughness = max(trial.roughness) / CHATTER * minds_chatter(goal, scheme)
    excess = math.log(max(max(trial.peaks) / ground.modest_input, 1.0))
    rate, downlink = math.log(max(trial.uplink_rate, 1e-300)), math.log(max(trial.rates[0][1], 1e-300))
    extras = 2 * doubt + 0.05 * roughness + 2 * max(min(roughness, 3.0) - 0.7, 0) + 0.02 * downlink
    extras += 0.15 * trial.lacks_a_certificate
    if goal.deadline is not None:
        return rate + 0.03 * excess + extras
    return (
        math.log(max(np.minimum(trial.times, trial.duration).mean(), 1e-9))
        + EXCESS_WEIGHT * excess
        + 0.03 * rate
        + extras
    )


class Bench:
    """Where trials are made."""

    def __init__(self, goal: Goal, ground: InitialGuess, pool: Pool, progress: Progress) -> None:
        self.goal, self.ground, self.pool, self.progress = goal, ground, pool, progress
        self.deadline = goal.deadline or 2 * ground.seconds  # without one of the user's, it follows the best so far

    def trials(self, jobs: Sequence[tuple[Scheme, Array, RunPlan]]) -> list[Evaluation | None]:
        """In the order of the jobs. None for one that an interruption left undone."""
        found: dict[int, Evaluation] = {}
        numbered = [(place, Job(self.goal, self.ground, *job)) for place, job in enumerate(jobs)]
        size = max(len(numbered) // (4 * self.pool.workers), 1)
        batches = (numbered[start : start + size] for start in range(0, len(numbered), size))
        for (place, _), answer in self.pool.map(_numbered_trial, batches, self.progress):
            if isinstance(answer, RunError):
                raise answer
            found[place] = (
                answer
                if isinstance(answer, Evaluation)
                else Evaluation({}, [2 * RULED_OUT], [math.inf], reason=answer["reason"])
            )
        return [found.get(place) for place in range(len(jobs))]


def _numbered_trial(job: tuple[int, Job], progress: Progress) -> Evaluation | RunError:
    return evaluate(job[1], progress)


class Fitting:
    def __init__(self, bench: Bench, schemes: list[Scheme]) -> None:
        self._bench, self._generation = bench, 0
        self.entrants = [Entrant(scheme) for scheme in schemes]
        self.planned = len(schemes) + sum(min(count, len(schemes)) * generations for count, generations, _ in _HEATS)
        self.done = 0

    def _try(self, entrants: list[Entrant], positions: list[list[Array]], runs: int) -> list[list[Candidate]] | None:
        """Each generation has runs of its own, so that no setting can be fitted to a few. None if it is interrupted."""
        bench, self._generation = self._bench, self._generation + 1
        own = RunPlan(
            (_FITTING, self._generation),
            range(runs),
            bench.deadline,
            _LENGTHS,
            runs,
            bench.goal.model_error,
            fitting=True,
        )
        trials = iter(
            bench.trials(
                [(one.scheme, place, own) for one, places in zip(entrants, positions, strict=True) for place in places]
            )
        )
        found = []
        for entrant, places in zip(entrants, positions, strict=True):
            tried = [(place, trial) for place, trial in zip(places, trials, strict=False) if trial is not None]
            found.append(
                [
                    Candidate(entrant.scheme, *one, cost_of(bench.goal, bench.ground, entrant.scheme, one[1]))
                    for one in tried
                ]
            )
            entrant.tried += found[-1]
        self.done += len(entrants)
        bench.progress.report(self.done, round(_WITH_JUDGING * self.planned))
        return None if bench.progress.stopping else found

    def _ladder(self, scheme: Scheme) -> list[Array]:
        names = np.array(list(scheme.knobs))
        finer = np.array([knob.finer for knob in scheme.knobs.values()])
        return [steps * (names == "period") + more * finer for more in (0, 1) for steps in _LADDER]

    def _follow_the_best(self) -> None:
        bench = self._bench
        if bench.goal.deadline is None:
            best = min((one for entrant in self.entrants for one in entrant.tried), key=lambda one: one.cost)
            settles = best.cost < _FAILED and max(best.trial.times) < math.inf
            bench.deadline = max(1.5 * max(best.trial.times), 0.3 * bench.deadline) if settles else 2 * bench.deadline

    def run(self) -> None:
        from cmaes import CMA

        if (ladders := self._try(self.entrants, [self._ladder(one.scheme) for one in self.entrants], 2)) is None:
            return
        optimisers = {}
        for place, (entrant, ladder) in enumerate(zip(self.entrants, ladders, strict=True)):
            start = min(ladder, key=lambda one: one.cost)
            entrant.standing, seed = start.cost, (self._bench.goal.scenario.seed + place) % 2**32
            # It needs two dimensions, so there is always one that does nothing.
            optimisers[entrant.scheme.name] = CMA(
                np.append(start.position, 0.0), 1.0, seed=seed, population_size=_POPULATION
            )
        racing = [entrant for entrant in self.entrants if entrant.standing < _FAILED + 2 * RULED_OUT]
        for count, generations, runs in _HEATS if racing else ():
            self._follow_the_best()
            racing = sorted(racing, key=lambda entrant: entrant.standing)[: min(count, len(racing))]
            for _ in range(generations):
                asked = [[optimisers[one.scheme.name].ask() for _ in range(_POPULATION)] for one in racing]
                if (answers := self._try(racing, [[point[:-1] for point in points] for points in asked], runs)) is None:
                    return
                for entrant, points, candidates in zip(racing, asked, answers, strict=True):
                    optimiser = optimisers[entrant.scheme.name]
                    optimiser.tell([(point, one.cost) for point, one in zip(points, candidates, strict=True)])
                    entrant.centres.append(optimiser.mean[:-1].copy())
                    entrant.standing = sorted(one.cost for one in entrant.tried[-3 * _POPULATION :])[2]
