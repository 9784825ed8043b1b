"""Findings about shared media, and about a loop among others."""

from dataclasses import replace

from netquant.core.types import Json
from netquant.core.wording import time_text
from netquant.diagnosis import static_checks
from netquant.diagnosis.ablation import find_causes, outcome_text
from netquant.diagnosis.static_checks import Cause
from netquant.montecarlo.trials import Showing, Trials
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution

_FULL = 1.001
_FEW, _BEHIND = 5, 0.05  # packets, and a share of those sent, that may wait or be dropped by chance
_STARVING = 0.25  # of the run: so long a wait
_MOST_NAMED = 4


def _is_starved(sender: Json, seconds: float) -> bool:
    behind = sender["most_queued"] + sender["queue_drops"]
    return bool(behind > max(_FEW, _BEHIND * sender["sent"]) or (behind and sender["waiting"] > _STARVING * seconds))


def _listed(senders: list[Json]) -> str:
    each = [f"{own['name']} (id {own['id']}) got {own['delivered']:,} of {own['sent']:,} through" for own in senders]
    late = (own["most_queued"] > _FEW and f", with up to {own['most_queued']:,} queued" for own in senders)
    each = [text + (remark or "") for text, remark in zip(each, late, strict=True)]
    more = f"; and {len(each) - _MOST_NAMED} more fared likewise" * (len(each) > _MOST_NAMED)
    return "; ".join(each[:_MOST_NAMED]) + more


def media_causes(media: Json, seconds: float) -> list[Cause]:
    causes = []
    for name, medium in media.items():
        senders = sorted(
            medium["senders"], key=lambda own: (own["loop"] is None, own["delivered"] / (own["sent"] or 1))
        )
        starved = [sender for sender in senders if _is_starved(sender, seconds)]
        colliding = [own for own in senders if own["lost"] - own["queue_drops"] > max(_FEW, own["sent"] / 2)]
        texts = [f"A sender is starved on media.{name}: {_listed(starved)}."] if starved else []
        if (medium["offered_load"] or 0.0) > _FULL:
            texts.insert(0, f"media.{name} is offered {medium['offered_load']:.3g} times what it can carry.")
        if texts:
            causes.append(Cause("overload", " ".join(texts)))
        if colliding:
            causes.append(
                Cause("collisions", f"On media.{name}, senders are in each other's way: {_listed(colliding)}.")
            )
    return causes


def as_findings(causes: list[Cause]) -> list[Json]:
    return [{"code": code, "text": text, "fix": None} for code, text in causes]


class CrowdExaminer:
    """Its trials run the loop without the others. They would prove no fix, so it offers none."""

    def __init__(self, with_share: Scenario, alone: Scenario, solution: Solution, trials: Trials) -> None:
        self._scenario, self._solution, self._trials = with_share, solution, trials
        self._alone = replace(alone, run=with_share.run)
        self._alarms: list[Cause] = []

    def before(self, _predicted_residual: float | None, spectral_radius: float | None) -> list[Json]:
        scenario, solution = self._scenario, self._solution
        self._alarms = static_checks.overloads(scenario, solution) + static_checks.instability(
            scenario, solution, spectral_radius
        )
        return as_findings(self._alarms + static_checks.timeouts(scenario))

    def after(self, evidence: Showing) -> list[Json]:
        failed = evidence.figures["outcome"] in ("unsettled", "diverged")
        causes = self._alarms or (self._failure(evidence) if failed else [])
        return as_findings(
            causes + [own for own in static_checks.timeouts(self._scenario) if own.code not in dict(causes)]
        )

    def _failure(self, evidence: Showing) -> list[Cause]:
        opening, figures = outcome_text(self._scenario, evidence), evidence.figures
        if (alone := self._trials.run(self._alone, self._solution)) is None:
            return [Cause("unexplained", f"{opening}. No cause was looked for; run its scenario alone for one.")]
        if not alone.settles:
            first, *rest = find_causes(self._alone, self._solution, alone, self._trials)
            cause = first.text.removeprefix(f"{outcome_text(self._alone, alone)}. ")
            return [first._replace(text=f"{opening}. It fails without the other loops too. {cause}"), *rest]
        age = (
            "no input arrived"
            if figures["input_age"] is None
            else f"inputs were up to {time_text(figures['input_age'])} old"
        )
        code, clock = (
            ("deadlines", ", on the virtual clock") if self._scenario.run.clock == "real" else ("contention", "")
        )
        return [Cause(code, f"{opening}. The same gains settle without the other loops{clock}; among them, {age}.")]
