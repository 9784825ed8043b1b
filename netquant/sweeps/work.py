"""What a worker does: solve designs, and turn runs into rows. A task carries all that it needs."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from netquant.core.errors import DesignError, InputError
from netquant.core.types import NS
from netquant.engines.oversight import Oversight
from netquant.experiment.coverage import coverage
from netquant.experiment.single import execute, prepare
from netquant.results.storage import strict
from netquant.results.summary import figures
from netquant.scenario.checked import Scenario
from netquant.sweeps.durations import Need, lasting, need_of
from netquant.sweeps.plan import repetition
from netquant.synthesis.designer import gains_for, solution_for
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Gains

Row = dict[str, Any]


@dataclass(frozen=True)
class Task:
    labels: Row
    scenario: Scenario
    gains: Gains | None
    seed: int
    state: int | None
    spread: float | None
    duration: float | None  # the sweep's, for a scenario that states none


def refusal(error: Exception) -> Row:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"outcome": "infeasible" if isinstance(error, DesignError) else "failed", "reason": reason}


def solve_design(job: tuple[Hashable, Scenario], _oversight: Oversight) -> Gains | Row:
    try:
        return gains_for(request_of(job[1]))
    except Exception as error:  # one point must not end the sweep
        return refusal(error)


def find_need(job: tuple[Scenario, Gains | None], _oversight: Oversight) -> Need | None:
    try:
        return need_of(job[0], solution_for(*job))
    except Exception:  # its runs will give the reason
        return None


def _measure(scenario: Scenario, task: Task, oversight: Oversight) -> Row:
    if task.duration is not None:
        scenario = lasting(scenario, solution_for(scenario, task.gains), task.duration)
    prepared = prepare(scenario, "inline", task.gains, keep_rows=False)
    solution, summary = prepared.solution, figures(recorder := execute(prepared, oversight))
    uplink, downlink = summary["uplink"], summary["downlink"]
    row = {key: summary[key] for key in ("outcome", "settling_time", "residual", "peak_input", "input_variation")}
    row |= {key: summary[key] for key in ("cost", "steps")}
    row |= {key: uplink[key] for key in ("payload_rate", "payload_bits", "header_bits", "on_air_rate")}
    row |= {"uplink_loss": uplink["realised_loss"], "downlink_loss": downlink["realised_loss"]}
    row |= {"loop_latency": summary["loop_latency"]["mean"], "age": downlink["age"]["mean"]}
    row |= {"bits": solution.code.bits, "certified": solution.certified}
    row |= {"rho": solution.certificate and solution.certificate.decay.rho}
    row |= {"settling_bound": solution.settling_bound(scenario.x0), "rate_floor": scenario.rate_floor}
    proved = coverage(scenario, solution, recorder)["guarantee"]
    row |= {"duration": prepared.loop.plant.steps * prepared.loop.plant.period_ns / NS, "guaranteed": bool(proved)}
    row |= proved or {}
    judged = "|y - r|" if scenario.reference else "|x|"
    reasons = {
        "diverged": f"|x| passed {prepared.loop.plant.meter.divergence:.3g} at step {summary['steps']}",
        "unsettled": f"{judged} was above the tolerance {scenario.tolerance:.3g} in the last tenth of the run",
    }
    return row | {"reason": summary["failure"] or reasons.get(summary["outcome"])}


def run_task(task: Task, oversight: Oversight) -> Row:
    scenario = repetition(task.scenario, task.seed, task.state, task.spread)
    try:
        row = _measure(scenario, task, oversight)
    except Exception as error:  # one point must not end the sweep
        row = refusal(error)
    sampled = {} if task.state is None else {"x0": scenario.x0}
    plain: Row = strict(row | sampled)
    return plain
