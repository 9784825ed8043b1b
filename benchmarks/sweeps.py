"""Sweeps and long runs, timed as whole commands: python benchmarks/sweeps.py"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil
from baselines import textbook_loop


def command(*arguments):
    """Seconds from start to exit, and the peak memory in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "netquant", *map(str, arguments), "--no-plots", "--out", folder]
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        assert process.returncode == 0
        return time.perf_counter() - started, peak / 2**20


def sweep(runs, workers):
    return command("sweep", "paper", "--vary", "quantizer.bits=7,8,9,10", "--seeds", runs // 4, "--workers", workers)


def run(steps):
    return command("run", "paper", "--set", "run.engine=inline", "--set", f"run.duration={steps / 1000}")


def scaling(name, small, large):
    print(
        f"ten times the {name}: {large[0] / small[0]:.1f} times the time ({small[0]:.1f} s, {large[0]:.1f} s), "
        f"{large[1] / small[1]:.2f} times the memory ({small[1]:.0f} MiB, {large[1]:.0f} MiB)"
    )


if __name__ == "__main__":
    sweep(100, 1)  # compiles, if need be
    before, small, after = textbook_loop(logarithm=True), sweep(1000, 1), textbook_loop(logarithm=True)
    ours, theirs = 1000 * 10_000 / small[0], (before + after) / 2
    print(f"1,000 runs on one core: {ours:,.0f} steps/s; textbook loop: {theirs:,.0f}; ratio {ours / theirs:.0f}")
    large, shared = sweep(10_000, 1), sweep(10_000, 2)
    print(f"10,000 runs on two workers: {large[0] / shared[0]:.2f} times as fast as on one")
    scaling("runs", small, large)
    scaling("steps", run(10**7), run(10**8))
