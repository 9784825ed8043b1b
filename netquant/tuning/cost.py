"""The cost that the search lowers. It is a logarithm, so a term of 0.1 weighs as much as 10% of the rate or time."""

import math
from typing import NamedTuple

import numpy as np

from netquant.results.metrics import CHATTER
from netquant.tuning.evaluation import Evaluation, Evaluator, Point
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import EXCESS_WEIGHT
from netquant.tuning.schemes import Scheme

FAILED = 100.0  # more than the cost of anything that works, so that the search first looks for something that does
_FAILING_SHARE = 1 / 3  # a candidate that fails more of the hard runs does not work
_GIVEN_UP = 4.0  # more than the doubt of any run
_MARGIN = 0.5  # a miss above minus this is too close to hold on fresh runs
_ROUGHNESS_WEIGHT, _CHATTER_WEIGHT = 0.05, 2
_NEARLY_CHATTER, _MOST_CHATTER = 0.7, 3.0  # the steep term on roughness acts between these multiples of CHATTER
_CERTIFICATE_WEIGHT = 0.15
_DOWNLINK_WEIGHT, _TIE_WEIGHT = 0.05, 0.03  # these only decide between candidates that are otherwise alike
_BITS_WEIGHT = 0.05  # where packets or airtime are minimized, bits are still not free
_SLOWEST_SHARE = 1 / 3  # the time of a candidate is the mean over this share of its runs
_TINY = 1e-300  # keeps the logarithms finite
_FIGURES = {"bits": "uplink_rate", "packets": "packet_rate", "airtime": "load"}


class Candidate(NamedTuple):
    """A point with what its runs showed."""

    point: Point
    evaluation: Evaluation
    cost: float
    doubt: float  # the part of the cost that comes from its misses


def minds_chatter(goal: Goal, scheme: Scheme) -> bool:
    """Return whether chatter counts. It does not if the law is meant to switch, or the reference keeps moving.

    Nor does it for a kept kind of quantizer whose estimator is turned off, so that such rivals compare with relays.
    """
    reference = goal.scenario.reference
    is_bare_rival = "quantizer.kind" in goal.kept and goal.kept.get("controller.estimator") is False
    return not (scheme.switches or is_bare_rival) and (reference is None or reference.waveform == "step")


def most_fitting_failures(runs: int) -> int:
    """Return how many of so many hard runs a candidate may fail, at a cost, and still count as working."""
    return int(_FAILING_SHARE * runs)


def _log(value: float) -> float:
    return math.log(max(value, _TINY))


def traffic_cost(goal: Goal, evaluation: Evaluation) -> float:
    """Return the logarithm of the bits, the packets or the airtime a second, whichever is to be minimized."""
    cost = _log(evaluation.mean(_FIGURES[goal.minimize]))
    return cost if goal.minimize == "bits" else cost + _BITS_WEIGHT * _log(evaluation.mean("uplink_rate"))


def _doubt(evaluation: Evaluation) -> float:
    """Return the mean of a measure of each miss: 0 for a safe run, 0.35 at the tolerance, and 1.7 for a fall."""
    return float(np.log1p(2 * np.maximum(evaluation.column("miss") + _MARGIN, 0)).mean() / 2)


def _cost(evaluator: Evaluator, scheme: Scheme, evaluation: Evaluation) -> float:
    """Return ln(traffic), or ln(time) without a deadline, plus terms for a thin margin, chatter and a large input."""
    goal, runs, doubt = evaluator.goal, len(evaluation.runs), _doubt(evaluation)
    if evaluation.reason is not None:  # It was given up, so it ranks below all that were tried to the end.
        return FAILED + _GIVEN_UP + max(evaluation.worst.miss, 0.0) / (1 + runs - evaluation.failures)
    if evaluation.failures > most_fitting_failures(runs):
        return FAILED + max(doubt + _TIE_WEIGHT * _log(evaluation.mean("packet_rate") * evaluator.guess.period), 0.0)
    roughness = evaluation.mean("roughness") / CHATTER if minds_chatter(goal, scheme) else 0.0
    chatter = max(min(roughness, _MOST_CHATTER) - _NEARLY_CHATTER, 0)
    excess = math.log(max(evaluation.mean("peak_input") / evaluator.guess.modest_input, 1.0))
    extras = doubt + _ROUGHNESS_WEIGHT * roughness + _CHATTER_WEIGHT * chatter
    extras += _DOWNLINK_WEIGHT * _log(evaluation.mean("downlink_rate"))
    if evaluation.lacks_a_certificate:
        extras += _CERTIFICATE_WEIGHT
    if goal.deadline is not None:
        return traffic_cost(goal, evaluation) + _TIE_WEIGHT * excess + extras
    times = np.sort(np.minimum(evaluation.column("time"), evaluation.column("duration")))
    time = _log(times[-math.ceil(_SLOWEST_SHARE * len(times)) :].mean())
    return time + EXCESS_WEIGHT * excess + _TIE_WEIGHT * traffic_cost(goal, evaluation) + extras


def candidate_at(evaluator: Evaluator, point: Point, evaluation: Evaluation) -> Candidate:
    """Return the point with its evaluation and its cost."""
    return Candidate(point, evaluation, _cost(evaluator, point.scheme, evaluation), _doubt(evaluation))
