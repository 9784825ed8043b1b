"""Each scheme's frontier of settling time against rate, measured on fresh runs of the loop as stated."""

import math

import numpy as np

from netquant.core.types import Json
from netquant.montecarlo.variations import Stream
from netquant.tuning.conditions import AS_STATED, RunSet
from netquant.tuning.cost import Candidate
from netquant.tuning.evaluation import Evaluator, RunPlan
from netquant.tuning.fitting import SearchState

_POINTS, _RUNS = 3, 10  # for each scheme, and for each point
_MARGIN, _GAIN = 0.2, 0.97  # a point needs this margin, and this share of the last one's time
_SLACK, _WATCHED = 1.5, 0.5  # its deadline is so many times longer, and its runs go on for so many of those
_SHARE = 0.9  # its time is this quantile


def _pareto_front(search: SearchState) -> list[Candidate]:
    """Return a few of a scheme's candidates that no other beat in both rate and time."""
    front, time_to_beat = [], math.inf
    settled = [each for each in search.tried if each.evaluation.reason is None]
    for candidate in sorted(settled, key=lambda each: each.evaluation.mean("uplink_rate")):
        slowest = candidate.evaluation.column("time").max()
        if candidate.evaluation.worst.miss < -_MARGIN and slowest < time_to_beat:
            front.append(candidate)
            time_to_beat = _GAIN * slowest
    places = np.linspace(0, len(front) - 1, min(len(front), _POINTS))
    return [front[int(place)] for place in np.unique(places.round())]


def frontier(evaluator: Evaluator, searches: list[SearchState], deadline: float, stream: Stream) -> list[Json]:
    """Return the points of every scheme."""
    most = None if evaluator.goal.scenario.is_linear else 1
    points = [candidate.point for search in searches for candidate in _pareto_front(search)[:most]]
    plan = RunPlan([RunSet(AS_STATED, range(_RUNS), stream)], _SLACK * deadline, _WATCHED, most_in_all=1)
    evaluations = evaluator.evaluate([(point, plan) for point in points])
    return [
        {
            "scheme": point.scheme.name,
            "uplink_rate": runs.mean("uplink_rate"),
            "settling_time": runs.time_within(_SHARE),
        }
        for point, runs in zip(points, evaluations, strict=True)
        if runs is not None and runs.reason is None
    ]
