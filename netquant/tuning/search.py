"""One search under one set of conditions: fit every scheme, choose among the best, and judge the choice."""

import itertools
from collections.abc import Callable

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.progress import Progress
from netquant.core.types import Array
from netquant.montecarlo.pools import Pool
from netquant.synthesis.request import labelled_design_errors
from netquant.tuning.choosing import Choosing
from netquant.tuning.conditions import Conditions
from netquant.tuning.cost import FAILED, Candidate
from netquant.tuning.evaluation import RULED_OUT, Evaluator, Point
from netquant.tuning.fitting import Fitting, SearchState
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess, widened_for
from netquant.tuning.judging import Verdict, judge
from netquant.tuning.scenario_keys import position_of, values_at
from netquant.tuning.schemes import Scheme, schemes_for

_JUDGING = 3  # the stream of its runs
_VERDICTS = 3  # the most choices that are judged
_FITTED_ANEW = ("model_error", "range", "size", "bandwidth", "disturbance")  # their best values lean on the model
_FOR_COMPARISON = 0.3  # of the runs of the judging
_FEWEST_SCHEMES = 3
_SLOWER = 2.0  # without a deadline of the user's, the first is so many times the time that is expected


class Search:
    """The search for the best settings that meet some conditions. `verdict` is its answer or its nearest miss."""

    def __init__(self, goal: Goal, guess: InitialGuess, conditions: Conditions) -> None:
        """Raise DesignError if no scheme goes with what is kept."""
        with labelled_design_errors(goal.scenario):
            self.guess = widened_for(goal, guess, conditions)
            self.schemes = schemes_for(goal, self.guess, conditions)
        if not self.schemes:
            raise DesignError(f"{goal.source.label}: --keep: no design was found for what is kept; keep less")
        self._goal, self._conditions = goal, conditions
        # An answer that is only compared with a sturdier one needs fewer runs.
        self._judged_share = 1.0 if conditions.active == goal.conditions.active else _FOR_COMPARISON
        self.searches: list[SearchState] = []
        self.verdict: Verdict | None = None

    def evaluator(self, pool: Pool, progress: Progress) -> Evaluator:
        """Return what tries this search's points."""
        return Evaluator(self._goal, self.guess, pool, progress)

    def run(
        self, pool: Pool, progress: Progress, on_generations: Callable[[int], None], earlier: "Search | None" = None
    ) -> None:
        """Search, starting also from what an `earlier` search under fewer conditions has found."""
        evaluator, seconds = self.evaluator(pool, progress), self.guess.seconds
        if earlier is not None and earlier.verdict is not None:
            seconds = earlier.verdict.deadline
        deadline = self._goal.deadline or _SLOWER * seconds
        fitting = Fitting(evaluator, self._worth_trying(earlier), self._conditions, deadline, on_generations)
        self.searches = fitting.searches
        if earlier is None or earlier.verdict is None:
            fitting.run({})
        else:
            fitting.run(self._positions_from(earlier), favourite=earlier.verdict.point.scheme.name)
        choosing, verdicts = Choosing(evaluator, fitting), list[Verdict]()
        for attempt, choice in enumerate(itertools.islice(choosing.choices(), _VERDICTS)):
            stream = (*fitting.stream, _JUDGING, attempt)
            if verdict := judge(
                evaluator, choice.point, choosing.deadline, self._conditions, stream, self._judged_share
            ):
                verdicts.append(verdict)
                if verdict.settles and verdict.conditions.sturdiness >= choosing.conditions.sturdiness:
                    break
        if not verdicts and (best := self._best_fitted()):
            verdict = self.judged(best.point, choosing.deadline, self._conditions, pool, progress)
            verdicts = [] if verdict is None else [verdict]
        self.verdict = max(verdicts, key=lambda each: (each.settles, each.conditions.sturdiness), default=None)

    def judged(
        self, point: Point, deadline: float, conditions: Conditions, pool: Pool, progress: Progress
    ) -> Verdict | None:
        """Return the verdict on one of its points. After an interruption it is still given, from a few runs."""
        stream = (len(conditions.active), _JUDGING, _VERDICTS)
        verdict = judge(self.evaluator(pool, progress), point, deadline, conditions, stream)
        if verdict is None and progress.stopping:
            return judge(self.evaluator(Pool(), Progress()), point, deadline, conditions, stream, share=0.0)
        return verdict

    def _worth_trying(self, earlier: "Search | None") -> list[Scheme]:
        """Return the schemes, without those that failed even in the earlier search if enough others worked."""
        failed = {search.scheme.name for search in earlier.searches if search.score >= FAILED} if earlier else set()
        working = [scheme for scheme in self.schemes if scheme.name not in failed]
        return working if len(working) >= _FEWEST_SCHEMES else self.schemes

    def _positions_from(self, earlier: "Search") -> dict[str, Array]:
        """Return where the earlier search ended in each scheme, with this one's centres for what must be sturdier."""
        ends = {search.scheme.name: search for search in earlier.searches if search.means}
        positions = {}
        for scheme in self.schemes:
            if search := ends.get(scheme.name):
                values = values_at(search.scheme, search.means[-1])
                is_kept = np.array([name not in _FITTED_ANEW for name in scheme.parameters])
                positions[scheme.name] = is_kept * position_of(scheme, values)
        return positions

    def _best_fitted(self) -> Candidate | None:
        recent = [each for search in self.searches for each in search.tried[-len(search.tried) // 2 :]]
        runnable = [each for each in recent if each.evaluation.worst.miss < RULED_OUT]
        return min(runnable, key=lambda each: each.cost, default=None)
