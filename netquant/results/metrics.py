"""The measured part of summary.json."""

from collections.abc import Iterable

from netquant.core.types import NS, Json
from netquant.events.edges import EDGES
from netquant.results.recorder import LinkLog, Recorder
from netquant.results.settling import settling_of
from netquant.sim.link import LinkSpec

_CHATTER = 0.1  # of the peak input, at each sample of the last quarter on average


def _ratio(amount: float, whole: float) -> float | None:
    return amount / whole if whole else None


def _age(tally: Json, end_ns: int) -> Json:
    """From the first accepted packet to the end of the run."""
    if not tally["last_accepted"] >= tally["first_accepted"] >= 0 or not tally["sent"]:
        return {"mean": None, "max": None}
    end_ns = max(end_ns, tally["last_accepted"])
    span, age = end_ns - tally["last_accepted"], end_ns - tally["newest_sample"]
    integral = tally["age_integral"] + span * (age - span / 2)
    return {"mean": _ratio(integral / NS, end_ns - tally["first_accepted"]), "max": max(tally["age_max"], age) / NS}


def _link(log: LinkLog, spec: LinkSpec, end_ns: int, invalid: int, wire: Json) -> Json:
    tally = dict(zip(log.tally.dtype.names, log.tally.item(), strict=True))
    counts = "sent delivered lost in_flight queue_drops late corrupt rejected duplicates".split()  # noqa: SIM905
    payload_bits, (p50, p99) = tally["sent"] * spec.bits, log.latency_percentiles([50, 99])
    return {key: tally[key] for key in counts} | {
        "invalid": invalid,
        "configured_loss": spec.configured_loss,
        "realised_loss": _ratio(tally["lost"], tally["lost"] + tally["delivered"]),
        "load": spec.traffic(tally["sent"], end_ns).load or None,
        "payload_bits": payload_bits,
        "payload_rate": _ratio(payload_bits * NS, end_ns),
        "header_bits": tally["sent"] * spec.header_bits,
        "on_air_bits": tally["on_air_bits"],
        "on_air_rate": _ratio(tally["on_air_bits"] * NS, end_ns),
        "wire_bytes": sum(wire.values()),
        "wire_data_bytes": wire.get("data", 0),
        "wire_clock_bytes": wire.get("clock", 0),
        "latency": {
            "mean": _ratio(tally["latency_sum"], tally["delivered"] * NS),
            "p50": p50,
            "p99": p99,
            "max": tally["latency_max"] / NS if tally["delivered"] else None,
        },
        "age": _age(tally, end_ns),
    }


def worst_outcome(outcomes: Iterable[str]) -> str:
    return min(outcomes, key=("failed", "interrupted", "diverged", "unsettled", "settled").index)


def run_metrics(recorder: Recorder) -> Json:
    metrics, plant, sockets = recorder.tally, recorder.loop.plant, recorder.sockets
    steps, settling = int(metrics["steps"]), settling_of(recorder)
    end_ns, complete = recorder.end_ns, steps == plant.steps
    quarter = (plant.steps - plant.metrics.quarter_step) * plant.period_ns / NS
    at_plant, at_encoder = sockets.get("plant", {}), sockets.get("encoder", {})
    uplink = recorder.loop.uplink, end_ns, recorder.ignored, at_encoder.get("sent", {})
    downlink = recorder.loop.downlink, end_ns, int(metrics["invalid_inputs"]), at_plant.get("received", {})
    transit = {edge.name: sockets.get(edge.target, {}).get("transit") for edge in EDGES}
    missed, step = at_plant.get("missed"), max(plant.period_ns, recorder.loop.controller.period_ns) / NS
    reference = plant.tracking and plant.tracking.reference
    if reference and reference.waveform != "step":  # the input must then move between the samples
        step = (recorder.loop.controller.period_ns or plant.period_ns) / NS
    return {
        "outcome": settling.outcome,
        "failure": recorder.failure,
        "settling_time": settling.time,
        "residual": settling.residual,
        "overshoot": float(metrics["overshoot"]) if reference and reference.waveform != "sine" else None,
        "integrated_error": float(metrics["integrated_error"]) if reference and complete else None,
        "peak_state": float(metrics["peak_state"]),
        "peak_input": float(metrics["peak_input"]),
        "input_variation": float(metrics["variation"]) / quarter if complete else None,
        "input_swing": float(metrics["input_swing"]) if complete else None,
        "chatters": bool(complete and metrics["variation"] / quarter * step > _CHATTER * metrics["peak_input"]),
        "input_age": recorder.input_age_ns / NS if metrics["inputs"] else None,
        "timeouts": int(metrics["timeouts"]),
        "clipped": recorder.clipped,
        "cost": float(metrics["cost"]) if complete else None,
        "steps": steps,
        "loop_seconds": recorder.loop_seconds,
        "processes": recorder.processes,
        "uplink": _link(recorder.links["uplink"], *uplink),
        "downlink": _link(recorder.links["downlink"], *downlink),
        "loop_latency": {
            "mean": _ratio(float(metrics["loop_latency_sum"]), int(metrics["inputs"]) * NS),
            "max": int(metrics["loop_latency_max"]) / NS if metrics["inputs"] else None,
        },
        "transit": transit if sockets else None,
        "deadlines": None if missed is None else {"missed": missed, "share": _ratio(missed, steps)},
    }
