"""Code for one run's sizes must compute what the general code does."""

import numpy as np
import pytest
from support import plant, simulate

from netquant.jit import code_cache, specialising
from netquant.jit.arena import Arena
from netquant.jit.compiler import PRIVATE_NUMBA
from netquant.jit.kernels import method
from netquant.jit.records import HANDLER, STATELESS, Handler, layout
from netquant.jit.sizes import SIZE

pytestmark = pytest.mark.skipif(not PRIVATE_NUMBA, reason="there is only the general code")

COUNTER = layout(count=SIZE, own=HANDLER)


@method(COUNTER, STATELESS)
def _tell(state, _port, _argument):
    return state.count


def answers(counts, steps):
    """What each counter says after its size has been changed behind its back."""
    arena = Arena()
    records = [arena.record(COUNTER, count=count) for count in counts]
    for record in records:
        record["own"] = arena.handler(_tell, record)
    arena.prepare_for(steps)
    for record in records:
        record["count"] = -1
    return [arena.call(Handler(*record["own"].item()), record, 0) for record in records]


def test_a_size_becomes_a_constant_once_the_work_is_long_and_if_all_parts_share_it():
    half = specialising.LONG_WORK // 2
    assert [answers([5, 5], half), answers([5, 5], half), answers([6], 2 * half)] == [[-1, -1], [5, 5], [6]]
    assert answers([5, 6], 2 * half) == [-1, -1]


def test_copies_are_read_from_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "cache_folder", lambda: tmp_path)
    assert answers([7], specialising.LONG_WORK) == [7]
    specialising._specialised_copy.cache_clear()
    monkeypatch.delattr(specialising, "assemble")
    assert answers([7], specialising.LONG_WORK) == [7]


def test_no_kernel_may_set_a_size_but_other_records_keep_that_name():
    def grow(state, _port, _argument):
        state.count += 1
        return int(state.count)

    with pytest.raises(Exception, match="count, which is a SIZE"):
        Arena().handler(method(COUNTER, STATELESS)(grow), None)
    arena, other = Arena(), layout(count="f4")
    record = arena.record(other, count=1)
    assert arena.call(arena.handler(method(other, STATELESS)(grow), record), record, 0) == 2


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("paper", {"uplink": [{"kind": "delay", "delay": 0.0003, "jitter": 0.0002}], "sensor.noise": 1e-4}),
        ("paper-bad-downlink", {}),
        (plant([[0, 1], [2, 0]], [0, 1], [1, 0]), {"controller.kind": "linear", "encoder.schedule": "round-robin"}),
    ],
)
def test_runs_are_the_same_bit_for_bit(scenario, changes, monkeypatch):
    runs = []
    for long_work in (10**18, 0):
        monkeypatch.setattr(specialising, "LONG_WORK", long_work)
        runs.append(simulate(changes | {"run.duration": 4}, scenario))
    assert np.array_equal(runs[0].x, runs[1].x) and np.array_equal(runs[0].u, runs[1].u)
    assert runs[0].summary["uplink"] == runs[1].summary["uplink"] and runs[0].summary["cost"] == runs[1].summary["cost"]
