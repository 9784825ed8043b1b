"""Whether a loop is good at one value of a key: exactly where that can be done, and otherwise by runs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError, RunError
from netquant.core.types import Json, length
from netquant.engines.oversight import Oversight
from netquant.experiment.alarms import overloads
from netquant.experiment.single import execute, prepare
from netquant.results.summary import figures
from netquant.scenario.checked import Scenario
from netquant.scenario.source import Source
from netquant.synthesis.cycle import lossy_loop, spectral_radius
from netquant.synthesis.designer import solution_for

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


def _simulate(question: Question, scenario: Scenario, value: float, oversight: Oversight) -> Probe:
    failures = 0
    times: list[float | None] = []
    while len(times) < (question.seeds if scenario.is_random else 1) and failures <= question.most_failures:
        own = replace(scenario, seed=scenario.seed + len(times))
        shown = figures(execute(prepare(own, "inline", keep_rows=False), oversight))
        if shown["failure"] is not None and any(scenario.plugin_paths().values()):
            raise RunError(shown["failure"])
        failures += _grows(own, shown) if question.until == "unstable" else shown["outcome"] != "settled"
        times.append(shown["settling_time"])
    return Probe(
        value,
        "simulation",
        len(times),
        failures,
        settling_time=None if None in times else max(time or 0.0 for time in times),
    )


def probe(job: tuple[Question, float], oversight: Oversight) -> Probe | Exception:
    """An error is returned, so that it reaches the user as it is."""
    question, value = job
    try:
        scenario = question.source.changed({question.key: value}).check()
        solution = solution_for(scenario)
        is_linear = scenario.quantizer.is_exact and scenario.actuator.bits == 64 and scenario.nonlinear is None
        exact = (
            question.until == "unstable" and is_linear and solution.dilation is None and scenario.runs_the_designed_law
        )
        if causes := overloads(scenario, solution):
            return Probe(value, "exact" if exact else "simulation", reason=causes[0].text)
        with np.errstate(all="ignore"):
            loop = lossy_loop(scenario, solution) if exact else None
            if loop is not None and (radius := spectral_radius(loop)) is not None:
                return Probe(value, "exact", radius=radius)
        return _simulate(question, scenario, value, oversight)
    except DesignError as error:
        return Probe(value, "simulation", reason=str(error))
    except (ValueError, RunError) as error:
        return error
