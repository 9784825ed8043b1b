"""What a sweep's workers do: they solve designs, and turn runs into rows of results.csv."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from netquant.analysis.data_rate_floor import data_rate_floor
from netquant.core.errors import DesignError, InputError
from netquant.core.progress import Progress
from netquant.core.types import NS
from netquant.montecarlo.ensemble import Ensemble, Variation
from netquant.montecarlo.runner import MonteCarlo, Trial
from netquant.montecarlo.variations import Starts
from netquant.results.media import media_loads
from netquant.results.metrics import worst_outcome
from netquant.results.settling import longest_recovery, settling_of
from netquant.results.storage import json_safe
from netquant.runs.execute import LoopRun
from netquant.runs.guarantee_coverage import guarantee_of_run
from netquant.runs.prepare import choose_engine, design_loops
from netquant.scenario.network import Network
from netquant.scenario.scenario import Scenario
from netquant.sweeps.durations import CommonDuration, NeededDuration, needed_duration
from netquant.synthesis.designer import gains_for
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Gains

Row = dict[str, Any]

# How the figures of several loops combine. Any other is the largest of theirs.
_SUMMED = ("cost", "steps", "payload_rate", "payload_bits", "header_bits", "on_air_rate", "rate_floor")
_COMBINED: dict[str, Any] = dict.fromkeys([*_SUMMED, "downlink_payload_rate", "packet_rate"], sum)
_COMBINED |= dict.fromkeys(["rho", "certified", "guaranteed"], min)


@dataclass
class CellRuns:
    """Some runs of one cell. The tasks of a batch share it, so that a worker designs and builds the loops once."""

    network: Network
    gains: list[Gains | None]  # of each of its originals
    seeds: int
    starts: Starts | None
    duration: float | None  # the sweep's, for a scenario that states none
    numbers: list[int] = field(default_factory=list)  # in the cell's ensemble

    @cached_property
    def monte_carlo(self) -> MonteCarlo:
        engine, solutions = choose_engine(self.network, "inline"), design_loops(self.network, self.gains)
        variations: list[Variation] = [] if self.starts is None else [self.starts]
        if self.duration is not None:
            variations.append(CommonDuration(self.duration, solutions))
        return MonteCarlo(self.network, solutions, Ensemble(self.numbers, self.seeds, variations), engine=engine)


class Task(NamedTuple):
    """One run of a cell, with the columns that name it."""

    labels: Row
    runs: CellRuns
    number: int


def refusal(error: Exception) -> Row:
    """Return the row of a run that could not be made."""
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"outcome": "infeasible" if isinstance(error, DesignError) else "failed", "reason": reason}


def solve_design(job: tuple[Hashable, Scenario], _progress: Progress) -> Gains | Row:
    """Return the scenario's gains, or the row that says why it has none."""
    try:
        return gains_for(request_of(job[1]))
    except Exception as error:  # one point must not end the sweep
        return refusal(error)


def find_duration(job: tuple[Network, list[Gains | None]], _progress: Progress) -> NeededDuration | None:
    """Return the duration that a cell's slowest loop needs, or None if the cell has no design."""
    try:
        needs = list(map(needed_duration, job[0].originals, design_loops(*job)))
    except Exception:  # its runs will give the reason
        return None
    return NeededDuration(max(need.to_settle for need in needs), max(need.alone for need in needs))


def _reason(loop: LoopRun) -> str | None:
    """Return why the loop did not settle, or why that is in doubt."""
    metrics, settling = loop.metrics, settling_of(loop.recorder)
    if metrics.failure or settling.warning:
        return metrics.failure or settling.warning
    if metrics.outcome == "diverged":
        return f"|x| passed {loop.recorder.loop.plant.metrics.divergence:.3g} at step {metrics.steps}"
    if metrics.outcome == "unsettled":
        error = "|y - r|" if loop.scenario.reference else "|x|"
        return f"{error} was above the tolerance {loop.scenario.tolerance:.3g} in {settling.judged_over}"
    return None


def _loop_row(loop: LoopRun) -> Row:
    metrics, solution, plant = loop.metrics, loop.solution, loop.recorder.loop.plant
    guarantee = guarantee_of_run(loop).guarantee
    of_the_run = ("outcome", "settling_time", "residual", "peak_input", "input_variation", "cost", "steps")
    of_the_uplink = ("payload_rate", "payload_bits", "header_bits", "on_air_rate", "packet_rate", "load")
    return {
        **{key: getattr(metrics, key) for key in of_the_run},
        **{key: getattr(metrics.uplink, key) for key in of_the_uplink},
        "downlink_payload_rate": metrics.downlink.payload_rate,
        "uplink_loss": metrics.uplink.realised_loss,
        "downlink_loss": metrics.downlink.realised_loss,
        "loop_latency": metrics.loop_latency.mean,
        "age": metrics.downlink.age.mean,
        "bits": solution.code.bits,
        "certified": solution.certified,
        "rho": solution.certificate.decay.rho if solution.certified and solution.certificate else None,
        "settling_bound": solution.settling_bound(loop.scenario.x0),
        "rate_floor": data_rate_floor(loop.scenario.plant),
        "duration": plant.steps * plant.period_ns / NS,
        "guaranteed": guarantee is not None,
        **({} if guarantee is None else asdict(guarantee)),
        "reason": _reason(loop),
    }


def _combined(rows: dict[str, Row]) -> Row:
    """Return one row for several loops. Rates, bits and costs add up, and the other figures are the worst loop's."""
    outcome = worst_outcome(row["outcome"] for row in rows.values())
    name, worst = next((name, row) for name, row in rows.items() if row["outcome"] == outcome)
    combined: Row = {"outcome": outcome, "reason": worst["reason"] and f"{name}: {worst['reason']}"}
    for key in worst.keys() - combined.keys():
        values = [row.get(key) for row in rows.values()]
        combined[key] = None if None in values else _COMBINED.get(key, max)(values)
    return combined


def _row(trial: Trial) -> Row:
    rows = {name: _loop_row(loop) for name, loop in trial.loops.items()}
    loads = media_loads([loop.recorder for loop in trial.loops.values()])
    return (rows.get("") or _combined(rows)) | {
        "recovery_time": longest_recovery([each for loop in trial.loops.values() for each in loop.metrics.recoveries]),
        "loops": len(rows),
        "loops_settled": sum(loop.settled for loop in trial.loops.values()),
        "medium_load": max(filter(None, loads.values()), default=None),
    }


def run_task(task: Task, progress: Progress) -> Row:
    """Make one run, and return its row without the labels."""
    runs = task.runs
    try:
        row = _row(runs.monte_carlo.trial(task.number, progress))
    except Exception as error:  # one point must not end the sweep
        row = refusal(error)
    if runs.starts is not None:
        starts = [loop.x0 for loop in runs.starts(runs.network, task.number // runs.seeds).loops.values()]
        row["x0"] = starts if runs.network.only is None else starts[0]
    plain: Row = json_safe(row)
    return plain
