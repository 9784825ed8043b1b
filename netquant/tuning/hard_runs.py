"""The few runs on which a generation of candidates is compared.

A loop usually fails by bad luck, such as losing its first packet, and a few random runs seldom hold that. So in each
generation one setting that is bolder than the best is tried on many fresh runs. Those that it finds hardest are given
to every candidate of the next few generations.
"""

from collections import deque
from typing import NamedTuple

from netquant.montecarlo.variations import Stream
from netquant.tuning.conditions import AS_STATED, Conditions, RunSet
from netquant.tuning.evaluation import RULED_OUT, Evaluation, RunFigures, blamed_conditions

_LIFETIME = 3  # a hard run serves so many generations, so that no setting can be fitted to it
_WRONG_PLANTS = 64  # all runs share so many, since each takes time to discretize
_MEMORY = 0.7  # the share of the blame on each condition that is kept from one generation to the next
_FEWEST_SHARE = 0.1  # of the fresh runs, for a condition that is never blamed
_CLOSE_MISS = -0.7  # a run that ends further within the tolerance is the harder the later it settled


class _Run(NamedTuple):
    condition: str
    generation: int
    number: int


def _hardness(run: RunFigures) -> tuple[float, float]:
    return max(run.miss, _CLOSE_MISS), run.time


class HardRuns:
    """The runs of one fitting. `blame` says how often each condition has lately had a candidate's worst run."""

    def __init__(self, conditions: Conditions, stream: Stream) -> None:
        self.blame = dict.fromkeys([*conditions.active, AS_STATED], 1.0)
        self._stream, self._generation = stream, 0
        self._found: deque[list[_Run]] = deque(maxlen=_LIFETIME)
        self._scouted: deque[tuple[Conditions, list[RunFigures]]] = deque(maxlen=_LIFETIME)

    def _run_set(self, conditions: Conditions, name: str, generation: int, numbers: range) -> RunSet:
        runs = conditions.run_set(name, numbers, (*self._stream, generation))
        return runs._replace(plants=_WRONG_PLANTS, plants_stream=self._stream)

    def fresh(self, conditions: Conditions, runs: int) -> list[RunSet]:
        """Return about so many new runs. The conditions that are blamed most get more, and come first."""
        names = sorted([*conditions.active, AS_STATED], key=lambda name: -self.blame[name])
        total, sets = sum(self.blame[name] for name in names), []
        for name in names:
            count = max(round(runs * max(self.blame[name] / total, _FEWEST_SHARE)), 1)
            first = self._generation * (count | 1)  # an odd step, so that the kinds of run that alternate all come
            sets.append(self._run_set(conditions, name, self._generation, range(first, first + count)))
        return sets

    def for_candidates(self, conditions: Conditions, runs: int) -> list[RunSet]:
        """Return the hard runs and one as stated, or so many fresh runs until some have been found."""
        hard = [run for found in self._found for run in found if run.condition in (*conditions.active, AS_STATED)]
        if not hard:
            return self.fresh(conditions, runs)
        if all(run.condition != AS_STATED for run in hard):
            hard.append(_Run(AS_STATED, self._generation, 0))
        hard.sort(key=lambda run: -self.blame[run.condition])
        return [self._run_set(conditions, name, born, range(number, number + 1)) for name, born, number in hard]

    def failure_shares(self, conditions: Conditions) -> dict[str, float]:
        """Return the share of the latest fresh runs that failed, for each condition that they tried as it is now."""
        runs = [run for tried, some in self._scouted if tried == conditions for run in some]
        misses = {name: [run.miss for run in runs if run.condition == name] for name in self.blame}
        return {name: sum(miss > 0 for miss in some) / len(some) for name, some in misses.items() if some}

    def end_generation(
        self, conditions: Conditions, candidates: list[Evaluation], scouts: list[Evaluation], kept: int
    ) -> None:
        """Keep so many of the hardest fresh runs, and note which conditions the candidates found hardest."""
        runs = [run for scout in scouts for run in scout.runs if run.miss < RULED_OUT]
        self._scouted.append((conditions, list(runs)))
        hardest: dict[_Run, None] = {}
        while runs and len(hardest) < kept:
            # Each condition that has a run already is passed over, unless that run failed.
            taken = {run.condition for run in hardest}
            run = max(runs, key=lambda run: (run.miss > 0 or run.condition not in taken, _hardness(run)))
            hardest[_Run(run.condition, self._generation, run.number)] = None
            runs.remove(run)
        if hardest:
            self._found.appendleft(list(hardest))
        blamed = blamed_conditions(candidates)
        for name, blame in self.blame.items():
            self.blame[name] = _MEMORY * blame + blamed[name] / (blamed.total() or 1)
        self._generation += 1
