"""Whether a scenario is good at one value of a key: by the exact test where that applies, and otherwise by runs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netquant.analysis.linear_loop import lossy_loop
from netquant.analysis.spectral_radius import spectral_radius
from netquant.core.errors import DesignError, RunError
from netquant.core.progress import Progress
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, round_up
from netquant.diagnosis.static_checks import overloads
from netquant.montecarlo.criterion import Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.montecarlo.runner import MonteCarlo, Trial
from netquant.readers.section import canonical_key
from netquant.results.settling import MOST_STEPS_TO_TELL, duration_to_show, is_within_by_last_tenth, settling_of
from netquant.runs.prepare import design_loops
from netquant.scenario.loading import Source
from netquant.scenario.network import Network, check_all
from netquant.scenario.scenario import Scenario
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.solution import Solution

_TOO_SHORT = "run.duration is too short to tell whether the loop stays settled through a cycle of what repeats in it"
_LENGTHENED = "those runs were made again, a cycle longer. A good run still has to settle within run.duration."
_IN_DOUBT = "the limit is in doubt. `netquant run` names the duration that would tell."
_NOT_EXACT = (
    "Stability is judged by simulation, not by the exact test, because {}. Unstable then means that "
    "more than 5% of the runs diverge, or end far out, within run.duration. That misses slow growth and rare "
    "runs of losses, so the limit can lie well beyond the one in mean square."
)
_LIMITS_LEFT_OUT = (
    "The exact test leaves out {}, so it holds only while the input stays clear of the actuator's limits. "
    "A large start or load can still make the loop unstable; `--until unsettled` runs it with its limits."
)
_INPUT_LIMITS = ("limit", "min", "max", "slew")  # the keys of [actuator] that the exact test leaves out


@dataclass(frozen=True)
class Question:
    """What `limit` asks at every value of its key."""

    source: Source
    key: str
    until: str
    seeds: int
    most_failures: int  # after more failures than this, further runs would tell nothing new


class Probe(NamedTuple):
    """The answer at one value. Its `method` is "exact" or "simulation"."""

    value: float
    method: str
    runs: int = 0
    failures: int = 0
    radius: float | None = None
    settling_time: float | None = None  # the longest time to settle or recover, if all runs did
    reason: str | None = None  # why it cannot work at all
    warning: str | None = None  # about how it was judged


def _is_too_short(trial: Trial) -> bool:
    """Return whether the run is too short to tell of some loop, and no other loop has clearly failed."""
    settlings = [settling_of(loop.recorder) for loop in trial.loops.values()]
    return any(each.warning for each in settlings) and all(
        each.warning or each.outcome == "settled" for each in settlings
    )


def _duration_to_tell(trial: Trial) -> float | None:
    """Return a duration that tells whether loops that settled in time stay so, or None if it takes too many steps."""
    plants, needed = [loop.recorder.loop.plant for loop in trial.loops.values()], []
    for loop, plant in zip(trial.loops.values(), plants, strict=True):
        start = 0.0 if loop.scenario.reference is None else loop.scenario.reference.start_ns / NS
        start = max([start, *(window.start_ns / NS for window in plant.windows)])
        needed.append(duration_to_show(plant.metrics.recurrences, plant.steps * plant.period_ns / NS - start, start))
    duration = round_up(min(max(needed), MAX_SECONDS))
    return duration if all(duration * NS <= MOST_STEPS_TO_TELL * plant.period_ns for plant in plants) else None


def _settled_in_time(short: Trial, longer: Trial) -> Trial:
    """Judge the longer run, in which each loop must settle by the time that the short run allowed."""
    in_time = (
        is_within_by_last_tenth(loop.recorder.loop.plant, settling_of(longer.loops[name].recorder))
        for name, loop in short.loops.items()
    )
    return Trial(longer.loops, all(in_time))


def _simulate(
    question: Question, network: Network, solutions: list[Solution], value: float, progress: Progress
) -> Probe:
    """Run the seeds in turn, until the value is known to be bad. A run that is too short to tell is made longer."""
    ensemble = Ensemble.of_seeds(network, question.seeds)
    criterion = Criterion(merely_bounded=question.until == "unstable")
    longer_runs: MonteCarlo | None = None
    failures, warning, times = 0, None, list[float | None]()
    for number, trial in enumerate(MonteCarlo(network, solutions, ensemble, criterion).trials(progress)):
        settling_time = trial.settling_time
        if not criterion.merely_bounded and _is_too_short(trial):
            duration = _duration_to_tell(trial)
            warning = f"{_TOO_SHORT}, so {_IN_DOUBT if duration is None else _LENGTHENED}"
            if duration is not None:
                longer_runs = longer_runs or MonteCarlo(network.with_duration(duration), solutions, ensemble)
                trial = _settled_in_time(trial, longer_runs.trial(number, progress))
                settling_time = trial.settling_time if trial.succeeded else None
        times.append(settling_time)
        failures += not trial.succeeded
        if failures > question.most_failures:
            break
    longest = None if None in times else max(time or 0.0 for time in times)
    return Probe(value, "simulation", len(times), failures, settling_time=longest, warning=warning)


def _why_not_linear(network: Network, solutions: list[Solution]) -> str | None:
    """Return what keeps the loops from being separate linear ones, which the exact test needs, if anything."""
    for scenario, solution in zip(network.originals, solutions, strict=True):
        if not scenario.is_linear:
            return "the plant is not linear"
        if scenario.estimator is not None:
            return "the controller has an estimator"
        if solution.dilation is not None or not scenario.runs_the_designed_law:
            return "the law is not linear, or is a plug-in"
        if not scenario.quantizer.is_exact:
            return "the readings are quantized"
        if scenario.sensor.resolution.any():
            return "sensor.resolution quantizes the readings"
        if scenario.actuator.bits != DOUBLE:
            return "actuator.bits quantizes the inputs"
    return "the loops share a medium" if len(network.loops) > 1 and network.originals[0].media else None


def _varies_an_input_limit(key: str) -> bool:
    return any(f".actuator.{name}." in f".{canonical_key(key)}." for name in _INPUT_LIMITS)


def _limits_left_out(network: Network) -> str | None:
    """Return a warning that names the limits on the inputs, if there are any."""
    actuators = [scenario.actuator for scenario in network.originals]
    keys = [f"actuator.{name}" for name in _INPUT_LIMITS if any(getattr(each, name) is not None for each in actuators)]
    return _LIMITS_LEFT_OUT.format(" and ".join(keys)) if keys else None


def _why_no_radius(scenario: Scenario, solution: Solution) -> str:
    """Return why a linear loop has no spectral radius."""
    if lossy_loop(scenario, solution) is not None:
        return "the loop is too large for it, with its delay or dead time and its cycle of samples, or overflows"
    if scenario.encoder.schedule == "try-once-discard":
        return "try-once-discard chooses by the state"
    if scenario.encoder.send != "periodic":
        return "the encoder does not send every sample"
    return "a link does more than delay packets by a constant time and lose them independently"


def _answer(question: Question, value: float, progress: Progress) -> Probe:
    network = check_all(question.source.changed({question.key: value}))
    solutions = design_loops(network)
    designed, obstacle = list(zip(network.originals, solutions, strict=True)), _why_not_linear(network, solutions)
    if obstacle is None and _varies_an_input_limit(question.key):
        obstacle = f"the exact test leaves out {question.key}"
    is_exact = question.until == "unstable" and obstacle is None
    if overloaded := [finding for loop in designed for finding in overloads(*loop)]:
        return Probe(value, "exact" if is_exact else "simulation", reason=overloaded[0].text)
    if is_exact:
        with np.errstate(all="ignore"):
            linear_loops = (lossy_loop(*loop) for loop in designed)
            radii = [None if loop is None else spectral_radius(loop) for loop in linear_loops]
        if None not in radii:
            largest = max(radius or 0.0 for radius in radii)
            return Probe(value, "exact", radius=largest, warning=_limits_left_out(network))
        obstacle = _why_no_radius(*designed[radii.index(None)])
    answer = _simulate(question, network, solutions, value, progress)
    return answer._replace(warning=_NOT_EXACT.format(obstacle)) if question.until == "unstable" else answer


def probe(job: tuple[Question, float], progress: Progress) -> Probe | Exception:
    """Answer the question at one value, in a worker. An error is returned, so that it reaches the user as it is."""
    try:
        return _answer(*job, progress)
    except DesignError as error:
        return Probe(job[1], "simulation", reason=str(error))
    except (ValueError, RunError) as error:
        return error
