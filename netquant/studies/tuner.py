"""`tune` from end to end: fit, choose on other runs, and report from yet others."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, Json
from netquant.core.wording import amount, time_text
from netquant.engines.oversight import Oversight
from netquant.experiment.pinning import chosen_keys
from netquant.reading.section import plain_data
from netquant.scenario import overrides
from netquant.scenario.source import FORMAT
from netquant.studies.fitting import CHATTER, Bench, Candidate, Entrant, Fitting, cost_of, minds_chatter
from netquant.studies.goal import Goal
from netquant.studies.groundwork import groundwork
from netquant.studies.schemes import Scheme, schemes_for
from netquant.studies.trial import RULED_OUT, Round, Trial, duration_for
from netquant.sweeps.pools import Pool
from netquant.synthesis.designer import solution_for
from netquant.synthesis.request import naming_the_scenario

SHARE = 0.95
_CHOOSING, _JUDGING, _BEARING, _FRONTIER = range(1, 5)  # streams of runs
_CHOOSING_RUNS, _JUDGING_RUNS, _BEARING_RUNS, _FRONTIER_RUNS, _HURRIED_RUNS = 100, 200, 40, 20, 20
_CHOOSING_LENGTHS, _JUDGING_LENGTHS = 4.0, 5.0
_SHORTLIST, _AT_ONCE, _VERDICTS = 5, 4, 3
_RETREATS = ((0, 0), (-0.4, 0), (-1, 0), (-0.5, 1), (-2, 1), (-4, 2))  # steps of the period and of the bits
_MARGIN = 0.15  # on the logarithm of the error, so that the choice also holds for starts that are a little different
_ERRORS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_FRONTIER_POINTS = 4
_PYTHON_SHARE = 0.2  # of the runs, if a user's class is in the loop
_CHUNK = 20  # runs


class Tuner:
    def __init__(self, goal: Goal) -> None:
        """Raises DesignError if no controller could settle the plant."""
        with naming_the_scenario(goal.scenario):
            self._goal, self._ground = goal, groundwork(goal)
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

    def _count(self, runs: int) -> int:
        return max(round(runs * _PYTHON_SHARE), _HURRIED_RUNS) if self._goal.scenario.nonlinear else runs

    def _deadline(self, bench: Bench) -> float:
        """Without one of the user's, any run counts that settles in the first half of a fitting run."""
        return self._goal.deadline or 1.3 * bench.deadline

    def _shortlist(self, entrants: list[Entrant]) -> Iterator[tuple[Scheme, Array]]:
        """The best that were seen lately, and the optimiser's centre, each also with more margin."""
        leaders = sorted((entrant for entrant in entrants if entrant.tried), key=lambda entrant: entrant.standing)
        for entrant in leaders[:3]:
            names, recent = np.array(list(entrant.scheme.knobs)), entrant.tried[-len(entrant.tried) // 3 :]
            best = sorted(recent, key=lambda one: one.cost)[: _SHORTLIST if entrant is leaders[0] else 1]
            best += [min(entrant.tried, key=lambda one: one.cost)]
            for place, position in enumerate([*entrant.centres[-1:], *(one.position for one in best)]):
                for period, bits in _RETREATS[: None if place < 2 else 2]:
                    yield (
                        entrant.scheme,
                        position + period * (names == "period") + bits * np.isin(names, ("bits", "magnitude_bits")),
                    )

    def _is_smooth(self, scheme: Scheme, trial: Trial) -> bool:
        return not minds_chatter(self._goal, scheme) or max(trial.roughness) < CHATTER

    def _choices(self, bench: Bench, entrants: list[Entrant]) -> Iterator[Candidate]:
        """Those that hold on runs which the fitting never saw, the best first. The scenario itself is one."""
        goal, runs = self._goal, self._count(_CHOOSING_RUNS)
        full = Round(
            (_CHOOSING,),
            range(-1, runs),
            self._deadline(bench),
            _CHOOSING_LENGTHS,
            runs // 100,
            goal.model_error,
            _MARGIN,
        )
        listed = list(
            {
                (scheme.name, position.tobytes()): (scheme, position) for scheme, position in self._shortlist(entrants)
            }.values()
        )
        glances = bench.trials([(*one, full._replace(runs=range(-1, 5), most_failures=0)) for one in listed])
        hopeful = [
            Candidate(*one, trial, cost_of(goal, self._ground, one[0], trial))
            for one, trial in zip(listed, glances, strict=True)
            if trial and not trial.reason
        ]
        hopeful.sort(
            key=lambda one: (
                not self._is_smooth(one.scheme, one.trial),
                one.trial.uplink_rate if goal.deadline else one.cost,
            )
        )
        for start in range(0, len(hopeful), _AT_ONCE):
            batch = hopeful[start : start + _AT_ONCE]
            for one, trial in zip(
                batch, bench.trials([(one.scheme, one.position, full) for one in batch]), strict=True
            ):
                if (
                    trial is not None
                    and trial.reason is None
                    and self._is_smooth(one.scheme, trial) >= self._is_smooth(one.scheme, one.trial)
                ):
                    yield one

    def _judge(self, bench: Bench, one: Candidate, stream: tuple[int, ...], runs: int, error: float) -> Trial | None:
        own = Round(stream, range(runs), self._deadline(bench), _JUDGING_LENGTHS, runs, error)
        parts = bench.trials(
            [
                (one.scheme, one.position, own._replace(runs=own.runs[start : start + _CHUNK]))
                for start in range(0, runs, _CHUNK)
            ]
        )
        done = [part for part in parts if part is not None]
        return functools.reduce(Trial.join, done) if len(done) == len(parts) else None

    def _error_borne(self, bench: Bench, winner: Candidate) -> float | None:
        if self._goal.scenario.nonlinear is not None:
            return None
        borne = self._goal.model_error
        for error in (error for error in _ERRORS if error > self._goal.model_error):
            if (trial := self._judge(bench, winner, (_BEARING,), _BEARING_RUNS, error)) is None:
                return None
            if _share(trial) < SHARE:
                break
            borne = error
        return borne

    def _frontier(self, bench: Bench, entrants: list[Entrant]) -> list[Json]:
        """For each scheme, a few of the settings that no other of its own beat in both rate and time."""
        picked: list[Candidate] = []
        for entrant in entrants:
            settled = [one for one in entrant.tried if one.trial.reason is None and max(one.trial.times) < math.inf]
            front: list[Candidate] = []
            for one in sorted(settled, key=lambda one: one.trial.uplink_rate):
                if max(one.trial.misses) < -0.2 and (
                    not front or max(one.trial.times) < 0.97 * max(front[-1].trial.times)
                ):
                    front.append(one)
            picked += [
                front[int(place)]
                for place in np.unique(np.linspace(0, len(front) - 1, min(len(front), _FRONTIER_POINTS)).round())
            ]
        own = Round(
            (_FRONTIER,),
            range(min(self._count(_FRONTIER_RUNS), _FRONTIER_RUNS)),
            1.5 * self._deadline(bench),
            2.5,
            1,
            self._goal.model_error,
        )
        trials = bench.trials(
            [
                (one.scheme, one.position, own)
                for one in picked[: None if self._goal.scenario.nonlinear is None else _FRONTIER_POINTS]
            ]
        )
        return [
            {"scheme": one.scheme.name, "uplink_rate": trial.uplink_rate, "settling_time": trial.time_within(0.9)}
            for one, trial in zip(picked, trials, strict=False)
            if trial is not None and trial.reason is None
        ]

    def _obstacles(self, nearest: Candidate | None, entrants: list[Entrant]) -> list[str]:
        goal, scenario, texts = self._goal, self._goal.scenario, []
        capacity = max(bits * scenario.uplink.traffic(bits, 1e9).delivered for bits in (8, 64, 512))
        if capacity <= scenario.rate_floor:
            texts.append(
                f"The uplink delivers about {amount(capacity, 'bit/s')}, "
                f"and no scheme stabilizes this plant on less than {amount(scenario.rate_floor, 'bit/s')}."
            )
        if goal.deadline is not None and (delay := scenario.usual_delay(1)) >= goal.deadline:
            texts.append(f"The first input arrives only after {time_text(delay)}.")
        elif goal.deadline is not None and goal.deadline < self._ground.ideal_seconds < math.inf:
            texts.append(
                f"Within the input limit, the soonest LQR that was tried takes "
                f"{time_text(self._ground.ideal_seconds)} even on an ideal link."
            )
        if nearest is None:
            texts += list(
                dict.fromkeys(
                    str(min(one.tried, key=lambda own: own.cost).trial.reason) for one in entrants if one.tried
                )
            )
        return texts

    def _scenario(self, one: Candidate, deadline: float) -> Json:
        """With every choice filled in."""
        goal, given = self._goal, self._goal.scenario.run
        scenario = goal.source.changed(one.trial.settings).check()
        chosen = chosen_keys(scenario, solution_for(scenario))
        chosen |= {"run.duration": max(duration_for(scenario, deadline, _CHOOSING_LENGTHS), given.duration or 0.0)}
        chosen |= {f"run.{key}": getattr(given, key) for key in given.given("engine", "clock")}
        table: Json = plain_data(overrides.apply(scenario.written, chosen | {"name": scenario.name}))
        return table

    def _settle_on_one(self, bench: Bench, entrants: list[Entrant]) -> tuple[Candidate | None, Trial | None, bool]:
        """The winner, or else the nearest miss; its fresh runs; and whether it won."""
        goal, best = self._goal, None
        for attempt, one in zip(range(_VERDICTS), self._choices(bench, entrants), strict=False):
            trial = self._judge(bench, one, (_JUDGING, attempt), self._count(_JUDGING_RUNS), goal.model_error)
            if trial is not None and _share(trial) >= SHARE:
                return one, trial, True
            best = best or one
        ran = [
            one
            for entrant in entrants
            for one in entrant.tried[-len(entrant.tried) // 2 :]
            if max(one.trial.misses) < RULED_OUT
        ]
        if (best := best or min(ran, key=lambda one: one.cost, default=None)) is None:
            return None, None, False
        # After an interruption the best so far is still judged, briefly and in this process.
        hurried, runs = bench.oversight.stopping, self._count(_JUDGING_RUNS // 2)
        judge = Bench(goal, self._ground, Pool(), Oversight()) if hurried else bench
        judge.deadline = bench.deadline
        trial = self._judge(judge, best, (_JUDGING, _VERDICTS), _HURRIED_RUNS if hurried else runs, goal.model_error)
        (itself,) = judge.trials(
            [(best.scheme, best.position, Round((), range(-1, 0), self._deadline(bench), _CHOOSING_LENGTHS, 0, 0.0))]
        )
        return best, trial, trial is not None and _share(trial) >= SHARE and itself is not None and not itself.failures

    def run(self, pool: Pool, oversight: Oversight) -> tuple[Json, Json | None]:
        """The summary, and the scenario of the winner or of the nearest miss."""
        goal, bench = self._goal, Bench(self._goal, self._ground, pool, oversight)
        (fitting := Fitting(bench, self._schemes)).run()
        one, trial, found = self._settle_on_one(bench, fitting.entrants)
        oversight.progress(round(1.15 * fitting.planned), round(1.25 * fitting.planned))
        shown = _figures(one.scheme, trial) if one is not None and trial is not None and trial.rates else None
        summary = {"format": FORMAT, "name": goal.scenario.name, "found": found, "settle_within": goal.deadline}
        summary |= shown if found and shown else dict.fromkeys(_FIGURES)
        summary |= {
            "nearest_miss": None if found else shown,
            "obstacles": [] if found else self._obstacles(one if shown else None, fitting.entrants),
            "model_error": goal.model_error,
            "model_error_borne": self._error_borne(bench, one) if found and one else None,
            "rate_floor": goal.scenario.rate_floor,
            "kept": list(goal.pins),
            "frontier": self._frontier(bench, fitting.entrants),
            "trials": {entrant.scheme.name: len(entrant.tried) for entrant in fitting.entrants},
            "interrupted": oversight.stopping,
            "warnings": self.warnings,
        }
        return summary, None if one is None or shown is None else self._scenario(one, self._deadline(bench))


_FIGURES = (
    *("scheme", "uplink_rate", "downlink_rate", "settling_time", "median_settling_time"),
    *("share_settled", "peak_input", "fresh_runs", "duration"),
)


def _share(trial: Trial) -> float:
    return 1 - trial.failures / len(trial.misses)


def _figures(scheme: Scheme, trial: Trial) -> Json:
    rates, times = np.mean(trial.rates, axis=0), (trial.time_within(share) for share in (SHARE, 0.5))
    values = scheme.name, *rates, *times, _share(trial), max(trial.peaks), len(trial.misses), trial.duration
    return dict(zip(_FIGURES, values, strict=True))
