"""Whether a loop is good at one value of a key: exactly where that can be done, and otherwise by runs."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError, RunError
from netquant.core.types import Json, length
from netquant.engines.oversight import Oversight
from netquant.experiment import whole
from netquant.experiment.alarms import overloads
from netquant.experiment.series import Series
from netquant.results.summary import figures
from netquant.scenario.checked import Scenario
from netquant.scenario.network import Network, check_all
from netquant.scenario.source import Source
from netquant.synthesis.cycle import lossy_loop, spectral_radius
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Solution

_STILL_GROWING = 0.9  # of the peak
_START_IN_TOLERANCES = 50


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


def _grows(scenario: Scenario, shown: Json) -> bool:
    """It diverged; or it ends farther out than it began, and as far out as it ever was."""
    if shown["residual"] is None:
        return True
    if scenario.reference is not None or scenario.tolerances is not None:
        return bool(shown["residual"] > _START_IN_TOLERANCES * scenario.tolerance * 2)
    return bool(shown["residual"] > max(length(scenario.x0), scenario.tolerance, _STILL_GROWING * shown["peak_state"]))


def _simulate(question: Question, network: Network, value: float, oversight: Oversight) -> Probe:
    """A run is good if every loop in it is."""
    failures = 0
    times: list[float | None] = []
    series = Series(question.seeds if network.is_random else 1)
    prepare = partial(whole.prepare, default_engine="inline", keep_rows=False)
    while len(times) < series.runs and failures <= question.most_failures:
        loops, recorders = series.run(network.reseeded(network.seed + len(times)), prepare, oversight)
        shown = {name: figures(recorder) for name, recorder in recorders.items()}
        for failure in (own["failure"] for own in shown.values() if own["failure"] and network.has_plugins):
            raise RunError(failure)
        settling = [own["settling_time"] for own in shown.values()]
        growing = any(_grows(loops[name].scenario, own) for name, own in shown.items())
        failures += growing if question.until == "unstable" else None in settling
        times.append(None if None in settling else max(settling))
    longest = None if None in times else max(time or 0.0 for time in times)
    return Probe(value, "simulation", len(times), failures, settling_time=longest)


def _is_linear(scenario: Scenario, solution: Solution) -> bool:
    unquantized = scenario.quantizer.is_exact and scenario.actuator.bits == 64
    return unquantized and scenario.nonlinear is None and solution.dilation is None and scenario.runs_the_designed_law


def probe(job: tuple[Question, float], oversight: Oversight) -> Probe | Exception:
    """An error is returned, so that it reaches the user as it is."""
    question, value = job
    try:
        network = check_all(question.source.changed({question.key: value}))
        designed = [(scenario, solution_for(scenario)) for scenario in network.originals]
        apart = len(network.loops) == 1 or not network.originals[0].media
        exact = question.until == "unstable" and apart and all(_is_linear(*own) for own in designed)
        for cause in (cause for own in designed for cause in overloads(*own)):
            return Probe(value, "exact" if exact else "simulation", reason=cause.text)
        with np.errstate(all="ignore"):
            radii = [(loop := lossy_loop(*own)) and spectral_radius(loop) for own in designed] if exact else [None]
        if None not in radii:
            return Probe(value, "exact", radius=max(radius or 0.0 for radius in radii))
        return _simulate(question, network, value, oversight)
    except DesignError as error:
        return Probe(value, "simulation", reason=str(error))
    except (ValueError, RunError) as error:
        return error
