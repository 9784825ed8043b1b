"""What the ideal loop tells before any run: the time scale, a modest input, and gains to start from."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length
from netquant.parts.plants.state_space import Model
from netquant.scenario.scenario import Scenario
from netquant.synthesis.controllability import require_detectable, require_stabilizable
from netquant.synthesis.lqr import LqrProblem, Response, closed_loop_response, lqr
from netquant.tuning.goal import Goal

_MODEST = 2.0  # times the least input that settles the plant at all, or that moves it by |x0| a second
_HELP = 0.25  # a plant that settles by itself must be given the input to do so in this share of the time
EXCESS_WEIGHT = 0.7  # beyond a modest input, time must fall faster than this power of it
_EARLY = 0.75  # of the deadline: the ideal loop must leave time for the link
_DELAYS = 12.0  # a loop takes at least so many of its delays to settle
_LIFETIMES = 20.0
_FAR, _TIME_CONSTANTS = 3.0, 4.0  # tolerances from the goal; a loop's time to settle, if it starts nearer


def regulator(scenario: Scenario, decay: float, effort: float, weights: Array, period_ns: int) -> Array:
    """LQR with every pole faster than `decay`. `effort` is R, against the size of B."""
    model, (n, m) = scenario.model, scenario.B.shape
    if model.step_ns:
        growth = math.exp(min(decay * model.step_ns / NS, 5.0))
        hurried = Model(
            growth * model.A + (growth - 1) * NS / model.step_ns * np.eye(n), growth * model.B, model.step_ns
        )
    else:
        hurried = Model(model.A + decay * np.eye(n), model.B)
    units, limit = np.ones(n) if scenario.units is None else scenario.units, scenario.actuator.limit
    spread = np.ones(m) if limit is None else limit / limit.max()
    R = np.diag(effort * np.linalg.norm(model.B * spread / units[:, None], 2) ** 2 / spread**2)
    try:
        return lqr(LqrProblem(hurried, np.diag(weights / units**2), R, period_ns, None), 0.0)
    except (ValueError, OverflowError):
        raise DesignError("there is no such LQR") from None


def ideal_response(scenario: Scenario, K: Array) -> tuple[Response, float]:
    """With the time from which it is within the tolerance."""
    ideal = closed_loop_response(scenario.model, K, scenario.design_state, scenario.units, _LIFETIMES)
    errors = ideal.states if scenario.reference is None else ideal.states @ scenario.outputs.T
    if scenario.tolerances is None:
        sizes = np.linalg.norm(errors, axis=1)
    else:
        sizes = np.abs(errors / scenario.tolerances).max(axis=1)
    last = int(np.flatnonzero(~(sizes <= scenario.tolerance)).max(initial=0))
    return ideal, float(ideal.times[last + 1]) if ideal.decay_rate > 0 and last + 1 < len(sizes) else math.inf


class _Start(NamedTuple):
    decay: float
    effort: float
    seconds: float
    ideal: Response


@dataclass(frozen=True)
class InitialGuess:
    decay: float
    effort: float
    seconds: float  # that the loop is expected to take
    ideal_seconds: float  # of the soonest LQR within the limits
    extent: Array  # of each measured value
    modest_input: float  # infinite if the scenario has a limit of its own
    period: float
    unaided_seconds: float = math.inf  # in which the plant settles with no input at all


def _regulators(goal: Goal) -> list[_Start]:
    scenario = goal.scenario
    rates = np.abs(scenario.model.poles())
    pace = (
        4 / goal.deadline
        if goal.deadline
        else float(np.median(rates[rates > 1e-6 * rates.max()]))
        if rates.any()
        else 1.0
    )
    shares = (0.0, 0.05, 0.12, 0.25, 0.5, 0.8, 1.2, 2.0) if goal.deadline else (0.0, *4.0 ** np.arange(-5, 2))
    found = []
    for share in shares:
        for effort in 10.0 ** np.arange(-6, 7, 2) / pace**2:
            with suppress(DesignError, np.linalg.LinAlgError):
                K = regulator(scenario, share * pace, effort, np.ones(len(scenario.A)), scenario.model.step_ns)
                ideal, seconds = ideal_response(scenario, K)
                if length(scenario.design_state) < _FAR * scenario.state_tolerance:  # the task is then to stay there
                    seconds = max(seconds, _TIME_CONSTANTS / ideal.decay_rate if ideal.decay_rate > 0 else math.inf)
                found += [_Start(share * pace, effort, seconds, ideal)] * (seconds < math.inf)
    return found


@np.errstate(all="ignore")
def initial_guess(goal: Goal) -> InitialGuess:
    """Raises DesignError if no controller at all could settle the plant."""
    scenario, C = goal.scenario, goal.scenario.measurement
    if not goal.keeps_gains:
        require_stabilizable(scenario.model)
        if C is not None:
            require_detectable(scenario.model, C)
    if not (starts := _regulators(goal)):
        size, seconds = length(scenario.design_state), goal.deadline or 1000 * scenario.run.period
        return InitialGuess(
            0.0, 1.0, seconds, math.inf, np.full(scenario.measured, size), math.inf, scenario.run.period
        )
    limits = [
        scenario.designed_law.max_input,
        None if scenario.actuator.limit is None else length(scenario.actuator.limit),
    ]
    limit = min(filter(None, limits), default=math.inf)
    push = (
        0.0
        if scenario.disturbance is None
        else length(np.linalg.lstsq(scenario.B, scenario.disturbance.directions(scenario.B))[0].ravel())
    )
    least = max(
        min(start.ideal.peak_input for start in starts),
        push,
        length(scenario.design_state) / float(np.linalg.norm(scenario.B, 2)),
    )
    unaided = ideal_response(scenario, 0 * scenario.B.T)[1]
    helpful = [start.ideal.peak_input for start in starts if start.seconds <= _HELP * unaided]
    least = max(least, min(helpful, default=0.0))
    modest, delay = _MODEST * least if limit == math.inf else math.inf, scenario.usual_delay(8 * scenario.measured)

    def cost(start: _Start) -> float:
        peak, seconds = max(start.ideal.peak_input, 1e-300), max(start.seconds, _DELAYS * delay)
        if goal.deadline is None:
            return math.log(seconds * max(peak / min(modest, limit), 1.0) ** EXCESS_WEIGHT) + 0.05 * math.log(peak)
        return math.log(peak) + 10 * math.log(
            max(start.seconds / (_EARLY * goal.deadline), 1.0) * max(peak / limit, 1.0) ** 0.3
        )

    best = min(starts, key=cost)
    seconds, poles = goal.deadline or max(best.seconds, _DELAYS * delay), scenario.model.poles()
    lively = np.abs(poles[poles.real > -1 / seconds]).max(initial=1e-300)
    extent = best.ideal.extent(C)
    if scenario.steady is not None:
        extent = extent + np.linalg.norm(scenario.steady.states if C is None else C @ scenario.steady.states, axis=1)
    return InitialGuess(
        decay=best.decay,
        effort=best.effort,
        seconds=seconds,
        ideal_seconds=min((start.seconds for start in starts if start.ideal.peak_input <= limit), default=math.inf),
        extent=np.maximum(extent, 1e-3 * extent.max()),
        modest_input=modest,
        unaided_seconds=math.inf if scenario.disturbance or scenario.reference else unaided,
        period=min(
            seconds / 50,
            0.3 / lively,
            *([0.1 / scenario.reference.omega] if scenario.reference and scenario.reference.waveform == "sine" else []),
        ),
    )
