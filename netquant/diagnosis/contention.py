"""Findings about shared media: overload, starved senders and collisions."""

from collections.abc import Mapping

from netquant.results.media import MediumMetrics, SenderMetrics
from netquant.runs.result import Finding

_FULL = 1.001  # an offered load above this is no rounding error
_FEW_PACKETS, _SMALL_SHARE = 5, 0.05  # so many packets, or this share of those sent, may wait or be dropped by chance
_STARVING = 0.25  # a packet that waits for this share of the run is starved
_MOST_NAMED = 4  # senders in one sentence


def _is_starved(sender: SenderMetrics, duration: float) -> bool:
    behind = sender.most_queued + sender.queue_drops
    if behind > max(_FEW_PACKETS, _SMALL_SHARE * sender.sent):
        return True
    return behind > 0 and sender.waiting > _STARVING * duration


def _listed(senders: list[SenderMetrics]) -> str:
    clauses = []
    for sender in senders[:_MOST_NAMED]:
        queued = f", with up to {sender.most_queued:,} queued" if sender.most_queued > _FEW_PACKETS else ""
        clauses.append(f"{sender.name} (id {sender.id}) got {sender.delivered:,} of {sender.sent:,} through{queued}")
    if len(senders) > _MOST_NAMED:
        clauses.append(f"and {len(senders) - _MOST_NAMED} more fared likewise")
    return "; ".join(clauses)


def media_findings(media: Mapping[str, MediumMetrics], duration: float) -> list[Finding]:
    """Return what went wrong on the media in a run of so many seconds. The loops' worst senders are named first."""
    findings = []
    for name, medium in media.items():
        senders = sorted(medium.senders, key=lambda each: (each.loop is None, each.delivered / (each.sent or 1)))
        sentences = []
        if (medium.offered_load or 0.0) > _FULL:
            sentences.append(f"media.{name} is offered {medium.offered_load:.3g} times what it can carry.")
        if starved := [sender for sender in senders if _is_starved(sender, duration)]:
            sentences.append(f"A sender is starved on media.{name}: {_listed(starved)}.")
        if sentences:
            findings.append(Finding("overload", " ".join(sentences)))
        colliding = [each for each in senders if each.lost - each.queue_drops > max(_FEW_PACKETS, each.sent / 2)]
        if colliding:
            text = f"On media.{name}, senders are in each other's way: {_listed(colliding)}."
            findings.append(Finding("collisions", text))
    return findings
