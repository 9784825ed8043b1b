"""What `tune` finds, confirmed by plain runs: python benchmarks/tune.py SCENARIO@SECONDS ... PLANT.json ...

A plant file starts from 0.1 in every state, over 9.6 kbit/s with 20 ms of delay and 5% loss, and is to settle soonest.
The confirmation sweeps the tuned scenario over 10 other seeds and 5 starts within 10% of x0.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import netquant

SERIAL = [{"kind": "rate", "rate": 9600}, {"kind": "delay", "delay": 0.02}, {"kind": "loss", "probability": 0.05}]


def confirmed_share(scenario, seconds):
    with tempfile.TemporaryDirectory() as folder:
        changes = {"seed": 1000, "sweep.spread": 0.1}
        sweep = netquant.sweep(scenario, changes, seeds=10, initial_states=5, out=folder, workers=1, plots=False)
        times = [row["settling_time"] for row in sweep.rows()]
    return sum(time is not None and time <= seconds for time in times) / len(times)


def cells(argument):
    name, _, seconds = argument.partition("@")
    scenario, started = name, time.perf_counter()
    if name.endswith(".json"):
        x0 = [0.1] * len(json.loads(Path(name).read_text())["A"])
        scenario = {"plant": {"file": name, "x0": x0}, "uplink": SERIAL}
    tuning = netquant.tune(scenario, settle_within=seconds or None)
    found, wall = tuning.summary, f"{time.perf_counter() - started:.0f}"
    if not found["found"]:
        return [Path(name).stem, "nothing was found", *"------", wall]
    figures = [f"{found[key]:.3g}" for key in ("uplink_rate", "downlink_rate", "settling_time", "peak_input")]
    shares = [f"{found['model_error_borne']:.0%}", f"{confirmed_share(tuning.scenario, float(seconds or 'inf')):.0%}"]
    return [Path(name).stem, found["scheme"], *figures, *shares, wall]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rates = "uplink, bit/s | downlink, bit/s"
    print(
        f"| scenario | scheme | {rates} | settling (s) | peak input | model error borne | confirmed | wall time (s) |"
    )
    print("| --- " * 9 + "|")
    for argument in sys.argv[1:]:
        print("| " + " | ".join(cells(argument)) + " |", flush=True)
