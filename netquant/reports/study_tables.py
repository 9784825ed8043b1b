"""What `tune` and `limit` found, in words and tables. Imports no plotter."""

from netquant.core.wording import amount, time_text
from netquant.parts.quantizers import QUANTIZERS
from netquant.reports.tables import Summary, Table, percent, rates_text, unit_of

_SHARE = 0.95  # of the runs, which a tuned answer must settle in time


def limit_headline(summary: Summary) -> str:
    key, unit, probes = summary["key"], unit_of(summary["key"]), summary["probes"]
    good, bad = ("is stable", "is unstable") if summary["until"] == "unstable" else ("settles", "does not settle")
    if not probes:
        return f"No value of {key} was tried."
    if summary["last_good"] is None:
        low, high = (amount(end, unit) for end in summary["range"])
        verdict = good if probes[0]["good"] else bad
        return f"No edge was found: the loop {verdict} at each of {len(probes)} values of {key} from {low} to {high}."
    side = "up" if summary["last_good"] < summary["first_bad"] else "down"
    edge = f"{key} = {amount(summary['last_good'], unit, 5)}, and {bad} at {amount(summary['first_bad'], unit, 5)}"
    start = probes[0] if side == "up" else probes[-1]
    if not start["good"]:
        return f"The loop {good} {side} to {edge}. At the other end, it {bad} at {amount(start['value'], unit, 5)}."
    return f"The loop {good} {side} to {edge}."


def limit_table(summary: Summary) -> Table:
    unit = unit_of(summary["key"])
    method = "exact: the spectral radius without saturation, in mean square if packets are lost"
    if summary["method"] != "exact":
        method = f"simulation: good is 95% of {summary['seeds']} seeds" if summary["seeds"] else "simulation"
    held = f"held fixed, apart from {summary['key']}" if "controller." in summary["key"].lower() else "held fixed"
    rows: list[tuple[str, ...]] = [
        ("method", method),
        ("gains", "designed for each value" if summary["redesign"] else held),
    ]
    if summary["interval"]:
        rows.append(("95% confidence", " to ".join(amount(end, unit) for end in summary["interval"])))
    if len(summary["edges"]) > 1:
        edges = [
            f"{amount(edge['good'], unit)} ({'ends' if edge['good'] < edge['bad'] else 'begins'})"
            for edge in summary["edges"]
        ]
        rows.append(("every good stretch", ", ".join(edges)))
    at_the_edge = next((own for own in summary["probes"] if own["value"] == summary["first_bad"]), None)
    if at_the_edge is not None and at_the_edge["reason"]:
        rows.append(("beyond it", at_the_edge["reason"]))
    return Table("Limit", rows)


def tuning_headline(summary: Summary) -> str:
    if summary["found"]:
        rates = rates_text(summary["uplink_rate"], summary["downlink_rate"])
        return f"It settles within {time_text(summary['settling_time'])} on {rates}, with {summary['scheme']}."
    within = "" if summary["settle_within"] is None else f" within {time_text(summary['settle_within'])}"
    text = f"Nothing was found that settles{within} in 95% of runs"
    if summary["nearest_miss"] and summary["nearest_miss"]["share_settled"] >= _SHARE:
        text += " and in the scenario's own run"
    return f"{text}, before the search was interrupted." if summary["interrupted"] else f"{text}."


def tuning_table(summary: Summary, scenario: Summary | None) -> Table:
    shown = summary if summary["found"] else summary["nearest_miss"]
    rows: list[tuple[str, ...]] = []
    if shown is not None and scenario is not None:
        quantizer, times = scenario["quantizer"], [shown[key] for key in ("median_settling_time", "settling_time")]
        bits = " + ".join(str(quantizer[key]) for key in QUANTIZERS[quantizer["kind"]].bit_keys() if quantizer.get(key))
        bits += " bit" if bits == "1" else " bits"
        every = "on change, at most every" if scenario.get("encoder", {}).get("send") == "on-change" else "every"
        runs = f"{shown['fresh_runs']} fresh runs of {time_text(shown['duration'])}"
        rows += [
            (
                "scheme" if summary["found"] else "nearest miss",
                f"{shown['scheme']}: {bits} {every} {time_text(scenario['run']['period'])}",
            ),
            (
                "uplink / downlink",
                f"{amount(shown['uplink_rate'])} / {amount(shown['downlink_rate'], 'bit/s')}, with headers",
            ),
            ("settled in time", f"{percent(shown['share_settled'])} of {runs}"),
            ("settling, median / 95%", " / ".join("never" if time is None else time_text(time) for time in times)),
            ("peak input", amount(shown["peak_input"])),
        ]
    if summary["model_error"]:
        rows.append(("model error in those runs", percent(summary["model_error"])))
    if (borne := summary["model_error_borne"]) is not None:
        rows.append(
            ("model error that it bears", percent(borne) if borne else "under 1 %; ask for more with --model-error")
        )
    if summary["rate_floor"]:
        rows.append(("data-rate floor", amount(summary["rate_floor"], "bit/s")))
    rows += [("it assumes", text) for text in summary.get("assumptions", ())]
    return Table("Answer", rows + [("in the way", text) for text in summary["obstacles"]])
