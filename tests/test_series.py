"""A run that is rewound for another seed must be the run that is built for it."""

from functools import partial
from pathlib import Path

import pytest
from support import plugin

from netquant.core.progress import Progress
from netquant.montecarlo.series import Series
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.stages import STAGES
from netquant.results.metrics import run_metrics
from netquant.runs import whole
from netquant.scenario.loading import open_source
from netquant.scenario.network import check_all

LOSS = {"kind": "loss", "probability": 0.2}
OWN_STAGES = [
    {"kind": "delay", "delay": 0.0005, "jitter": 0.002},
    LOSS,
    {"kind": "gilbert-elliott", "p": 0.05, "r": 0.5},
    {"kind": "outage", "windows": [[0.1, 0.12]]},
    {"kind": "duplicate", "probability": 0.2},
    {"kind": "rate", "rate": 9000, "queue": 3},
    {"kind": "bit-errors", "probability": 0.01},
    {"kind": "trace", "file": "delays.txt", "format": "delays"},
    {"kind": "can"},
    {"kind": "ieee802154"},
    {"kind": "lora"},
]
CASES = [
    *({"uplink": [LOSS, stage], "downlink": [LOSS]} for stage in OWN_STAGES),
    *(
        {"plant.disturbance": {"kind": kind, "amplitude": 0.1}, "sensor.noise": 1e-3}
        for kind in DISTURBANCES.keys() - {"plugin"}
    ),
    {"uplink": [LOSS], "controller": {"kind": "linear"}, "quantizer": {"kind": "zoom", "bits": 12}},
    {"uplink": [LOSS, OWN_STAGES[0]], "controller.estimator": True, "actuator.buffer": 3, "actuator.timeout": 0.002},
    {"uplink": [{"kind": "loss", "probability": 0.9}], "run.divergence": 3.48},
]
CASES.sort(key=repr)


def shown(changes, runs, seeds=(0, 5, 0, 2**40)):
    """The figures for each seed, and how often the run was built."""
    Path("delays.txt").write_text("0.001\nlost\n0.0023\n")
    network, built, found = check_all(open_source("paper").changed(changes | {"run.duration": 0.5})), [], []
    series, prepare = Series(runs), partial(whole.prepare, default_engine="inline", keep_rows=False)
    for seed in seeds:
        _, recorders = series.run(network.reseeded(seed), lambda own: built.append(1) or prepare(own), Progress())
        found.append(run_metrics(recorders[""]) | {"loop_seconds": None})
    return found, len(built)


def test_every_kind_of_stage_is_tried():
    assert {stage["kind"] for stage in OWN_STAGES} == STAGES.keys() - {"medium", "plugin"}


@pytest.mark.parametrize("changes", CASES)
def test_a_rewound_run_is_a_fresh_one(changes):
    (rewound, once), (fresh, each_time) = shown(changes, runs=4), shown(changes, runs=1)
    assert rewound == fresh and fresh[0] == fresh[2] != fresh[1]
    assert (once, each_time) == (1, 4)


@pytest.mark.parametrize(
    "changes",
    [
        {"uplink": [plugin("Flaky", delay=0.001)]},
        {"uplink": [{"kind": "medium", "name": "bus", "id": 1}], "media.bus.kind": "can"},
    ],
)
def test_plug_ins_and_media_are_built_for_each_seed(changes):
    assert shown(changes, runs=2, seeds=(0, 1))[1] == 2
