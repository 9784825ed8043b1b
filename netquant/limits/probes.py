"""Whether a loop is good at one value of a key: exactly where that can be done, and otherwise by runs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from netquant.analysis.linear_loop import lossy_loop
from netquant.analysis.spectral_radius import spectral_radius
from netquant.core.errors import DesignError, RunError
from netquant.core.progress import Progress
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, Json, length, round_up
from netquant.diagnosis.static_checks import overloads
from netquant.montecarlo.series import Loops, Series
from netquant.results.metrics import run_metrics
from netquant.results.recorder import Recorder
from netquant.results.settling import MOST_STEPS_TO_TELL, duration_to_show, latest_settling_time, settling_of
from netquant.runs import whole
from netquant.scenario.loading import Source
from netquant.scenario.network import Network, check_all
from netquant.scenario.scenario import Scenario
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Solution

_STILL_GROWING = 0.9  # of the peak
_START_IN_TOLERANCES = 50
_LENGTHENED = (
    "run.duration is too short to tell whether the loop stays settled through a cycle of what repeats in it, so "
    "those runs were made again, a cycle longer. A good run still has to settle within run.duration."
)
_TOO_SHORT = (
    "run.duration is too short to tell whether the loop stays settled through a cycle of what repeats in it, so "
    "the limit is in doubt. `netquant run` names the duration that would tell."
)


@dataclass(frozen=True)
class Question:
    source: Source
    key: str
    until: str
    seeds: int
    most_failures: int  # more runs than this would tell nothing new


class Probe(NamedTuple):
    value: float
    method: str
    runs: int = 0
    failures: int = 0
    radius: float | None = None
    settling_time: float | None = None  # the longest, if all settled
    reason: str | None = None  # why it cannot work at all
    warning: str | None = None  # about how it was judged


def _grows(scenario: Scenario, shown: Json) -> bool:
    """It diverged; or it ends farther out than it began, and as far out as it ever was."""
    if shown["residual"] is None:
        return True
    if scenario.reference is not None or scenario.tolerances is not None:
        return bool(shown["residual"] > _START_IN_TOLERANCES * scenario.tolerance * 2)
    return bool(shown["residual"] > max(length(scenario.x0), scenario.tolerance, _STILL_GROWING * shown["peak_state"]))


def _run(series: Series, network: Network, progress: Progress) -> tuple[Loops, dict[str, Recorder]]:
    loops, recorders = series.run(network, partial(whole.prepare, default_engine="inline", keep_rows=False), progress)
    for recorder in recorders.values():
        if recorder.failure and network.has_plugins:
            raise RunError(recorder.failure)
    return loops, recorders


def _duration_to_tell(recorders: dict[str, Recorder]) -> float | None:
    """Return a duration that tells whether loops that settled in time stay so, or None if it takes too many steps."""
    plant_nodes, needs = [recorder.loop.plant for recorder in recorders.values()], []
    for plant_node in plant_nodes:
        reference = None if plant_node.tracking is None else plant_node.tracking.reference
        start = 0.0 if reference is None else reference.start_ns / NS
        needs.append(
            duration_to_show(
                plant_node.metrics.recurrences, plant_node.steps * plant_node.period_ns / NS - start, start
            )
        )
    duration = round_up(min(max(needs), MAX_SECONDS))
    return (
        duration
        if all(duration * NS <= MOST_STEPS_TO_TELL * plant_node.period_ns for plant_node in plant_nodes)
        else None
    )


def _lasting(network: Network, duration: float) -> Network:
    return network.changed(lambda loop: replace(loop, run=loop.run.model_copy(update={"duration": duration})))


def _settling_time(
    network: Network, recorders: dict[str, Recorder], longer: Series, progress: Progress
) -> tuple[float | None, str | None]:
    """Return when the last loop settles, and a warning. A run that is too short to tell is made again, for longer."""
    found = {name: settling_of(recorder) for name, recorder in recorders.items()}
    times, warning = [settling.time for settling in found.values()], None
    doubtful = any(settling.warning for settling in found.values())
    if doubtful and all(settling.warning or settling.time is not None for settling in found.values()):
        if (duration := _duration_to_tell(recorders)) is None:
            warning = _TOO_SHORT
        else:
            again = _run(longer, _lasting(network, duration), progress)[1]
            times = [settling_of(again[name]).time for name in recorders]
            latest = [latest_settling_time(recorder.loop.plant) for recorder in recorders.values()]
            times = [None if time is None or time > most else time for time, most in zip(times, latest, strict=True)]
            warning = _LENGTHENED
    return None if None in times else max(time or 0.0 for time in times), warning


def _simulate(question: Question, network: Network, value: float, progress: Progress) -> Probe:
    """A run is good if every loop in it is."""
    failures, warning = 0, None
    times: list[float | None] = []
    series, longer = (Series(question.seeds if network.is_random else 1) for _ in range(2))
    while len(times) < series.runs and failures <= question.most_failures:
        seeded = network.reseeded(network.seed + len(times))
        loops, recorders = _run(series, seeded, progress)
        if question.until == "unstable":
            shown = {name: run_metrics(recorder) for name, recorder in recorders.items()}
            failures += any(_grows(loops[name].scenario, summary) for name, summary in shown.items())
            settling = [summary["settling_time"] for summary in shown.values()]
            times.append(None if None in settling else max(settling))
        else:
            time, remark = _settling_time(seeded, recorders, longer, progress)
            failures, warning = failures + (time is None), remark or warning
            times.append(time)
    longest = None if None in times else max(time or 0.0 for time in times)
    return Probe(value, "simulation", len(times), failures, settling_time=longest, warning=warning)


def _nonlinearity(scenario: Scenario, solution: Solution) -> str | None:
    """Return what keeps the loop from being a linear one that the exact test knows, if anything."""
    obstacles = {
        "the plant is not linear": not scenario.is_linear,
        "the controller has an estimator": scenario.estimator is not None,
        "the law is not linear, or is a plug-in": solution.dilation is not None or not scenario.runs_the_designed_law,
        "the readings are quantized": not scenario.quantizer.is_exact,
        "actuator.bits quantizes the inputs": scenario.actuator.bits != 64,
    }
    return next(filter(obstacles.get, obstacles), None)


def _why_not_exact(scenario: Scenario, solution: Solution) -> str:
    """Return why a linear loop has no spectral radius."""
    if lossy_loop(scenario, solution) is not None:
        return "the loop is too large for it, with its delay and its cycle of samples and inputs, or overflows"
    if scenario.encoder.schedule == "try-once-discard":
        return "try-once-discard chooses by the state"
    if scenario.encoder.send != "periodic":
        return "the encoder does not send every sample"
    return "a link does more than delay packets by a constant time and lose them independently"


def _fallback_warning(obstacle: str) -> str:
    return (
        f"Stability is judged by simulation, not by the exact test, because {obstacle}. Unstable then means that "
        "more than 5% of the runs diverge, or end far out, within run.duration. That misses slow growth and rare "
        "runs of losses, so the limit can lie well beyond the one in mean square."
    )


def probe(job: tuple[Question, float], progress: Progress) -> Probe | Exception:
    """An error is returned, so that it reaches the user as it is."""
    question, value = job
    try:
        network = check_all(question.source.changed({question.key: value}))
        designed = [(scenario, solution_for(scenario)) for scenario in network.originals]
        apart = len(network.loops) == 1 or not network.originals[0].media
        obstacles = [_nonlinearity(*loop) for loop in designed] + [None if apart else "the loops share a medium"]
        obstacle = next(filter(None, obstacles), None)
        exact = question.until == "unstable" and obstacle is None
        for cause in (cause for own in designed for cause in overloads(*own)):
            return Probe(value, "exact" if exact else "simulation", reason=cause.text)
        if question.until != "unstable":
            return _simulate(question, network, value, progress)
        if obstacle is None:
            with np.errstate(all="ignore"):
                radii = [(loop := lossy_loop(*own)) and spectral_radius(loop) for own in designed]
            if None not in radii:
                return Probe(value, "exact", radius=max(radius or 0.0 for radius in radii))
            obstacle = _why_not_exact(*designed[radii.index(None)])
        return _simulate(question, network, value, progress)._replace(warning=_fallback_warning(obstacle))
    except DesignError as error:
        return Probe(value, "simulation", reason=str(error))
    except (ValueError, RunError) as error:
        return error
