"""A scenario's disturbances, taken away one at a time or made to come later."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netquant.core.types import NS, Json, nanoseconds
from netquant.parts.disturbances.base import Disturbance, TimedDisturbance
from netquant.parts.disturbances.kick import Kick
from netquant.parts.disturbances.summed import DisturbanceSum
from netquant.runs.recovery_windows import disturbances_after_start
from netquant.scenario.scenario import Scenario


def _changed(scenario: Scenario, change: Callable[[Disturbance], Disturbance | None]) -> Scenario:
    """Return the scenario with each disturbance changed by this function, or dropped where that returns None."""
    changed = [new for each in scenario.disturbances if (new := change(each)) is not None]
    parts = tuple(each for each in changed if not isinstance(each, Kick))
    kicks = tuple(each for each in changed if isinstance(each, Kick))
    run = scenario.run
    if scenario.kicks and run.tolerance is None:  # the default tolerance may come from a kick's size
        run = run.model_copy(update={"tolerance": scenario.tolerance})
    return replace(scenario, disturbance=DisturbanceSum(parts) if parts else None, kicks=kicks, run=run)


def _silenced(disturbance: Disturbance) -> Disturbance:
    amplitude = disturbance.amplitude
    return disturbance.model_copy(update={"amplitude": np.zeros(1) if amplitude is None else 0 * amplitude})


def without_untimed(part: Disturbance, scenario: Scenario) -> Scenario:
    """Return the scenario without this part of its disturbance. Every other part makes the same random draws."""
    keeps_its_stream = part.is_random and sum(each.is_random for each in scenario.disturbances) > 1
    stand_in = _silenced(part) if keeps_its_stream else None
    return _changed(scenario, lambda each: stand_in if each is part else each)


def without_timed(number: int, scenario: Scenario) -> Scenario:
    """Return the scenario with the amplitude of this timed disturbance at zero.

    It keeps its time, so the run is judged in the same windows. Dropping it would give the loop longer to settle.
    """
    timed = scenario.timed_disturbances[number]
    return _changed(scenario, lambda each: _silenced(each) if each is timed else each)


def _later(start: float, seconds: float) -> float:
    return (nanoseconds(start) + nanoseconds(seconds)) / NS


def postponed(seconds: float, scenario: Scenario) -> Scenario:
    """Return the scenario with its end, and the timed disturbances that follow its start, so much later."""
    first_ns = disturbances_after_start(scenario)[0].start_ns

    def postpone(each: Disturbance) -> Disturbance:
        if isinstance(each, TimedDisturbance) and each.start_ns >= first_ns:
            return each.model_copy(update={"start": _later(each.start, seconds)})
        return each

    return _changed(scenario, postpone).with_duration((scenario.run.duration or 0.0) + seconds)


def later_starts(seconds: float, scenario: Scenario) -> Json:
    """Return the changes, by dotted keys, that postpone the same disturbances as `postponed`."""
    following = disturbances_after_start(scenario)
    first_ns, kinds = following[0].start_ns, {each.kind for each in following}
    written = scenario.written["plant"]["disturbance"]
    tables = {f".{i}": table for i, table in enumerate(written)} if isinstance(written, list) else {"": written}
    return {
        f"plant.disturbance{index}.start": _later(table["start"], seconds)
        for index, table in tables.items()
        if table["kind"] in kinds and nanoseconds(table.get("start", 0.0)) >= first_ns
    }
