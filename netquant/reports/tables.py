"""Results in words and tables, for the terminal and for the pages. Imports no plotter."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from netquant.core.types import round_up
from netquant.core.wording import amount
from netquant.parts.quantizers import saved_quantizer
from netquant.sweeps.groups import Group

Summary = dict[str, Any]
_MOST_CELLS = 500
_TIME_KEYS: tuple[str, ...] = (
    "period",
    "duration",
    "delay",
    "jitter",
    "timeout",
    "refresh",
    "settling_time",
    "restart",
    "start",
)
_TIME_KEYS += ("offset", "slot", "idle")


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[tuple[str, ...]]
    header: tuple[str, ...] = ()


def percent(share: float | None) -> str:
    return amount(share and 100 * share, "%")


def unit_of(key: str) -> str:
    name = key.rpartition(".")[2].lower()
    return "s" if name in _TIME_KEYS else "bit/s" if name.endswith("rate") else ""


def is_share(key: str) -> bool:
    return key.rpartition(".")[2].lower() in ("probability", "loss", "duty_cycle", "loss_good", "loss_bad")


def value_text(key: str, value: Any) -> str:
    """With its unit."""
    if type(value) not in (int, float):
        return str(value)
    if unit_of(key) == "s":
        return amount(value, "s", 6) if value >= 1 or not value else amount(1000 * value, "ms", 6)
    return amount(100 * value, "%", 6) if is_share(key) else amount(value, unit_of(key), 6)


def milliseconds(times: Summary | None, *keys: str) -> str:
    if times is None or times[keys[0]] is None:
        return "-"
    return " / ".join(amount(times[key] and 1000 * times[key]) for key in keys) + " ms"


def rates_text(uplink: float | None, downlink: float | None) -> str:
    """Return both links' bit rates by name. An older sweep knows only the uplink's."""
    text = f"{amount(uplink, 'bit/s')} uplink"
    return text if downlink is None else f"{text} and {amount(downlink, 'bit/s')} downlink"


def run_headline(summary: Summary) -> str:
    if "loops" in summary:
        outcomes, count = Counter(own["outcome"] for own in summary["loops"].values()), len(summary["loops"])
        if summary["outcome"] == "settled":
            loops = {1: "the loop", 2: "both loops"}.get(count, f"all {count} loops")
            return f"{loops} settled, in {amount(summary['settling_time'], 's')}"
        return f"of {count} loop{'s' * (count > 1)}, " + ", ".join(
            f"{number} {own}" for own, number in outcomes.items()
        )
    outcome, end = summary["outcome"], amount(summary["steps"] * summary["period"], "s")
    if outcome not in ("settled", "unsettled"):
        return f"{outcome} after {end}"
    verdict = (
        f"settled in {amount(summary['settling_time'], 's')}" if outcome == "settled" else f"unsettled after {end}"
    )
    return f"{verdict} on {rates_text(summary['uplink']['payload_rate'], summary['downlink']['payload_rate'])}"


def guarantee_text(summary: Summary) -> str:
    proved = summary.get("guarantee")
    if proved is None:
        return f"none for this run: {summary.get('no_guarantee') or 'it was stored without one'}"
    tolerance = min(summary.get("tolerances") or [summary["tolerance"]])
    remarks = ["above the tolerance"] * (proved["residual_bound"] > tolerance)
    if proved["residual_bound"] > summary["peak_state"] > tolerance:
        remarks = ["too weak to show any convergence"]
    remarks += ["after this run's end"] * (proved["time_bound"] > summary["duration"])
    bound, time = (round_up(proved[key]) if proved[key] else 0 for key in ("residual_bound", "time_bound"))
    age = amount(1000 * proved["max_age"], "ms")
    text = f"|x| <= {amount(bound)} from {amount(time, 's')} on, for inputs up to {age} old"
    return text + (f" ({'; '.join(remarks)})" if remarks else "")


def _stability(radius: float) -> str:
    verdict = "stable" if radius < 1 - 1e-12 else "unstable" if radius > 1 + 1e-12 else "marginal"
    return f"{verdict} without quantization or saturation: spectral radius {radius:.9g}"


def _error_rows(summary: Summary) -> list[tuple[str, ...]]:
    judged, residual = "y - r" if summary.get("tracks") else "x", amount(summary["residual"])
    rows: list[tuple[str, ...]] = [(f"residual |{judged}|", f"{residual} (tolerance {amount(summary['tolerance'])})")]
    if summary["residual"] is None:
        rows = [(f"residual |{judged}|", "none, since the run ended early")]
    elif summary.get("tolerances"):
        rows = [(f"residual of {judged}", f"{residual} of its tolerance, in the worst entry")]
    if summary.get("overshoot") is not None:
        rows.append(("overshoot", percent(summary["overshoot"])))
    if summary.get("integrated_error") is not None:
        rows.append(("integrated |y - r|", amount(summary["integrated_error"])))
    return rows


def run_table(summary: Summary) -> Table:
    engine = f"{summary['engine']} engine, {summary['clock']} clock"
    chatter = f" (it chatters by up to {amount(summary['input_swing'])} each way)" if summary.get("chatters") else ""
    rows = [
        *_error_rows(summary),
        ("peak input", amount(summary["peak_input"])),
        ("input variation", amount(summary["input_variation"], "per second") + chatter),
        ("steps", f"{amount(summary['steps'])} of {amount(summary['period'], 's')}"),
        ("loop time", f"{summary['loop_seconds']:.3g} s ({engine})"),
        ("sample to input", f"{milliseconds(summary['loop_latency'], 'mean', 'max')} (mean / max)"),
    ]
    if summary.get("clipped"):
        rows.append(("clipped readings", f"{amount(summary['clipped'])}, beyond the quantizer's range"))
    if summary["deadlines"]:
        rows.append(
            ("missed deadlines", f"{amount(summary['deadlines']['missed'])} ({percent(summary['deadlines']['share'])})")
        )
    return Table("Run", [*rows, ("guarantee", guarantee_text(summary))])


def design_table(design: Summary, brief: bool = False) -> Table:
    quantizer, extra = design["settings"]["quantizer"], saved_quantizer(design).length_bits
    bits = f"{design['bits']}{f' + {extra}' if extra else ''} bit{'s' * (design['bits'] > 1 or bool(extra))}"
    extras = ", estimator" * ("estimator" in design["settings"]["controller"]) + ", innovations" * (
        "encoder" in design["settings"]
    )
    region = "every state" if design["region"] is None else f"V <= {amount(design['region'])}"
    if design.get("floor"):
        region = f"{amount(design['floor'])} <= {region}"
    if left := len(design.get("exponential_modes") or ()):
        region += f" in {len(design['modes'])} of {len(design['modes']) + left} modes"
    rows: list[tuple[str, ...]] = [
        ("scheme", f"{design['settings']['controller']['kind']}, {quantizer['kind']} quantizer, {bits}{extras}"),
        (
            "gains",
            f"certified for {region}, in continuous time on an ideal link" if design["certified"] else "not certified",
        ),
    ]
    if design.get("spectral_radius") is not None:
        rows.append(("sampled loop", _stability(design["spectral_radius"])))
    goal = (
        "the layer"
        if design["settings"]["controller"].get("boundary_layer")
        else "the tolerance"
        if design.get("floor")
        else "the origin"
    )
    figures = [
        ("ideal rate rho", "rho", ""),
        (f"ideal time to {goal}", "settling_bound", "s at most" + ", for those modes" * bool(left)),
    ]
    if not brief:
        figures += [
            ("V(x0)", "initial_norm", ""),
            ("error bound delta", "delta", ""),
            ("the paper's looser delta", "delta_paper", ""),
            ("bound on |u|" if design.get("peak_input_is_bound") else "peak |u| of the ideal loop", "peak_input", ""),
            ("predicted residual", "predicted_residual", ""),
            ("least bits, any gains", "least_bits", ""),
            ("least bits, these gains", "least_bits_for_gains", ""),
            ("largest matched disturbance", "max_disturbance", ""),
        ]
    return Table(
        "Design", rows + [(label, amount(design[key], unit)) for label, key, unit in figures if design[key] is not None]
    )


def gain_rows(design: Summary) -> list[tuple[str, ...]]:
    return [("K" * (i == 0), "  ".join(f"{gain:.5g}" for gain in row)) for i, row in enumerate(design["K"] or ())]


def link_table(summary: Summary, brief: bool = False) -> Table:
    def counts(link: Summary, *keys: str) -> str:
        return " / ".join(amount(link[key]) for key in keys)

    def column(name: str) -> dict[str, str]:
        link, losses = summary[name], ("configured_loss", "realised_loss")
        cells = {
            "sent / delivered / lost": counts(link, "sent", "delivered", "lost"),
            "in flight at the end": counts(link, "in_flight"),
            "load": percent(link.get("load")),
            "payload rate": amount(link["payload_rate"], "bit/s"),
            "latency p50 / p99 / max": milliseconds(link["latency"], "p50", "p99", "max"),
        }
        return (
            cells
            if brief
            else cells
            | {
                "socket transit p50 / p99 / max": milliseconds(
                    (summary["transit"] or {}).get(name), "p50", "p99", "max"
                ),
                "age of information mean / max": milliseconds(link["age"], "mean", "max"),
                "loss configured / realised": " / ".join(percent(link[key]) for key in losses),
                "late / duplicates / corrupt": counts(link, "late", "duplicates", "corrupt"),
                "bits: payload / headers / on air": counts(link, "payload_bits", "header_bits", "on_air_bits"),
                "ZeroMQ bytes: all / data / clock": counts(link, "wire_bytes", "wire_data_bytes", "wire_clock_bytes"),
            }
        )

    up, down = column("uplink"), column("downlink")
    return Table("Links", [(label, up[label], down[label]) for label in up], ("", "uplink", "downlink"))


def setting_text(variant: str | None, values: Summary) -> str:
    varied = [f"{key} = {value_text(key, value)}" for key, value in values.items() if value is not None]
    return ", ".join(filter(None, [variant, *varied]))


def sweep_headline(summary: Summary) -> str:
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in sorted(summary.get("outcomes", {}).items()))
    text = f"{amount(summary.get('finished'))} of {summary['runs']:,} runs: {outcomes or 'unfinished'}."
    if "least_rate" not in summary:
        return text
    best, target = summary["least_rate"], amount(summary["sweep"]["settle_within"], "s")
    scope = "on this grid" if summary["finished"] == summary["runs"] else "so far"
    if best is None:
        return f"{text} No setting {scope} settles within {target} in every run."
    setting = setting_text(best["variant"], best["values"])
    runs = f" in all {best['runs']} runs" if best.get("runs", 1) > 1 else ""
    rates = rates_text(best["payload_rate"], best.get("downlink_payload_rate"))
    text += f" Of the settings {scope} that settle within {target}{runs}, the one with the least uplink takes {rates}"
    text += f": {setting}." if setting else "."
    if edges := best.get("at_edge"):
        text += f" That is on the edge of the grid in {' and '.join(edges)}, so a lower rate may work too."
    return text


def cell_table(groups: list[Group], most: int = _MOST_CELLS) -> Table:
    rows: list[tuple[str, ...]] = [
        (
            setting_text(group.variant, group.values),
            f"{amount(group.rate)} / {amount(group.downlink_rate)}",
            f"{group.outcomes['settled']} / {group.runs}",
            f"{group.guaranteed} / {group.runs}",
            amount(group.spread("settling_time")[1]),
            amount(group.spread("residual")[1]),
            amount(group.spread("peak_input")[2]),
            "" if group.figures["residual"] else f"{group.reason or ''!s:.200}",
        )
        for group in groups[:most]
    ]
    title = "Settings" if len(groups) <= most else f"The first {most} settings"
    header = ("setting", "bit/s up / down", "settled", "with a guarantee", "median settling (s)", "median residual")
    return Table(title, rows, (*header, "peak input", ""))
