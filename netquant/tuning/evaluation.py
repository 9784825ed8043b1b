"""One set of settings, tried on runs that differ in their seed, start, disturbance and plant."""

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
from netquant.core.types import NS, Array, Json, length, nanoseconds
from netquant.diagnosis import static_checks
from netquant.montecarlo.trials import work
from netquant.parts.plants.state_space import Model
from netquant.results.metrics import run_metrics
from netquant.runs.single import PreparedLoop, execute, prepare
from netquant.scenario.scenario import Scenario
from netquant.synthesis.designer import solution_for
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess
from netquant.tuning.scenario_keys import settings_at
from netquant.tuning.schemes import Scheme

SPREAD = 0.1  # of each entry of x0
RULED_OUT = 40.0  # a miss beyond that of any run
_DIVERGED, _HOPELESS = 15.0, 1.2  # misses
_BARELY_MISSED = 1e-3  # of a run that is within the tolerance, but too briefly to count as settled
_ESCAPE = 300.0  # times as far as the state should go: the run is stopped there
_PLANTS = 8  # that a round's runs share, since each takes time to prepare
_FEWEST_SAMPLES = 20  # after the deadline
_MOST_STATED = 5000  # samples of the scenario's own duration that every judged run lasts
_LONGEST_SPAN = 20_000  # samples of what repeats that a run is lengthened by; a search makes thousands of runs
_MOST_WORK = 6e4  # in a fitting run, unless the plant needs so short a period
_MOST_CHECKED_DELAY = 40  # periods; beyond that a run is quicker than the eigenvalues


class RunPlan(NamedTuple):
    """Runs with the same `stream` and number are the same for every candidate.

    Number -1 is the scenario itself, for at least its own duration.
    """

    stream: tuple[int, ...]
    runs: range
    deadline: float
    lengths: float  # a run lasts so many deadlines
    most_failures: int
    model_error: float
    margin: float = 0.0  # a run fails if its miss is above minus this
    fitting: bool = False  # it stops at a hopeless run, and runs a nonlinear plant's linear model


class Job(NamedTuple):
    goal: Goal
    ground: InitialGuess
    scheme: Scheme
    position: Array
    round: RunPlan


@dataclass
class Evaluation:
    """A miss is the logarithm of the largest error after the deadline, in tolerances."""

    settings: Json = field(default_factory=dict)
    misses: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)  # infinite if it did not settle
    rates: list[tuple[float, float]] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)
    roughness: list[float] = field(default_factory=list)  # the input's step at each sample, against its peak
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
        return float(np.mean([rates[0] for rates in self.rates]))

    def time_within(self, share: float) -> float:
        return float(np.quantile(self.times, share, method="inverted_cdf"))

    def join(self, other: "Evaluation") -> "Evaluation":
        lists = {name: own + getattr(other, name) for name, own in vars(self).items() if isinstance(own, list)}
        return replace(self, **lists)


def _wrong_plant(plant: Model, error: float, rng: np.random.Generator, whole: bool) -> Model:
    """A and B each too large or too small by that share: as a whole, or entry by entry."""
    A, B = (
        matrix * (1 + error * rng.choice([-1, 1], size=() if whole else matrix.shape)) for matrix in (plant.A, plant.B)
    )
    return Model(A, B, plant.step_ns)


def varied(scenario: Scenario, own: RunPlan, number: int) -> Scenario:
    rng, x0, n = np.random.default_rng([scenario.seed, *own.stream, number]), scenario.x0, len(scenario.x0)
    nudge = scenario.state_tolerance / math.sqrt(n) * (1.0 if scenario.units is None else scenario.units)
    x0 = x0 + np.where(x0 == 0, nudge * x0.any() * (number % 2), SPREAD * x0) * rng.uniform(-1, 1, n)
    x0 *= rng.choice([-1, 1]) if scenario.reference is None and scenario.is_linear else 1
    disturbance, plant = scenario.disturbance, scenario.plant
    if disturbance is not None and hasattr(disturbance, "phase"):
        disturbance = disturbance.model_copy(update={"phase": rng.uniform(0, 2 * math.pi)})
    if own.model_error:
        place = number % _PLANTS if own.fitting else number
        plant = _wrong_plant(plant, own.model_error, np.random.default_rng([*own.stream, place]), whole=place % 2 == 0)
    return replace(scenario, seed=int(rng.integers(2**62)), x0=x0, disturbance=disturbance, plant=plant)


def duration_for(scenario: Scenario, deadline: float, lengths: float) -> float:
    """Long enough to see whether it stays settled."""
    period, omega = scenario.run.period, 0.0 if scenario.disturbance is None else scenario.disturbance.frequency
    after = max(
        (lengths - 1) * deadline, _FEWEST_SAMPLES * period, min(2 * math.pi / (omega or math.inf), 10 * deadline)
    )
    for recurrence in driving_recurrences(scenario, deadline + after):
        if recurrence.span_ns / NS <= _LONGEST_SPAN * period:
            after = max(after, recurrence.span_ns / NS)
    if (reference := scenario.reference) is not None:
        cycle = 0.0 if reference.waveform == "step" else 2 * reference.half_ns / NS
        after = reference.start_ns / NS + max(after, 1.5 * cycle)
    return min(math.ceil((deadline + after) / period) * nanoseconds(period) / NS, MAX_SECONDS)


def _lasting(scenario: Scenario, seconds: float) -> Scenario:
    return replace(scenario, run=scenario.run.model_copy(update={"duration": seconds}))


def _judged_from(prepared: PreparedLoop, deadline: float) -> PreparedLoop:
    """The residual is then the largest error from the last sample before the deadline on."""
    plant_node, scenario = prepared.loop.plant, prepared.scenario
    step, start = (
        nanoseconds(deadline) // plant_node.period_ns,
        0 if scenario.reference is None else scenario.reference.start_ns,
    )
    escape = min(
        _ESCAPE * max(length(prepared.solution.extent), length(scenario.x0), scenario.state_tolerance),
        plant_node.metrics.divergence,
    )
    metrics = plant_node.metrics.model_copy(
        update={
            "quarter_step": min(step + start // plant_node.period_ns, plant_node.steps - 1),
            "residual_step": plant_node.steps,
            "divergence": escape,
        }
    )
    tracking = plant_node.tracking and plant_node.tracking.model_copy(
        update={
            "quarter_ns": min(
                step * plant_node.period_ns, 9 * plant_node.tracking.window_ns // 10 - plant_node.period_ns
            )
        }
    )
    return replace(
        prepared,
        loop=replace(prepared.loop, plant=plant_node.model_copy(update={"metrics": metrics, "tracking": tracking})),
    )


def _objection(prepared: PreparedLoop, job: Job) -> tuple[str, float] | None:
    """What rules it out without a run, and by how much."""
    scenario, solution = prepared.scenario, prepared.solution
    if causes := static_checks.overloads(scenario, solution):
        return causes[0].text, max(traffic.load for traffic in scenario.traffic(solution.code.bits).values())
    if solution.dilation is not None and solution.dilation.inequality.beta <= 0:
        return "The dilation is not monotone for this P.", 1 - solution.dilation.inequality.beta
    delivered = solution.code.bits * scenario.traffic(solution.code.bits)["uplink"].delivered
    floor = data_rate_floor(scenario.plant)
    if delivered < floor:
        return "The uplink delivers less than the data-rate floor.", floor / max(delivered, 1e-9)
    needless = scenario.run.period < job.ground.period / 2 and "run.period" not in job.goal.pins
    if job.round.fitting and needless and (share := work(prepared.loop) / _MOST_WORK) > 1:
        return "Its runs would take too long.", share
    if scenario.usual_delay(solution.code.bits) < _MOST_CHECKED_DELAY * scenario.run.period:
        loop = linear_loop(scenario, solution)
        if (radius := loop and spectral_radius(loop)) and radius > 1:
            return "The linear loop is unstable at its period and delay.", radius
    return None


def _run(trial: Evaluation, prepared: PreparedLoop, deadline: float, progress: Progress) -> None:
    scenario, shown = prepared.scenario, run_metrics(execute(_judged_from(prepared, deadline), progress))
    if shown["failure"] is not None and any(scenario.plugin_paths().values()):
        raise RunError(shown["failure"])
    seconds, peak = max(shown["steps"], 1) * scenario.run.period, shown["peak_input"]
    if shown["residual"] is None:
        miss = _DIVERGED + math.log(max(trial.duration / seconds, 1.0))
    else:
        miss = math.log(max(shown["residual"] / scenario.tolerance, 1e-9))
    if shown["outcome"] == "unsettled":
        miss = max(miss, _BARELY_MISSED)
    if peak > (scenario.designed_law.max_input or math.inf) * (1 + 1e-9):
        miss = max(miss, math.log(peak / (scenario.designed_law.max_input or 1.0)))
    trial.misses.append(min(miss, RULED_OUT))
    trial.times.append(math.inf if shown["settling_time"] is None else shown["settling_time"])
    up, down = ((shown[link]["payload_bits"] + shown[link]["header_bits"]) / seconds for link in ("uplink", "downlink"))
    trial.rates.append((up, down))
    trial.peaks.append(peak)
    trial.roughness.append((shown["input_variation"] or 0.0) * scenario.run.period / (peak or 1.0))


@np.errstate(all="ignore")
def evaluate(job: Job, progress: Progress) -> Evaluation | RunError:
    """A plug-in's failure is returned, so that it reaches the user as it is."""
    trial, own = Evaluation(), job.round
    try:
        trial.settings = settings_at(job.goal, job.ground, job.scheme, job.position)
        scenario = job.goal.source.changed(trial.settings).check()
        stated = 0.0 if own.fitting else min(job.goal.scenario.run.duration or 0.0, _MOST_STATED * scenario.run.period)
        trial.duration = max(duration_for(scenario, own.deadline, own.lengths), stated)
        scenario = _lasting(scenario.linearized() if own.fitting else scenario, trial.duration)
        solution = solution_for(scenario)
        trial.lacks_a_certificate = (
            scenario.runs_the_designed_law and scenario.quantizer.provable and not solution.certified
        )
        for number in own.runs:
            one = (
                varied(scenario, own, number)
                if number >= 0
                else _lasting(scenario, max(trial.duration, job.goal.scenario.run.duration or 0.0))
            )
            prepared = prepare(one, "inline", keep_rows=False, solution=solution)
            if number == own.runs[0] and (objection := _objection(prepared, job)):
                return Evaluation(trial.settings, [RULED_OUT + math.log(objection[1])], [math.inf], reason=objection[0])
            _run(trial, prepared, own.deadline, progress)
            failures = sum(miss > -own.margin for miss in trial.misses)
            if failures > own.most_failures or (own.fitting and trial.misses[-1] > _HOPELESS) or progress.stopping:
                trial.reason = "It misses the tolerance."
                break
    except InputError as error:
        return Evaluation(
            trial.settings, [2 * RULED_OUT], [math.inf], reason=str(error).removeprefix(f"{job.goal.source.label}: ")
        )
    except RunError as error:
        return error
    return trial
