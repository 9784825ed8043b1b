"""Several loops, and shared media, in tables. Imports no plotter."""

from netquant.core.wording import amount, time_text
from netquant.reports.tables import Summary, Table, milliseconds, percent

_MOST_SENDERS, _MOST_IN_BRIEF = 300, 12


def loop_table(summary: Summary) -> Table:
    rows: list[tuple[str, ...]] = [
        (
            name,
            own["outcome"],
            amount(own["settling_time"], "s"),
            amount(own["residual"], digits=3),
            amount(own["peak_input"], digits=3),
            " / ".join(amount(own[link]["payload_rate"]) for link in ("uplink", "downlink")),
            milliseconds(own["loop_latency"], "mean", "max"),
        )
        for name, own in summary["loops"].items()
    ]
    header = ("loop", "outcome", "settling", "residual", "peak input", "bit/s up / down", "sample to input, mean / max")
    return Table("Loops", rows, header)


def _sender_row(sender: Summary) -> tuple[str, ...]:
    counts = " / ".join(amount(sender[key]) for key in ("sent", "delivered", "lost"))
    row = str(sender["id"]), sender["name"], counts, milliseconds(sender["latency"], "mean", "p99", "max")
    if "response_bound" in sender:
        return *row, "none" if sender["response_bound"] is None else time_text(sender["response_bound"])
    return *row, amount(sender["collisions"])


def media_tables(summary: Summary, brief: bool = False) -> list[Table]:
    """Of too many senders, those of the loops and the slowest are kept."""
    tables, most = [], _MOST_IN_BRIEF if brief else _MOST_SENDERS
    for name, medium in (summary.get("media") or {}).items():
        senders = medium["senders"]
        kept = sorted(senders, key=lambda own: (own["loop"] is None, -(own["latency"]["max"] or 1e99)))[:most]
        title = f"Medium {name} ({medium['kind']}): in use {percent(medium['load'])} of the time"
        title += f"; {most} of its {len(senders)} senders" * (len(senders) > most)
        last = "bound" if any("response_bound" in sender for sender in senders) else "collisions"
        header = ("id", "sender", "sent / delivered / lost", "latency mean / p99 / max", last)
        tables.append(Table(title, [_sender_row(own) for own in senders if any(own is one for one in kept)], header))
    return tables
