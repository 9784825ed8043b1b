"""What a worker does: solve designs, and turn runs into rows. A task carries all that it needs."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from netquant.analysis.data_rate_floor import data_rate_floor
from netquant.core.errors import DesignError, InputError
from netquant.core.progress import Progress
from netquant.core.types import NS
from netquant.montecarlo.series import Loops, Series
from netquant.results.media import media_loads
from netquant.results.metrics import run_metrics, worst_outcome
from netquant.results.recorder import Recorder
from netquant.results.settling import settling_of
from netquant.results.storage import json_safe
from netquant.runs import whole
from netquant.runs.guarantee_coverage import guarantee_of_run
from netquant.runs.single import PreparedLoop
from netquant.scenario.network import Network
from netquant.scenario.scenario import Scenario
from netquant.sweeps.durations import Need, lasting, need_of
from netquant.sweeps.plan import repetition
from netquant.synthesis.designer import gains_for, solution_for
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Gains

Row = dict[str, Any]
_SUMMED = (
    "cost",
    "steps",
    "payload_rate",
    "payload_bits",
    "header_bits",
    "on_air_rate",
    "rate_floor",
    "downlink_payload_rate",
)


@dataclass(frozen=True)
class Task:
    labels: Row
    network: Network
    gains: list[Gains | None]  # of its originals
    seed: int
    state: int | None
    spread: float | None
    duration: float | None  # the sweep's, for a scenario that states none
    series: Series  # shared with the tasks of its batch that differ only in their seed


def refusal(error: Exception) -> Row:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"outcome": "infeasible" if isinstance(error, DesignError) else "failed", "reason": reason}


def solve_design(job: tuple[Hashable, Scenario], _progress: Progress) -> Gains | Row:
    try:
        return gains_for(request_of(job[1]))
    except Exception as error:  # one point must not end the sweep
        return refusal(error)


def find_need(job: tuple[Network, list[Gains | None]], _progress: Progress) -> Need | None:
    try:
        needs = [need_of(own, solution_for(own, gains)) for own, gains in zip(job[0].originals, job[1], strict=True)]
    except Exception:  # its runs will give the reason
        return None
    return Need(*map(max, zip(*needs, strict=True)))


def _row(prepared: PreparedLoop, recorder: Recorder) -> Row:
    scenario, solution, summary = prepared.scenario, prepared.solution, run_metrics(recorder)
    uplink, downlink = summary["uplink"], summary["downlink"]
    row = {key: summary[key] for key in ("outcome", "settling_time", "residual", "peak_input", "input_variation")}
    row |= {key: summary[key] for key in ("cost", "steps")}
    row |= {key: uplink[key] for key in ("payload_rate", "payload_bits", "header_bits", "on_air_rate")}
    row["downlink_payload_rate"] = downlink["payload_rate"]
    row |= {"uplink_loss": uplink["realised_loss"], "downlink_loss": downlink["realised_loss"]}
    row |= {"loop_latency": summary["loop_latency"]["mean"], "age": downlink["age"]["mean"]}
    row |= {"bits": solution.code.bits, "certified": solution.certified}
    row |= {"rho": solution.certificate and solution.certificate.decay.rho}
    row |= {"settling_bound": solution.settling_bound(scenario.x0), "rate_floor": data_rate_floor(scenario.plant)}
    proved = guarantee_of_run(scenario, solution, recorder)["guarantee"]
    row |= {"duration": prepared.loop.plant.steps * prepared.loop.plant.period_ns / NS, "guaranteed": bool(proved)}
    row |= proved or {}
    settling = settling_of(recorder)
    judged = "|y - r|" if scenario.reference else "|x|"
    reasons = {
        "diverged": f"|x| passed {prepared.loop.plant.metrics.divergence:.3g} at step {summary['steps']}",
        "unsettled": f"{judged} was above the tolerance {scenario.tolerance:.3g} in {settling.judged_over}",
    }
    return row | {"reason": summary["failure"] or settling.warning or reasons.get(summary["outcome"])}


def _of_all(rows: dict[str, Row]) -> Row:
    """Rates, bits and costs add up. The other figures are the worst loop's."""
    outcome = worst_outcome(row["outcome"] for row in rows.values())
    name, worst = next((name, row) for name, row in rows.items() if row["outcome"] == outcome)
    joined: Row = {"outcome": outcome, "reason": worst["reason"] and f"{name}: {worst['reason']}"}
    for key in worst.keys() - joined.keys():
        values: list[Any] = [row.get(key) for row in rows.values()]
        combine: Any = sum if key in _SUMMED else min if key in ("rho", "certified", "guaranteed") else max
        joined[key] = None if None in values else combine(values)
    return joined


def _prepare(task: Task, network: Network) -> Loops:
    if task.duration is not None:
        solutions = [solution_for(own, gains) for own, gains in zip(network.originals, task.gains, strict=True)]
        timed = {
            name: lasting(own, solutions[network.entries[name]], task.duration) for name, own in network.loops.items()
        }
        network = replace(network, loops=timed)
    return whole.prepare(network, "inline", task.gains, keep_rows=False)


def _measure(network: Network, task: Task, progress: Progress) -> Row:
    loops, recorders = task.series.run(network, partial(_prepare, task), progress)
    rows = {name: _row(prepared, recorders[name]) for name, prepared in loops.items()}
    loads = filter(None, media_loads(list(recorders.values())).values())
    counts = {"loops": len(rows), "loops_settled": sum(row["outcome"] == "settled" for row in rows.values())}
    return (rows.get("") or _of_all(rows)) | counts | {"medium_load": max(loads, default=None)}


def run_task(task: Task, progress: Progress) -> Row:
    network = repetition(task.network, task.seed, task.state, task.spread)
    try:
        row = _measure(network, task, progress)
    except Exception as error:  # one point must not end the sweep
        row = refusal(error)
    starts = [loop.x0 for loop in network.loops.values()]
    plain: Row = json_safe(row | ({} if task.state is None else {"x0": starts[0] if network.only else starts}))
    return plain
