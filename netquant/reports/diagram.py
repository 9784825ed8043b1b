"""The loop with its links, as boxes and words for the top of a report."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from netquant.core.wording import amount, time_text
from netquant.readers.section import canonical
from netquant.reports.tables import Summary, percent, value_text
from netquant.scenario.overrides import stage_kind

_MOST_KEYS, _MOST_DIAGRAMS = 3, 3
_FULL = 1 + 1e-6


class Box(NamedTuple):
    title: str
    detail: str = ""


class Lane(NamedTuple):
    boxes: list[Box]
    remark: str
    overloaded: bool = False


class Diagram(NamedTuple):
    plant: Box
    uplink: Lane
    controller: Box
    downlink: Lane


def _table(node: Any) -> Summary:
    """A sweep stores its scenario as the user wrote it."""
    return {canonical(key): value for key, value in node.items()} if isinstance(node, Mapping) else {}


def _stage(table: Summary, scenario: Summary, media: Summary) -> Box:
    kind = stage_kind(table) or "stage"
    if kind == "medium":
        name = str(table.get("name"))
        own = _table((scenario.get("media") or {}).get(name))
        facts = [
            own.get("kind"),
            own.get("rate") and value_text("rate", own["rate"]),
            "id" in table and f"id {table['id']}",
        ]
        facts.append(name in media and f"{percent(media[name]['load'])} busy")
        return Box(name, ", ".join(map(str, filter(None, facts))))
    shown = {
        key: PurePath(str(value)).name if key == "file" else value
        for key, value in table.items()
        if key not in ("kind", "options")
    }
    bare = (kind, "probability", "file", "class", "rate")
    details = [f"{'' if key in bare else f'{key} '}{value_text(key, value):.40}" for key, value in shown.items()]
    return Box(kind, ", ".join(details[:_MOST_KEYS]))


def _lane(name: str, scenario: Summary, summary: Summary | None, media: Summary) -> Lane:
    chain = scenario.get(name) or []
    boxes = [_stage(_table(stage), scenario, media) for stage in ([chain] if isinstance(chain, Mapping) else chain)]
    title = name if boxes else f"ideal {name}"
    if summary is None:
        return Lane(boxes, title)
    link = summary[name]
    facts = [amount(link["payload_rate"], "bit/s"), link.get("load") and f"load {percent(link['load'])}"]
    facts += [
        link["lost"] and f"{percent(link['realised_loss'])} lost",
        link["latency"]["mean"] and f"{time_text(link['latency']['mean'])} on the way",
    ]
    return Lane(boxes, f"{title}: {', '.join(filter(None, facts))}", (link.get("load") or 0) > _FULL)


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _limit_text(limit: list[float]) -> str:
    return f"{'|u|' if len(limit) == 1 else 'each input'} ≤ {amount(max(limit))}"


def loop_diagram(
    scenario: Summary, summary: Summary | None = None, media: Summary | None = None, title: str = "plant"
) -> Diagram:
    """Without the summary of a run, it has only what the scenario states."""
    scenario = _table(scenario)
    uplink, downlink = (_lane(name, scenario, summary, media or {}) for name in ("uplink", "downlink"))
    if summary is None:
        return Diagram(Box(title), uplink._replace(boxes=[Box("encoder"), *uplink.boxes]), Box("controller"), downlink)
    settings, plant, sent = summary["design"]["settings"], _table(scenario.get("plant")), summary["uplink"]["sent"]
    every = "on change, at most every" if _table(scenario.get("encoder")).get("send") == "on-change" else "every"
    sends = (
        f"{_count(summary['uplink']['payload_bits'] // sent, 'bit')} {every} {time_text(summary['period'])}"
        if sent
        else "nothing was sent"
    )
    encoder = Box("encoder", f"{settings['quantizer']['kind']}: {sends}")
    limit = _table(scenario.get("actuator")).get("limit")
    facts = [_count(len(plant["x0"]), "state") if "x0" in plant else "", limit and _limit_text(limit)]
    law = ", ".join([settings["controller"]["kind"], *["estimator"] * ("estimator" in settings["controller"])])
    uplink = uplink._replace(boxes=[encoder, *uplink.boxes])
    return Diagram(Box(title, ", ".join(filter(None, facts))), uplink, Box("controller", law), downlink)


def stated_diagrams(scenario: Summary) -> list[Diagram]:
    top = _table(scenario)
    loops = [_table(loop) | {"media": top.get("media")} for loop in top.get("loops") or ()]
    return [loop_diagram(loop, title=str(loop.get("name", "plant"))) for loop in loops[:_MOST_DIAGRAMS]] or [
        loop_diagram(top)
    ]
