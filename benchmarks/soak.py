"""Endurance: python benchmarks/soak.py [plain] [faults] [COUNT]

`plain` makes 100 runs in a row and 8 at once. `faults` makes 200 seeded ones, in each of which a node or a worker is
killed, frozen or cut off at a random moment. None may leave anything behind. All traffic is on loopback.
"""

import gc
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

import netquant

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from relay import Relay
from support import dask_scheduler, dask_worker, free_address, is_gone, started, wait_for

AT_ONCE, SECONDS = 2, 10
MARKER = """from pathlib import Path
class Mark:
    def forward(self, time, payload):
        if time == 0.5:
            Path("running").touch()
        return 0.0, payload
"""
PLAIN = 'base = "paper"\nrun = { duration = 1e4, advice = false }\n[[uplink]]\nkind = "plugin"\nclass = "marker:Mark"\n'
ON_A_BUS = PLAIN + '[[downlink]]\nkind = "medium"\nname = "bus"\nid = 1\n[media.bus]\nkind = "can"\n'
SWEEP = ["sweep", "paper", "--set", "run.duration=50", "--no-plots", "--out", "out", "--seeds"]
SIGNALS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}


def holdings():
    gc.collect()
    own = psutil.Process()
    return len(own.children(recursive=True)), len(own.net_connections()), len(own.open_files()), own.num_threads()


def plain():
    with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory() as scratch:
        os.environ["TMPDIR"] = scratch
        netquant.run("paper", {"run.duration": 0.1})
        before = holdings()
        for number in range(100):
            netquant.run("paper", {"run.duration": 0.1}, out=Path(work, str(number)), plots=False)
        assert holdings() == before, (before, holdings())
        command = [sys.executable, "-m", "netquant", "run", "paper", "--no-plots"]
        together = [subprocess.Popen(command, cwd=work, stdout=subprocess.DEVNULL) for _ in range(8)]
        assert [process.wait() for process in together] == [0] * 8
        summaries = [json.loads(path.read_text()) for path in Path(work).rglob("summary.json")]
        assert len(summaries) == 108
        assert not any(psutil.pid_exists(pid) for summary in summaries for pid in summary["processes"].values())
        assert not list(Path(scratch).iterdir()) and not list(Path(work).rglob(".*"))
        del os.environ["TMPDIR"]
    print("108 runs left no process, socket, thread or temporary file")


def after(impairment, rng, command):
    """Does the harm soon, and waits for the command to end. Its errors, and the seconds that took."""
    time.sleep(rng.uniform(0, 0.5))
    children = psutil.Process(command.pid).children(recursive=True)
    impairment()
    began = time.monotonic()
    errors = command.communicate(timeout=120)[1]
    seconds = time.monotonic() - began
    wait_for(lambda: all(is_gone(child.pid) for child in children), seconds=2)
    assert "Traceback" not in errors, errors
    return errors, seconds


def harm_a_node(action, rng, work, stack, options):
    scenario = rng.choice([PLAIN, PLAIN, ON_A_BUS])
    (work / "own.toml").write_text(scenario)
    (work / "marker.py").write_text(MARKER)
    role = rng.choice(["plant", "encoder", "controller", *["medium"] * (scenario is ON_A_BUS and action in SIGNALS)])
    address, inbox, external = free_address(), free_address(), []
    if action not in SIGNALS:
        control, ring = stack.enter_context(Relay(address)), stack.enter_context(Relay(inbox))
        node = ["node", role, "--join", control.address, "--bind", inbox, "--advertise", ring.address]
        node, external = stack.enter_context(started(*node, "--plugin", "marker:Mark", **options)), ["--external", role]
    run = ["run", "own.toml", "--no-plots", "--out", "out", "--listen", address, "--wait", 60, *external]
    launcher = stack.enter_context(started(*run, **options))
    wait_for((work / "running").exists)
    if action in SIGNALS:
        victim = next(child for child in psutil.Process(launcher.pid).children() if child.cmdline()[-1] == role)
        errors, seconds = after(lambda: victim.send_signal(SIGNALS[action]), rng, launcher)
        truth = f"error: the {role} " + {"killed": "was ended by signal 9", "frozen": "has been silent"}[action]
    else:
        relays = rng.choice([[control], [ring], [control, ring]])
        errors, seconds = after(lambda: [relay.close() for relay in relays], rng, launcher)
        truth = f"error: the {role} has been silent" if control in relays else f"lost its connection to the {role}"
        assert node.wait(SECONDS) == 1
    assert launcher.returncode == 1 and truth in errors, errors
    saved = netquant.load(work / "out")
    assert saved.summary["outcome"] == "failed" and len(saved.x) == saved.summary["steps"]
    assert role == "plant" or len(saved.x) >= 500  # of the plant, what it had last reported
    changes = {"uplink": [], "run.engine": "inline", "run.duration": max(len(saved.x), 1) / 1000}
    assert np.array_equal(saved.x, netquant.run(work / "own.toml", changes).x[: len(saved.x)])
    return seconds


def rows_in(work):
    path = work / "out" / "results.csv"
    return path.read_text().splitlines()[1:] if path.exists() else []


def assert_rows_are_right(work):
    cost = netquant.run("paper", {"run.duration": 50, "run.engine": "inline"}).summary["cost"]
    rows = list(netquant.load(work / "out").rows())
    assert rows and all(row["cost"] == cost for row in rows)
    return len(rows)


def harm_a_local_worker(action, rng, work, stack, options):
    sweep = stack.enter_context(started(*SWEEP, 160, "--workers", 2, **options))
    wait_for(lambda: len(rows_in(work)) > 40)
    workers = [child for child in psutil.Process(sweep.pid).children() if "LokyProcess" in " ".join(child.cmdline())]
    victim = rng.choice(workers)
    errors, seconds = after(lambda: victim.send_signal(SIGNALS[action]), rng, sweep)
    assert sweep.returncode == 0 and "A worker was lost" in errors and assert_rows_are_right(work) == 160, errors
    return seconds


def harm_a_dask_worker(action, rng, work, stack, options):
    address, elsewhere = free_address(), {"cwd": work}
    stack.enter_context(dask_scheduler(address, **elsewhere))
    relay = stack.enter_context(Relay(address))
    worker = stack.enter_context(dask_worker(relay.address, **elsewhere))
    sweep = stack.enter_context(started(*SWEEP, 5000, "--scheduler", address, **options))
    wait_for(lambda: rows_in(work))
    errors, seconds = after(
        lambda: worker.send_signal(SIGNALS[action]) if action in SIGNALS else relay.close(), rng, sweep
    )
    assert sweep.returncode == 1 and "error: no worker is left" in errors, errors
    assert_rows_are_right(work)
    return seconds


def one_fault(seed):
    rng = random.Random(seed)
    impairment = rng.choices([harm_a_node, harm_a_local_worker, harm_a_dask_worker], [8, 1, 1])[0]
    action = rng.choice([*SIGNALS, *["cut off"] * (impairment is not harm_a_local_worker)])
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as scratch:
        work, kind = Path(folder), f"{impairment.__name__[7:].replace('_', ' ')}, {action}"
        try:
            with ExitStack() as stack:
                seconds = impairment(action, rng, work, stack, {"cwd": work, "env": os.environ | {"TMPDIR": scratch}})
            assert seconds < SECONDS, f"it took {seconds:.1f} s"
            assert not list(Path(scratch).iterdir()) and not list((work / "out").glob(".*"))
        except Exception as error:
            print(f"seed {seed} ({kind}): {error!r}", flush=True)
            return kind, None
    return kind, seconds


def faults(count):
    results = defaultdict(list)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        for kind, seconds in pool.map(one_fault, range(count)):
            results[kind].append(seconds)
    for kind, times in sorted(results.items()):
        good = [seconds for seconds in times if seconds is not None]
        print(f"{kind}: {len(good)} of {len(times)} as they should, the slowest in {max(good, default=0):.1f} s")
    assert not any(None in times for times in results.values()) and not psutil.Process().children()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "faults" not in sys.argv:
        plain()
    if "plain" not in sys.argv:
        faults(int(sys.argv[-1]) if sys.argv[-1].isdecimal() else 200)
