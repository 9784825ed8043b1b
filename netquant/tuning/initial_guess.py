"""What the ideal loop tells before any run: the time scale, a modest input, and gains to start from."""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length
from netquant.parts.plants.state_space import LinearModel
from netquant.scenario.scenario import Scenario
from netquant.synthesis.controllability import require_detectable, require_stabilizable
from netquant.synthesis.ideal_response import Response, closed_loop_response
from netquant.synthesis.lqr import LqrProblem, lqr
from netquant.synthesis.sampled_lqr import sampled_lqr
from netquant.tuning.conditions import Conditions
from netquant.tuning.goal import Goal

EXCESS_WEIGHT = 0.7  # beyond a modest input, time must fall faster than this power of the input rises
_MODEST = 2.0  # times the least input that settles the plant at all, or that moves it by |x0| a second
_HELP = 0.25  # a plant that settles by itself must be given the input to do so in this share of the time
_EARLY = 0.75  # of the deadline, since the ideal loop must leave time for the link
_DELAYS = 12.0  # a loop takes at least so many of its delays to settle
_USUAL_BITS = 8  # for each measured value, to guess that delay
_TIME_CONSTANTS = 4.0  # a loop settles in about so many
_SIMULATED_TIME_CONSTANTS = 20.0
_FAR = 3.0  # a start within so many tolerances of the goal says nothing of the time to settle
_MOST_GROWTH = 5.0  # keeps exp(decay * step) of a discrete plant from ruining the Riccati equation
_INTEGRATOR = 1e-6  # a pole this much slower than the fastest sets no time scale
_TINY = 1e-300  # stands for zero in a logarithm or a divisor
# The grid of regulators. Decays are shares of the natural rate, and efforts are in its units.
_DECAYS_FOR_A_DEADLINE, _DECAYS = (0.0, 0.05, 0.12, 0.25, 0.5, 0.8, 1.2, 2.0), (0.0, *4.0 ** np.arange(-5, 2))
_EFFORTS = 10.0 ** np.arange(-6, 7, 2)
# In the choice among them, lateness outweighs all else, then the input limit. The input alone only breaks ties.
_LATENESS_WEIGHT, _LIMIT_POWER, _INPUT_WEIGHT = 10, 0.3, 0.05
# The first period gives so many samples in the time to settle, and at most so many radians of a pole or a sine each.
_SAMPLES, _POLE_RADIANS, _REFERENCE_RADIANS = 50, 0.3, 0.1
_SAMPLES_WITHOUT_LQR = 1000  # the time scale, in the scenario's own periods, if no LQR is found
_LEAST_EXTENT = 1e-3  # of the largest, so that no value's range is zero


@dataclass(frozen=True)
class InitialGuess:
    """The centres of the search. `decay` and `effort` are the arguments of `regulator`."""

    decay: float
    effort: float
    seconds: float  # that the loop is expected to take to settle
    ideal_seconds: float  # that the quickest LQR within the input limit takes
    extent: Array  # how far each measured value goes
    modest_input: float  # infinite if the scenario has a limit of its own
    period: float
    unaided_seconds: float = math.inf  # in which the plant settles with no input at all


class _Regulator(NamedTuple):
    """One LQR of the grid, with its response on an ideal link."""

    decay: float
    effort: float
    seconds: float
    response: Response


def _largest_inputs(scenario: Scenario) -> Array:
    """Return the largest size that the actuator can give each input."""
    return np.asarray(np.maximum(-scenario.input_limits.low, scenario.input_limits.high))


def regulator(scenario: Scenario, decay: float, effort: float, weights: Array, period_ns: int) -> Array:
    """Return the LQR gain K, with u = Kx, whose closed-loop poles all decay faster than exp(-decay t).

    Q = diag(weights) in the states' units, and R is `effort` times the squared size of B.
    """
    model, (n, m) = scenario.model, scenario.B.shape
    if model.step_ns:
        growth = math.exp(min(decay * model.step_ns / NS, _MOST_GROWTH))
        A, B = growth * model.A + (growth - 1) * NS / model.step_ns * np.eye(n), growth * model.B
    else:
        A, B = model.A + decay * np.eye(n), model.B
    units, limit = np.ones(n) if scenario.units is None else scenario.units, _largest_inputs(scenario)
    input_units = limit / limit.max() if np.isfinite(limit).all() else np.ones(m)
    R = np.diag(effort * np.linalg.norm(model.B * input_units / units[:, None], 2) ** 2 / input_units**2)
    problem = LqrProblem(LinearModel(A, B, model.step_ns), np.diag(weights / units**2), R, period_ns, None)
    try:
        K = sampled_lqr(*problem[:4]) if period_ns else None
        return lqr(problem, 0.0) if K is None else K
    except (ValueError, OverflowError):
        raise DesignError("there is no such LQR") from None


def ideal_response(scenario: Scenario, K: Array) -> tuple[Response, float]:
    """Return the response under u = Kx on an ideal link, and its settling time, which is infinite if it has none."""
    response = closed_loop_response(scenario.model, K, scenario.design_state, scenario.units, _SIMULATED_TIME_CONSTANTS)
    errors = response.states if scenario.reference is None else response.states @ scenario.outputs.T
    if scenario.tolerances is None:
        sizes = np.linalg.norm(errors, axis=1)
    else:
        sizes = np.abs(errors / scenario.tolerances).max(axis=1)
    settled = int(np.flatnonzero(~(sizes <= scenario.tolerance)).max(initial=0)) + 1
    return response, float(response.times[settled]) if response.decay_rate > 0 and settled < len(sizes) else math.inf


def _natural_rate(goal: Goal) -> float:
    """Return the decay rate in 1/s that the deadline asks for, or else the median size of the plant's poles."""
    if goal.deadline:
        return _TIME_CONSTANTS / goal.deadline
    rates = np.abs(goal.scenario.model.poles())
    return float(np.median(rates[rates > _INTEGRATOR * rates.max()])) if rates.any() else 1.0


def _regulators(goal: Goal) -> list[_Regulator]:
    """Return the regulators of the grid that settle the ideal loop."""
    scenario, rate, regulators = goal.scenario, _natural_rate(goal), []
    for share, effort in itertools.product(_DECAYS_FOR_A_DEADLINE if goal.deadline else _DECAYS, _EFFORTS / rate**2):
        with suppress(DesignError, np.linalg.LinAlgError):
            K = regulator(scenario, share * rate, effort, np.ones(len(scenario.A)), scenario.model.step_ns)
            response, seconds = ideal_response(scenario, K)
            if seconds == math.inf:
                continue
            if length(scenario.design_state) < _FAR * scenario.state_tolerance:  # the task is then to stay there
                seconds = max(seconds, _TIME_CONSTANTS / response.decay_rate)
            regulators.append(_Regulator(share * rate, effort, seconds, response))
    return regulators


def _modest_input(scenario: Scenario, regulators: list[_Regulator], unaided_seconds: float) -> float:
    """Return a peak input that no engineer would find large for this plant and this disturbance."""
    needs = [
        min(each.response.peak_input for each in regulators),
        min((each.response.peak_input for each in regulators if each.seconds <= _HELP * unaided_seconds), default=0.0),
        length(scenario.design_state) / float(np.linalg.norm(scenario.B, 2)),
    ]
    if scenario.disturbance is not None:
        needs.append(length(np.linalg.lstsq(scenario.B, scenario.disturbance.directions(scenario.B))[0].ravel()))
    return _MODEST * max(needs)


def _first_period(scenario: Scenario, seconds: float) -> float:
    poles = scenario.model.poles()
    lasting = np.abs(poles[poles.real > -1 / seconds]).max(initial=_TINY)
    period = min(seconds / _SAMPLES, _POLE_RADIANS / lasting)
    if scenario.reference is not None and scenario.reference.waveform == "sine":
        period = min(period, _REFERENCE_RADIANS / scenario.reference.omega)
    return float(period)


@np.errstate(all="ignore")
def initial_guess(goal: Goal) -> InitialGuess:
    """Return the centres of the search. Raise DesignError if no controller at all could settle the plant."""
    scenario, C = goal.scenario, goal.scenario.measurement
    if not goal.keeps_gains:
        require_stabilizable(scenario.model)
        if C is not None:
            require_detectable(scenario.model, C)
    if not (regulators := _regulators(goal)):
        period, extent = scenario.run.period, np.full(scenario.measured, length(scenario.design_state))
        return InitialGuess(
            0.0, 1.0, goal.deadline or _SAMPLES_WITHOUT_LQR * period, math.inf, extent, math.inf, period
        )
    limit = min(scenario.designed_law.max_input or math.inf, length(_largest_inputs(scenario)))
    unaided_seconds = ideal_response(scenario, 0 * scenario.B.T)[1]
    modest = _modest_input(scenario, regulators, unaided_seconds) if limit == math.inf else math.inf
    least_seconds = _DELAYS * scenario.usual_delay(_USUAL_BITS * scenario.measured) + scenario.plant.dead_time

    def cost(each: _Regulator) -> float:
        peak = max(each.response.peak_input, _TINY)
        if goal.deadline is None:
            excess = max(peak / min(modest, limit), 1.0)
            return math.log(max(each.seconds, least_seconds) * excess**EXCESS_WEIGHT) + _INPUT_WEIGHT * math.log(peak)
        lateness, excess = (
            max((each.seconds + scenario.plant.dead_time) / (_EARLY * goal.deadline), 1.0),
            max(peak / limit, 1.0),
        )
        return math.log(peak) + _LATENESS_WEIGHT * math.log(lateness * excess**_LIMIT_POWER)

    best = min(regulators, key=cost)
    seconds, extent = goal.deadline or max(best.seconds, least_seconds), best.response.extent(C)
    if scenario.steady is not None:
        extent = extent + np.linalg.norm(scenario.steady.states if C is None else C @ scenario.steady.states, axis=1)
    return InitialGuess(
        decay=best.decay,
        effort=best.effort,
        seconds=seconds,
        ideal_seconds=min((each.seconds for each in regulators if each.response.peak_input <= limit), default=math.inf),
        extent=np.maximum(extent, _LEAST_EXTENT * extent.max()),
        modest_input=modest,
        period=_first_period(scenario, seconds),
        unaided_seconds=math.inf if scenario.disturbances or scenario.reference else unaided_seconds,
    )


@np.errstate(all="ignore")
def widened_for(goal: Goal, guess: InitialGuess, conditions: Conditions) -> InitialGuess:
    """Return the guess with the extent that the measured values have from the conditions' starts and kicks."""
    scenario, factor = goal.scenario, max(conditions.level("start"), conditions.level("kick"), 1.0)
    extent = factor * guess.extent
    if "start" in conditions.active and scenario.x0.any():
        n, units = len(scenario.x0), np.ones(len(scenario.x0)) if scenario.units is None else scenario.units
        with suppress(DesignError, np.linalg.LinAlgError):
            K = regulator(scenario, guess.decay, guess.effort, np.ones(n), scenario.model.step_ns)
            axes = np.diag(units) * length(scenario.x0 / units)
            extents = [closed_loop_response(scenario.model, K, axis).extent(scenario.measurement) for axis in axes]
            extent = np.fmax(extent, np.linalg.norm(extents, axis=0))
    return replace(guess, extent=extent)
