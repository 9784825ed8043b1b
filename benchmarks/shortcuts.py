"""What each clever piece gains over its plain form: python benchmarks/shortcuts.py"""

import csv
import re
import shutil
import tempfile
import time
from pathlib import Path

from release import ROOT, Version, compare

import netquant
from netquant.core.logs import FATES
from netquant.results.packet_log import write_packets

LONG_RUN = {"run.engine": "inline", "run.duration": 200}


def with_plain_atan2(scratch):
    folder = Path(scratch, "plain")
    for name in ("netquant", "scenarios"):
        shutil.copytree(ROOT / name, folder / name)
    source = folder / "netquant/parts/quantizers/spherical.py"
    text, count = re.subn(r"(?s)    ratio = min.*?    if not abs\(place.*?:\n", "    if True:\n", source.read_text())
    assert count == 1
    source.write_text(text)
    return folder


def write_with_csv(path, packets):
    with path.open("w", newline="") as file:
        for link, rows in packets.items():
            csv.writer(file).writerows(
                (link, step, sent / 1e9, arrived / 1e9, index, FATES[fate], +late, +corrupt, +copy)
                for step, sent, arrived, index, fate, late, corrupt, copy, _ in rows.tolist()
            )


def seconds(write, path, packets):
    started = time.perf_counter()
    write(path, packets)
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        ours, public = Version(ROOT, scratch), Version(ROOT, scratch, NETQUANT_PUBLIC_NUMBA="1")
        plain = Version(with_plain_atan2(scratch), scratch)
        first = ["run", "paper", "--set", "run.engine=inline", "--no-plots"]
        compare("private options, first run, seconds", [ours, public], lambda v: v.seconds(*first, cold=True), 1, False)
        compare("private options, steps/s", [ours, public], lambda version: version.speed(LONG_RUN))
        compare("polynomial atan2, steps/s", [ours, plain], lambda version: version.speed(LONG_RUN))
        for version in (ours, public, plain):
            version.close()
        packets, path = netquant.run("paper", LONG_RUN)._record.packets, Path(scratch, "packets.csv")
        compare("packets.csv, seconds", [write_packets, write_with_csv], lambda write: seconds(write, path, packets), 3)
