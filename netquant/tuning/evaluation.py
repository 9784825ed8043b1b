"""One candidate's settings, tried on an ensemble of runs that differ in their seed, start, disturbance and plant."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from netquant.analysis.data_rate_floor import data_rate_floor
from netquant.analysis.linear_loop import linear_loop
from netquant.analysis.periodic_motion import driving_recurrences
from netquant.analysis.spectral_radius import spectral_radius
from netquant.core.errors import InputError, RunError
from netquant.core.progress import Progress
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, Array, Json, nanoseconds
from netquant.diagnosis.static_checks import overloads
from netquant.montecarlo.budget import work_of
from netquant.montecarlo.criterion import Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.montecarlo.pools import BATCHES_FOR_EACH_WORKER, Pool
from netquant.montecarlo.runner import MonteCarlo
from netquant.runs.execute import LoopRun
from netquant.runs.prepare import PreparedRun
from netquant.scenario.network import Network
from netquant.scenario.scenario import Scenario
from netquant.synthesis.designer import solution_for
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess
from netquant.tuning.scenario_keys import settings_at
from netquant.tuning.schemes import Scheme

RULED_OUT = 40.0  # the miss of settings that need no run to fail; it is beyond that of any run
INVALID = 2 * RULED_OUT  # the miss of settings that are no scenario at all
_HOPELESS = 1.2  # after such a miss, which is 3.3 tolerances, the fitting spends no more runs on a candidate
_FEWEST_SAMPLES = 20  # after the deadline, so that staying settled is seen
_MOST_DEADLINES = 10  # a run is lengthened by at most so many deadlines to see a cycle of the disturbance
_REFERENCE_CYCLES = 1.5  # after the deadline, so that a whole one is seen
_LONGEST_SPAN = 20_000  # samples of what repeats that a run is lengthened by; a search makes thousands of runs
_MOST_STATED = 5000  # samples of the scenario's own duration that every run outside the fitting lasts
_MOST_WORK = 6e4  # in a fitting run, unless the plant needs so short a period
_MOST_CHECKED_DELAY = 40  # periods; beyond that a run is quicker than the eigenvalues
_LEAST_RATE = 1e-9  # keeps a ratio of rates finite


class RunPlan(NamedTuple):
    """The runs on which a candidate is tried. They are the same for every candidate."""

    ensemble: Ensemble
    criterion: Criterion  # it has a deadline
    deadlines: float  # a run lasts so many of them
    most_failures: float = math.inf  # after more, the candidate is given up
    with_nominal: bool = False  # the scenario itself runs first, for at least its own duration
    fitting: bool = False  # it stops at a hopeless run, and runs a nonlinear plant's linear model


@dataclass
class Evaluation:
    """What the runs showed, with one entry in each list for each run. See `Criterion.miss` for a miss."""

    settings: Json = field(default_factory=dict)
    misses: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)  # to settle or recover, which is infinite if it did not
    rates: list[tuple[float, float]] = field(default_factory=list)  # of the uplink and the downlink, with headers
    peaks: list[float] = field(default_factory=list)  # of the input
    roughness: list[float] = field(default_factory=list)  # the input's mean step at a sample, against its peak
    duration: float = 0.0
    lacks_a_certificate: bool = False  # that its scheme could have
    reason: str | None = None  # why it was ruled out, or cut short

    @property
    def failures(self) -> int:
        return sum(miss > 0 for miss in self.misses)

    @property
    def share_in_time(self) -> float:
        return 1 - self.failures / len(self.misses)

    @property
    def uplink_rate(self) -> float:
        return float(np.mean([uplink for uplink, _ in self.rates]))

    def time_within(self, share: float) -> float:
        """Return the time within which this share of the runs settled."""
        return float(np.quantile(self.times, share, method="inverted_cdf"))

    def add(self, run: LoopRun, miss: float) -> None:
        """Take in one run."""
        metrics, period = run.metrics, run.scenario.run.period
        seconds = max(metrics.steps, 1) * period
        uplink, downlink = ((link.payload_bits + link.header_bits) / seconds for link in metrics.links.values())
        self.misses.append(min(miss, RULED_OUT))
        self.times.append(math.inf if metrics.longest_transient is None else metrics.longest_transient)
        self.rates.append((uplink, downlink))
        self.peaks.append(metrics.peak_input)
        self.roughness.append((metrics.input_variation or 0.0) * period / (metrics.peak_input or 1.0))

    def join(self, other: "Evaluation") -> "Evaluation":
        """Return the evaluation of both sets of runs."""
        lists = {name: runs + getattr(other, name) for name, runs in vars(self).items() if isinstance(runs, list)}
        return replace(self, **lists)


def duration_for(scenario: Scenario, deadline: float, deadlines: float) -> float:
    """Return a duration of at least so many deadlines, in which it is seen whether the loop stays settled."""
    period, reference = scenario.run.period, scenario.reference
    after = max((deadlines - 1) * deadline, _FEWEST_SAMPLES * period)
    for frequency in scenario.disturbance.frequencies if scenario.disturbance else ():
        after = max(after, min(2 * math.pi / frequency, _MOST_DEADLINES * deadline))
    for recurrence in driving_recurrences(scenario, deadline + after):
        if recurrence.span_ns / NS <= _LONGEST_SPAN * period:
            after = max(after, recurrence.span_ns / NS)
    starts = [each.start for each in scenario.timed_disturbances]
    if reference is not None:
        cycle = 0.0 if reference.waveform == "step" else 2 * reference.half_ns / NS
        after, starts = max(after, _REFERENCE_CYCLES * cycle), [*starts, reference.start_ns / NS]
    after += max(starts, default=0.0)
    return min(math.ceil((deadline + after) / period) * nanoseconds(period) / NS, MAX_SECONDS)


class _Job(NamedTuple):
    """One candidate for a worker, with its number in its batch."""

    number: int
    goal: Goal
    guess: InitialGuess
    scheme: Scheme
    position: Array
    plan: RunPlan


def _objection(run: PreparedRun, job: _Job) -> tuple[str, float] | None:
    """Return what rules the settings out without a run, and a factor above 1 that says by how much."""
    scenario, solution, _ = run.loops[""]
    bits = solution.code.bits
    traffic, floor = scenario.traffic(bits), data_rate_floor(scenario.plant)
    if findings := overloads(scenario, solution):
        return findings[0].text, max(link.load for link in traffic.values())
    if solution.dilation is not None and solution.dilation.inequality.beta <= 0:
        return "The dilation is not monotone for this P.", 1 - solution.dilation.inequality.beta
    if (delivered := bits * traffic["uplink"].delivered) < floor:
        return "The uplink delivers less than the data-rate floor.", floor / max(delivered, _LEAST_RATE)
    needlessly_fast = scenario.run.period < job.guess.period / 2 and "run.period" not in job.goal.kept
    if job.plan.fitting and needlessly_fast and work_of(run) > _MOST_WORK:
        return "Its runs would take too long.", work_of(run) / _MOST_WORK
    if scenario.usual_delay(bits) < _MOST_CHECKED_DELAY * scenario.run.period:
        loop = linear_loop(scenario, solution)
        radius = None if loop is None else spectral_radius(loop)
        if radius is not None and radius > 1:
            return "The linear loop is unstable at its period and delay.", radius
    return None


def _try_settings(evaluation: Evaluation, job: _Job, progress: Progress) -> None:
    """Fill in the evaluation of its settings."""
    plan, stated = job.plan, job.goal.scenario.run.duration or 0.0
    scenario = job.goal.source.changed(evaluation.settings).check()
    evaluation.duration = duration_for(scenario, plan.criterion.deadline or 0.0, plan.deadlines)
    if plan.fitting:
        scenario = scenario.linearized()
    else:
        evaluation.duration = max(evaluation.duration, min(stated, _MOST_STATED * scenario.run.period))
    network, solution = Network.of(scenario).with_duration(evaluation.duration), solution_for(scenario)
    is_provable = scenario.runs_the_designed_law and scenario.quantizer.provable
    evaluation.lacks_a_certificate = is_provable and not solution.certified
    stages = [MonteCarlo(network, [solution], plan.ensemble, plan.criterion)]
    if plan.with_nominal:
        nominal = network.with_duration(max(evaluation.duration, stated))
        stages.insert(0, MonteCarlo(nominal, [solution], Ensemble(), plan.criterion))
    if objection := _objection(stages[0].prepared(stages[0].ensemble.numbers[0]), job):
        evaluation.reason, factor = objection
        evaluation.misses, evaluation.times = [RULED_OUT + math.log(factor)], [math.inf]
        return
    failures = 0
    for trial in itertools.chain.from_iterable(stage.trials(progress) for stage in stages):
        evaluation.add(trial.loops[""], plan.criterion.miss(trial.loops[""]))
        failures += not trial.succeeded
        if failures > plan.most_failures or (plan.fitting and evaluation.misses[-1] > _HOPELESS) or progress.stopping:
            evaluation.reason = "It misses the tolerance."
            return


@np.errstate(all="ignore")
def _evaluate(job: _Job, progress: Progress) -> Evaluation | RunError:
    """Try one candidate, in a worker. A plug-in's failure is returned, so that it reaches the user as it is."""
    evaluation = Evaluation()
    try:
        evaluation.settings = settings_at(job.goal, job.guess, job.scheme, job.position)
        _try_settings(evaluation, job, progress)
    except InputError as error:
        reason = str(error).removeprefix(f"{job.goal.source.label}: ")
        return Evaluation(evaluation.settings, [INVALID], [math.inf], reason=reason)
    except RunError as error:
        return error
    return evaluation


@dataclass(frozen=True)
class Evaluator:
    """Tries the candidates of one search on a pool."""

    goal: Goal
    guess: InitialGuess
    pool: Pool
    progress: Progress

    def evaluate(self, candidates: list[tuple[Scheme, Array, RunPlan]]) -> list[Evaluation | None]:
        """Return the evaluations in the candidates' order, with None for one that an interruption left undone."""
        evaluations: list[Evaluation | None] = [None] * len(candidates)
        jobs = [_Job(number, self.goal, self.guess, *candidate) for number, candidate in enumerate(candidates)]
        size = max(len(jobs) // (BATCHES_FOR_EACH_WORKER * self.pool.workers), 1)
        batches = (jobs[start : start + size] for start in range(0, len(jobs), size))
        for job, answer in self.pool.map(_evaluate, batches, self.progress):
            if isinstance(answer, RunError):
                raise answer
            if not isinstance(answer, Evaluation):  # its worker died
                answer = Evaluation({}, [INVALID], [math.inf], reason=answer["reason"])
            evaluations[job.number] = answer
        return evaluations
