"""What happened and why, in the sentences with which a report opens."""

from collections.abc import Sequence
from typing import NamedTuple

from netquant.core.wording import amount, time_text
from netquant.reports.study_tables import limit_headline, tuning_headline
from netquant.reports.tables import Summary, percent, run_headline, setting_text, sweep_headline
from netquant.sweeps.groups import Group


class Answer(NamedTuple):
    lead: str
    why: str = ""
    warnings: Sequence[str] = ()  # the others


def _how_it_settled(summary: Summary) -> str:
    judged = "|y - r|" if summary.get("tracks") else "|x|"
    bound, residual = amount(summary["tolerance"], digits=3), amount(summary["residual"], digits=3)
    if summary.get("tolerances"):
        judged, bound, residual = "every entry", "its tolerance", f"{percent(summary['residual'])} of it"
    text = f"From then on {judged} stays within {bound}, and in the last quarter within {residual}."
    if summary.get("tracks"):
        text = f"That long after the reference starts or jumps, {judged} is within {bound}, and stays there "
        text += f"until any next jump. Its residual is {residual}."
    if summary["loop_latency"]["max"] is None:
        return f"{text} No input arrived, so the plant settled by itself."
    text += f" The input peaks at {amount(summary['peak_input'], digits=3)}"
    if summary.get("input_age"):
        text += f", and is never from a sample older than {time_text(summary['input_age'])}"
    return f"{text}."


def run_answer(summary: Summary) -> Answer:
    lead, warnings = run_headline(summary), list(summary["warnings"])
    lead = f"{lead[0].upper()}{lead[1:]}."
    if summary["failure"]:
        return Answer(lead, f"It failed because {summary['failure']}", warnings)
    if summary["outcome"] != "settled":
        explained = summary.get("findings") and summary["outcome"] != "interrupted"
        return Answer(lead, warnings[0], warnings[1:]) if explained else Answer(lead, "", warnings)
    if "loops" not in summary:
        return Answer(lead, _how_it_settled(summary), warnings)
    slowest = max(summary["loops"], key=lambda name: summary["loops"][name]["settling_time"])
    loads = "".join(
        f" The medium {name} is in use {percent(own['load'])} of the time." for name, own in summary["media"].items()
    )
    return Answer(lead, f"The slowest is {slowest}.{loads}", warnings)


def sweep_answer(summary: Summary, groups: list[Group]) -> Answer:
    settling = [group for group in groups if group.always_settles]
    why, repeated = "", any(group.runs > 1 for group in groups)
    if settling and len(groups) > 1:
        soonest = min(settling, key=lambda group: group.spread("settling_time")[1])
        why = f"{len(settling):,} of the {len(groups):,} settings settle in every run. The soonest, in "
        why += "a median of " if repeated else ""
        why += f"{time_text(soonest.spread('settling_time')[1])}, is {setting_text(soonest.variant, soonest.values)}."
    elif ran := [group for group in groups if group.figures["residual"] and not settling]:
        nearest = min(ran, key=lambda group: group.spread("residual")[1])
        why = f"No setting settles in every run. The least {'median ' if repeated else ''}residual is "
        why += amount(nearest.spread("residual")[1], digits=3)
        why += f", at {own}." if (own := setting_text(nearest.variant, nearest.values)) else "."
    return Answer(sweep_headline(summary), why, summary["warnings"])


def tuning_answer(summary: Summary) -> Answer:
    return Answer(tuning_headline(summary), " ".join(summary["obstacles"][:1]), summary["warnings"])


def limit_answer(summary: Summary) -> Answer:
    beyond = next((own["reason"] for own in summary["probes"] if own["value"] == summary["first_bad"]), None)
    return Answer(limit_headline(summary), beyond or "", summary["warnings"])
