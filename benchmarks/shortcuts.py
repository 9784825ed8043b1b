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


def edited(scratch, path, pattern, replacement):
    folder = Path(tempfile.mkdtemp(dir=scratch))
    for name in ("netquant", "scenarios"):
        shutil.copytree(ROOT / name, folder / name)
    source = folder / "netquant" / path
    text, count = re.subn(pattern, replacement, source.read_text())
    assert count == 1
    source.write_text(text)
    return Version(folder, scratch)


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
        estimate = r"(?s)    larger = max.*?    if not abs\(place.*?:\n"
        plain = edited(scratch, "parts/quantizers/spherical.py", estimate, "    if True:\n")
        general = edited(scratch, "core/specialising.py", r"LONG_WORK = \S+", "LONG_WORK = 10**18")
        through_python = Version(ROOT, scratch, NETQUANT_PUBLIC_ZMQ="1")
        first = ["run", "paper", "--set", "run.engine=inline", "--no-plots"]
        compare("private options, first run, seconds", [ours, public], lambda v: v.seconds(*first, cold=True), 1, False)
        compare("code for given sizes, steps/s", [ours, general], lambda version: version.speed(LONG_RUN))
        compare("libzmq by address, steps/s", [ours, through_python], lambda version: version.speed({}), 3)
        compare("polynomial atan2, steps/s", [ours, plain], lambda version: version.speed(LONG_RUN))
        rebuilding = edited(scratch, "montecarlo/series.py", r"self.runs < 2", "True")
        with_numba = edited(scratch, "core/machine_code.py", r'sys.platform != "linux"', "True")
        grid = ["sweep", "paper", "--vary", "quantizer.bits=8", "--seeds", "1000", "--workers", "1", "--no-plots"]
        compare("building each run, seconds", [rebuilding, ours], lambda version: version.seconds(*grid), 5)
        compare("importing Numba, seconds", [with_numba, ours], lambda version: version.seconds("run", "paper"), 7)
        for version in (ours, plain, general, through_python):
            version.close()
        packets, path = netquant.run("paper", LONG_RUN)._record.packets, Path(scratch, "packets.csv")
        compare("packets.csv, seconds", [write_packets, write_with_csv], lambda write: seconds(write, path, packets), 3)
