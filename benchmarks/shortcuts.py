"""Measures what each shortcut gains over its plain form: python benchmarks/shortcuts.py [WORD]

With a word, it measures only the shortcuts whose names contain it.
"""

import csv
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

from release import ROOT, Version, compare

import netquant
from netquant.core.logs import FATES
from netquant.results.packet_log import write_packets

LONG_RUN = {"run.engine": "inline", "run.duration": 200}


def first_run_seconds(version):
    return version.seconds("run", "paper", "--set", "run.engine=inline", "--no-plots", cold=True)


def command_seconds(version):
    return version.seconds("run", "paper")


def sweep_seconds(version):
    grid = ["--vary", "quantizer.bits=8", "--seeds", "1000"]
    return version.seconds("sweep", "paper", *grid, "--workers", "1", "--no-plots")


def inline_steps_per_second(version):
    return version.speed(LONG_RUN)


def process_steps_per_second(version):
    return version.speed({})


# Each has its measure and its plain form, which is a variable to set, or a file with a pattern and its replacement.
SHORTCUTS = {
    "Numba's private options": (first_run_seconds, "NETQUANT_PUBLIC_NUMBA"),
    "libzmq by address": (process_steps_per_second, "NETQUANT_PUBLIC_ZMQ"),
    "loading without Numba": (command_seconds, ("jit/machine_code.py", r'sys.platform != "linux"', "True")),
    "code for given sizes": (
        inline_steps_per_second,
        ("jit/specialising.py", r"LONG_WORK = \S+", "LONG_WORK = 10**18"),
    ),
    "one build for all seeds": (sweep_seconds, ("montecarlo/runner.py", r"has_more and can_rewind\(run\)", "False")),
    "polynomial atan2": (
        inline_steps_per_second,
        ("parts/quantizers/spherical.py", r"(?s)    larger = max.*?    if not abs\(place.*?:\n", "    if True:\n"),
    ),
    "inlining into the C wrapper": (inline_steps_per_second, ("jit/compiler.py", r'ir.replace\(" noinline".*', "ir")),
    "no vectorised loops over sizes": (inline_steps_per_second, ("jit/intrinsics.py", r'.*"optsize".*\n', "")),
    "no vectorising of copies": (inline_steps_per_second, ("jit/machine_code.py", r".*loop_vectorization.*\n", "")),
    "forwarding at once": (inline_steps_per_second, ("sim/link.py", r"if nothing_else_is_due.*:", "if False:")),
    "rare garbage collection": (command_seconds, ("core/garbage_collection.py", r"(?s)gc.set_threshold.*", "")),
}


def plain_version(scratch, plain_form):
    """Return a version of netquant that does without one shortcut."""
    if isinstance(plain_form, str):
        return Version(ROOT, scratch, **{plain_form: "1"})
    path, pattern, replacement = plain_form
    folder = Path(tempfile.mkdtemp(dir=scratch))
    for name in ("netquant", "scenarios"):
        shutil.copytree(ROOT / name, folder / name)
    source = folder / "netquant" / path
    text, count = re.subn(pattern, replacement, source.read_text())
    assert count == 1, f"{path} no longer has one match for {pattern}"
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
    word = "".join(sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        ours = Version(ROOT, scratch)
        for name, (measure, plain_form) in SHORTCUTS.items():
            if word in name:
                plain, is_cold = plain_version(scratch, plain_form), measure is first_run_seconds
                compare(f"{name}, {measure.__name__}", [ours, plain], measure, 1 if is_cold else 5, not is_cold)
                plain.close()
        ours.close()
        if word in "packets.csv":
            packets, path = netquant.run("paper", LONG_RUN)._record.packets, Path(scratch, "packets.csv")
            writers = [write_packets, write_with_csv]
            compare("packets.csv, seconds", writers, lambda write: seconds(write, path, packets), 3)
