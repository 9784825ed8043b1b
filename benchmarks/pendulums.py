"""How many pendulums one CAN bus balances, for each variant of `pendulums-on-can`: python benchmarks/pendulums.py

Every scheme has the same periods to choose from. The count is then lowered until it holds on seeds that chose nothing.
"""

import tempfile
import warnings

import netquant
from netquant.scenario.loading import open_source
from netquant.scenario.overrides import flatten

STUDY, KEY = "pendulums-on-can", "loops.pendulum.count"
PERIODS = (0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07)
FRESH = 40


def most(changes):
    found = netquant.limit(STUDY, KEY, 1, 64, changes, seeds=3).summary
    return found["last_good"] or 0


def holds(changes, count):
    with tempfile.TemporaryDirectory() as out:
        fresh = changes | {KEY: count, "seed": 1000, "sweep": None}
        rows = list(netquant.sweep(STUDY, fresh, seeds=FRESH, out=out, plots=False).rows())
    return rows[0] if sum(row["outcome"] == "settled" for row in rows) >= 0.95 * FRESH else None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for variant in open_source(STUDY).get("sweep", "variants"):
        counts = {period: most(flatten(variant["set"]) | {"run.period": period}) for period in PERIODS}
        count = counts[period := max(counts, key=counts.get)]
        while count and not (row := holds(flatten(variant["set"]) | {"run.period": period}, count)):
            count -= 1
        load = f"{row['medium_load']:.0%}" if count else "-"
        print(f"| {variant['name']} | {count} | {1000 * period:g} ms | {load} | {list(counts.values())}", flush=True)
