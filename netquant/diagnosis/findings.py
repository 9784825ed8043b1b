"""Why a run did or may go wrong, chief cause first, with a fix that was tried."""

import json
from dataclasses import replace

from netquant.core.errors import best_effort
from netquant.core.types import NS, Json
from netquant.core.wording import amount, time_text
from netquant.diagnosis import static_checks
from netquant.diagnosis.ablation import find_causes, outcome_text
from netquant.diagnosis.fixes import REMOVED, Remedy, find_remedy
from netquant.diagnosis.static_checks import Cause
from netquant.montecarlo.trials import Showing, Trials, work
from netquant.parts.stages.base import Traffic
from netquant.scenario.loading import Source
from netquant.scenario.scenario import Scenario
from netquant.sim.simulation import LoopSpec
from netquant.synthesis.solution import Solution

TUNE_HINT = " `netquant tune` searches the schemes and their settings for this plant and link."
_BUDGET = 3e6  # of work, for finding the causes, and again for finding a fix
_RUNS_WORTH, _MOST_BUDGET = 2.5, 2e7  # a long run may have a few trials of its own length
_HIDDEN = 3  # a residual this many times that at the samples


def _as_argument(value: object) -> str:
    """Return a value as it is typed after `--set KEY=`. A list is quoted, since shells expand brackets."""
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"'{text}'" if isinstance(value, list) else text


def _remedy_text(remedy: Remedy, scenario: Scenario) -> str:
    figures = remedy.evidence.figures
    settings = " ".join(f"--set {key}={_as_argument(value)}" for key, value in remedy.changes.items())
    tried = "Tried on the virtual clock" if scenario.run.clock == "real" else "Tried"
    removal = " (an empty value removes its key)" * (REMOVED in remedy.changes.values())
    return (
        f"{tried}: with `{settings}`{removal} it settles in {time_text(figures['settling_time'])}, with "
        f"{amount(figures['uplink']['payload_rate'], 'bit/s')} on the uplink and "
        f"{amount(figures['downlink']['payload_rate'], 'bit/s')} on the downlink, "
        f"at a peak input of {figures['peak_input']:.3g}."
    )


class Examiner:
    def __init__(self, source: Source, scenario: Scenario, solution: Solution, loop: LoopSpec) -> None:
        self._source, self._solution, self._loop = source, solution, loop
        self._duration = loop.plant.steps * loop.plant.period_ns / NS
        self._scenario = scenario
        self._budget = min(max(_BUDGET, _RUNS_WORTH * work(loop)), _MOST_BUDGET) * scenario.run.advice
        self._alarms: list[Cause] = []
        self._certain = False  # the alarms need no trial to confirm them
        self._rehearsal: Showing | None = None
        self._remedies: dict[frozenset[str], Remedy | None] = {}
        self._foreseen: list[Json] = []

    def before(self, predicted_residual: float | None, spectral_radius: float | None) -> list[Json]:
        scenario, solution = self._scenario, self._solution
        unstable = static_checks.instability(scenario, solution, spectral_radius)
        if unstable and not scenario.quantizer.is_exact:  # a coarse quantizer changes the loop's gain
            trial = Trials(min(self._budget, _BUDGET), keep_rows=False).run(scenario, solution)
            unstable = [] if trial is not None and trial.settles else unstable
        self._alarms = static_checks.overloads(scenario, solution) + unstable
        self._certain = bool(self._alarms)
        self._alarms += static_checks.timeouts(scenario)
        causes, doubtful = self._alarms, (predicted_residual or 0.0) > scenario.tolerance > 0
        if not self._certain and (doubtful or self._alarms):
            self._rehearsal = Trials(min(self._budget, _BUDGET)).run(scenario, solution)
            if self._rehearsal is not None:
                causes = self._causes(self._rehearsal)
            elif doubtful and not causes:
                causes = [self._forecast(predicted_residual or 0.0)]
        self._foreseen = self._with_fix(causes)
        return self._foreseen

    def after(self, evidence: Showing) -> list[Json]:
        ended = evidence.figures["outcome"] in ("settled", "unsettled", "diverged")
        if not ended or (self._rehearsal is not None and self._scenario.run.clock == "virtual"):
            return self._foreseen
        return self._with_fix(self._causes(evidence))

    def _forecast(self, residual: float) -> Cause:
        """For a run too long to rehearse. Chatter grows with the time by which the input is late."""
        scenario, loss = self._scenario, self._scenario.loss_share
        lateness = {"period": scenario.run.period, "delay": scenario.usual_delay(self._solution.code.bits)}
        lateness["loss"] = 4 * scenario.run.period * loss / (1.001 - loss)
        text = (
            f"With a peak input of {self._solution.peak_input:.3g}, the predicted residual at run.period = "
            f"{time_text(scenario.run.period)} on these links is {residual:.3g}, above the tolerance "
            f"{scenario.tolerance:.3g}."
        )
        return Cause(max(lateness, key=lambda code: lateness[code]), text)

    def _causes(self, evidence: Showing) -> list[Cause]:
        overloads = self._measured_overloads(evidence)
        certain = self._certain or any(traffic.piles_up for traffic in overloads.values())
        causes = [] if evidence.settles or certain else self._failure(evidence)
        known = [
            Cause("overload", static_checks.overload_text(*overload)) for overload in overloads.items()
        ] + self._alarms
        causes = [next((alarm for alarm in known if alarm.code == cause.code), cause) for cause in causes]
        causes += [alarm for alarm in dict.fromkeys(known) if alarm not in causes]
        scenario = self._scenario
        # Whoever names a quantizer that sends no length has asked for the paper's switching law.
        asked = self._source.get("quantizer", "kind") is not None
        switching = not (scenario.quantizer.sends_state or scenario.quantizer.has_boundary_layer)
        if evidence.settles and evidence.chatters and not (asked and switching):
            swing, variation = evidence.figures["input_swing"], evidence.figures["input_variation"]
            why = (
                " The law switches at full size unless quantizer.magnitude_bits gives it a boundary layer." * switching
            )
            text = f"The input chatters: once settled it swings by up to {swing:.3g} each way"
            text += f", {amount(variation)} a second in all.{why}"
            causes.append(Cause("chatter", text))
        return causes

    def _measured_overloads(self, evidence: Showing) -> dict[str, Traffic]:
        if any(alarm.code == "overload" for alarm in self._alarms):
            return {}
        end_ns = evidence.figures["steps"] * self._loop.plant.period_ns
        loads = {name: link.traffic(evidence.figures[name]["sent"], end_ns) for name, link in self._loop.links.items()}
        return {name: traffic for name, traffic in loads.items() if traffic.overloaded}

    def _failure(self, evidence: Showing) -> list[Cause]:
        scenario, trials = self._scenario, Trials(self._budget)
        opening = outcome_text(scenario, evidence)
        if (
            evidence.sampled_residual <= scenario.tolerance
            and _HIDDEN * evidence.sampled_residual < evidence.residual < float("inf")
        ):
            hidden = (
                f"At the samples |x| is only {evidence.sampled_residual:.3g}, so the plant swings unseen between them"
            )
            return [Cause("period", f"{opening}. {hidden}: run.period = {time_text(scenario.run.period)} is too long.")]
        if not scenario.run.advice:
            return [Cause("unexplained", f"{opening}. With run.advice = false, no cause is looked for.")]
        if scenario.run.clock == "real" and (virtual := trials.run(scenario, self._solution)) and virtual.settles:
            age = time_text(evidence.figures["input_age"] or 0)
            late = f"It settles on the virtual clock; here inputs were up to {age} old"
            return [Cause("deadlines", f"{opening}. {late}.")]
        timed = replace(scenario, run=scenario.run.model_copy(update={"duration": self._duration}))
        if not scenario.is_linear and (linear := trials.run(timed.linearized(), self._solution)):
            if linear.settles:
                cause = "The cause is that the plant is not linear: the same gains settle on its linear model"
                return [Cause("nonlinearity", f"{opening}. {cause}.")]
            first, *rest = find_causes(timed.linearized(), self._solution, linear, trials)
            return [first._replace(text=f"{opening}. Its linear model fails too. {first.text}"), *rest]
        return find_causes(timed, self._solution, evidence, trials)

    def _with_fix(self, causes: list[Cause]) -> list[Json]:
        codes, scenario = frozenset(cause.code for cause in causes), self._scenario
        faults: list[str] = []
        if codes and scenario.run.advice and "deadlines" not in codes and codes not in self._remedies:
            trials = Trials(self._budget, keep_rows=False)
            with best_effort("the search for a fix", faults.append):
                remedy = find_remedy(self._source, scenario, self._solution, codes, self._duration, trials)
                self._remedies[codes] = remedy
        remedy = self._remedies.get(codes)
        findings: list[Json] = [{"code": code, "text": text, "fix": remedy and remedy.changes} for code, text in causes]
        if remedy is not None:
            findings[0]["text"] += f" {_remedy_text(remedy, scenario)}"
        if faults:
            findings[0]["text"] += f" {faults[0]}"
        if codes - {"chatter", "deadlines", "duration"}:
            findings[0]["text"] += TUNE_HINT
        return findings
