"""What `tune` finds, confirmed by plain runs: python benchmarks/tune.py SCENARIO@SECONDS[@SEED] ... PLANT.json ...

A plant file starts from 0.1 in every state, over 9.6 kbit/s with 20 ms of delay and 5% loss, and is to settle soonest.
The confirmation sweeps the tuned scenario over 10 other seeds and 5 starts within 10% of x0. It runs on one core.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import netquant

SERIAL = [{"kind": "rate", "rate": 9600}, {"kind": "delay", "delay": 0.02}, {"kind": "loss", "probability": 0.05}]
COLUMNS = (
    *("scenario", "scheme", "uplink, bit/s", "downlink, bit/s", "settling (s)"),
    *("without conditions: uplink", "settling", "conditions missed", "confirmed", "CPU time (s)"),
)


def confirmed_share(scenario, seconds):
    with tempfile.TemporaryDirectory() as folder:
        changes = {"seed": 1000, "sweep.spread": 0.1}
        sweep = netquant.sweep(scenario, changes, seeds=10, initial_states=5, out=folder, workers=1, plots=False)
        times = [row["settling_time"] for row in sweep.rows()]
    return sum(time is not None and time <= seconds for time in times) / len(times)


def figure(value):
    return f"{float(f'{value:.3g}'):,g}"


def cells(argument):
    name, seconds, seed, *_ = f"{argument}@@".split("@")
    scenario, started = name, time.process_time()
    if name.endswith(".json"):
        x0 = [0.1] * len(json.loads(Path(name).read_text())["A"])
        scenario = {"plant": {"file": name, "x0": x0}, "uplink": SERIAL}
    tuning = netquant.tune(scenario, {"seed": int(seed or 0)}, settle_within=seconds or None, workers=1)
    found, spent = tuning.summary, f"{time.process_time() - started:.0f}"
    if not found["found"]:
        return [Path(name).stem, "nothing was found", *"-------", spent]
    figures = [found[key] for key in ("uplink_rate", "downlink_rate", "settling_time")]
    figures += [found["nominal"][key] for key in ("uplink_rate", "settling_time")]
    met = found["conditions"]
    missed = [f"{key} (holds at {met[key]})" for key, level in found["conditions_asked"].items() if met[key] != level]
    confirmed = f"{confirmed_share(tuning.scenario, found['deadline']):.0%}"
    return [Path(name).stem, found["scheme"], *map(figure, figures), ", ".join(missed) or "none", confirmed, spent]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for argument in sys.argv[1:]:
        print(f"| {' | '.join(cells(argument))} |", flush=True)
