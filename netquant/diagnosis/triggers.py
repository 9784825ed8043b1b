"""The changes that may cure a triggered loop, those that add the fewest packets first."""

from collections.abc import Iterator

from netquant.core.types import Json, round_up
from netquant.numerics.rounding import round_significant
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution
from netquant.synthesis.trigger import trigger_of

_THRESHOLD_SHARES = (0.5, 0.2, 0.05, 0.01)
_REFRESH_SAMPLES = (10, 4, 2)
_LONG_REFRESH_SAMPLES = (1000, 300, 100, 30)  # for a loop that samples far more quickly than it moves
_MIN_GAP_SHARES = (0.5, 0.2)


def threshold_of(scenario: Scenario, solution: Solution) -> float:
    """Return the trigger's threshold, given or chosen, or 0 if it has none."""
    return float(trigger_of(scenario, solution).settings().get("threshold", 0.0))


def _heartbeats(scenario: Scenario, solution: Solution) -> Iterator[Json]:
    """Yield shorter and shorter heartbeats, from about the loop's time constant down."""
    period, (fewest, most) = scenario.run.period, scenario.gap_steps
    long = [samples for samples in _LONG_REFRESH_SAMPLES if samples * period * solution.convergence_rate <= 1]
    for samples in (*long, *_REFRESH_SAMPLES):
        if fewest <= samples < most:
            yield {"encoder.refresh": round_up(samples * period)}


def _quicker_rules(scenario: Scenario, solution: Solution) -> Iterator[Json]:
    """Yield lower thresholds, and then shorter least gaps."""
    if threshold := threshold_of(scenario, solution):
        yield from ({"encoder.threshold": round_significant(share * threshold)} for share in _THRESHOLD_SHARES)
    if scenario.gap_steps.fewest > 1:
        min_gap = scenario.encoder.min_gap
        yield from ({"encoder.min_gap": round_significant(share * min_gap)} for share in _MIN_GAP_SHARES)


def more_packets(scenario: Scenario, solution: Solution, misses_packets: bool) -> Iterator[Json]:
    """Yield changes that keep the trigger. If packets go missing a heartbeat comes first, since it repeats them."""
    heartbeats, rules = _heartbeats(scenario, solution), _quicker_rules(scenario, solution)
    yield from (*heartbeats, *rules) if misses_packets else (*rules, *heartbeats)


def spaced_by(scenario: Scenario, min_gap: float) -> Json:
    """Return the changes that keep packets so many seconds apart, heartbeats included."""
    refresh = scenario.encoder.refresh
    return {"encoder.min_gap": min_gap} | ({"encoder.refresh": min_gap} if refresh and refresh < min_gap else {})
