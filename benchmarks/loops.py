"""The inline cost of an event, from 2 loops to 32 on one medium: python benchmarks/loops.py"""

from statistics import median

import netquant

ROUNDS, SAMPLES = 7, 200_000
MEDIA = ("can", "tdma", "round-robin")


def sample_seconds(kind, count):
    """The medium grows with the loops, so each sample makes the same events: two packets, from end to end."""
    links = {link: {"kind": "medium", "name": "bus", "id": 1 + k} for k, link in enumerate(("uplink", "downlink"))}
    scenario = {
        "media": {"bus": {"kind": kind, "rate": 250_000 * count}},
        "run": {"duration": SAMPLES / count / 1000, "engine": "inline", "advice": False},
        "loops": [{"base": "paper", "count": count, "run": {"period": 0.001}, **links}],
    }
    summary = netquant.run(scenario).summary
    return summary["loop_seconds"] / sum(loop["steps"] for loop in summary["loops"].values())


if __name__ == "__main__":
    for kind in MEDIA:
        pairs = [(sample_seconds(kind, 2), sample_seconds(kind, 32)) for _ in range(ROUNDS)]
        ratios, (few, many) = [many / few for few, many in pairs], map(median, zip(*pairs, strict=True))
        print(
            f"{kind}: {1e6 * few:.2f} µs a sample with 2 loops, {1e6 * many:.2f} with 32; "
            f"ratio {median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )
