"""The count of clipped readings, against the recorded states."""

import numpy as np
import pytest
from support import ROOT, plant, simulate

from netquant.reports.run_tables import run_table

# The gain is zero, so the state goes round the unit circle whatever is sent.
CIRCLE = plant([[0, 1], [-1, 0]], [0, 1], [1, 0]) | {
    "controller": {"K": [[0, 0]]},
    "run": {"period": 0.1, "duration": 10},
}
STATES = np.column_stack([np.cos(0.1 * np.arange(100)), -np.sin(0.1 * np.arange(100))])
RANGE = np.array([0.9, 1.2])
BEYOND = np.abs(STATES) > RANGE


@pytest.mark.parametrize(
    ("kind", "encoder", "clipped"),
    [
        ("uniform", {}, BEYOND.any(axis=1)),
        ("uniform", {"send": "on-change"}, BEYOND.any(axis=1)),
        ("logarithmic", {}, BEYOND.any(axis=1)),
        ("polar", {}, np.linalg.norm(STATES / RANGE, axis=1) > 1),
        ("uniform", {"schedule": "round-robin"}, BEYOND[::2, 0]),
    ],
)
def test_readings_beyond_the_range_are_counted(kind, encoder, clipped):
    run = simulate({"quantizer": {"kind": kind, "bits": 4, "range": RANGE}, "encoder": encoder}, CIRCLE)
    assert 0 < run.summary["clipped"] == clipped.sum() < len(clipped)


def test_a_zoom_clips_until_it_has_grown_to_the_state():
    """Its range goes 0.1, 0.2, 0.4, 0.8 and 1.6, and then stays above the state, which is 1."""
    zoom = {"kind": "zoom", "bits": 4, "range": 0.1, "zoom_out": 2, "zoom_in": 0.999}
    changes = {"quantizer": zoom, "controller.K": [[0]], "run": {"period": 0.1, "duration": 2}}
    assert simulate(changes, plant([[0]], [1], [1])).summary["clipped"] == 4


def test_with_innovations_it_is_the_innovation_that_clips():
    quantizer = {"kind": "uniform", "bits": 16, "range": 0.5}
    changes = {"quantizer": quantizer, "controller.estimator": True}
    assert simulate(changes, CIRCLE).summary["clipped"] == 100
    assert 0 < simulate(changes | {"encoder": {"innovation": True, "restart": 10}}, CIRCLE).summary["clipped"] < 10


def test_a_direction_has_no_range():
    summary = simulate({"quantizer.magnitude_bits": 3, "run.duration": 0.1}).summary
    assert summary["clipped"] == 0 and "clipped readings" not in dict(run_table(summary).rows)


def test_both_engines_count_a_reference_beyond_the_range():
    oven = ROOT / "tests" / "cases" / "oven-tuned.toml"
    changes = {"reference.value": 27, "sensor.noise": 0}
    inline, processes = (simulate(changes | {"run.engine": engine}, oven) for engine in ("inline", "processes"))
    assert inline.summary["clipped"] == processes.summary["clipped"] == (inline.y > 26).sum() > 0
    assert dict(run_table(inline.summary).rows)["clipped readings"].startswith(f"{inline.summary['clipped']},")
