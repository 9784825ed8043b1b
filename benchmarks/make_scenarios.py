"""Make the shipped scenarios that hold fitted numbers, with `tune`: python benchmarks/make_scenarios.py [NAME ...]

Each tuning is saved under --out, and one that is already there is used again. So an interrupted command resumes.
"""

import argparse
import json
import math
import textwrap
from pathlib import Path
from typing import NamedTuple

import netquant
from netquant.scenario.overrides import flatten

SCENARIOS = Path(__file__).parents[1] / "scenarios"
WIDTH = 120
GAIN_DIGITS = 9

PAPER = {
    "plant": {
        "A": [[0, 2, 3], [0, 0, 4], [0, 0, 0]],
        "B": [[0], [0], [1.5]],
        "x0": [2, 1, 1],
        "disturbance": {"kind": "sine", "amplitude": 0.2, "omega": 1.0},
    },
    "run": {"tolerance": 0.02},
}
LIMIT = 3.64  # the peak input of the paper's printed gains
CLIPPED = {"actuator.limit": LIMIT}
LOSS = {"kind": "loss", "probability": "30%"}
ESTIMATOR = {"quantizer.kind": "polar", "controller.estimator": True}

# Each has its description, its deadline in seconds, what is stated beyond PAPER, and what is kept; None stays unset.
FITTED = {
    "paper-low-rate": (
        "The paper's law with a boundary layer and no estimator, tuned for the least uplink rate.",
        3.5,
        {"controller.max_input": LIMIT},
        {"quantizer.kind": "covering", "controller.kind": "homogeneous", "controller.estimator": None},
    ),
    "paper-bad-link": (
        "The paper's plant through 100 ms of delay and 30% loss, tuned with an estimator.",
        5,
        CLIPPED | {"uplink": [{"kind": "delay", "delay": "100 ms"}, LOSS]},
        ESTIMATOR,
    ),
    "paper-bad-downlink": (
        "The paper's plant through 50 ms of delay and 30% loss on the downlink, tuned with a buffer of inputs.",
        5,
        CLIPPED | {"downlink": [{"kind": "delay", "delay": "50 ms"}, LOSS]},
        ESTIMATOR | {"actuator.buffer": 8},
    ),
    "paper-innovations": (
        "The paper's plant on an ideal link, tuned for the least uplink rate with innovation coding.",
        5,
        CLIPPED,
        ESTIMATOR | {"encoder.innovation": True},
    ),
}


def without_estimator(law, quantizer):
    return {"controller.kind": law, "controller.estimator": False, "quantizer.kind": quantizer}


NO_LAYER = {"quantizer.magnitude_bits": 0}
SCHEMES = {  # with what each keeps
    "spherical (the paper)": without_estimator("homogeneous", "spherical") | NO_LAYER,
    "covering": without_estimator("homogeneous", "covering") | NO_LAYER,
    "covering with layer": without_estimator("homogeneous", "covering"),
    "sign": without_estimator("homogeneous", "sign"),
    **{f"LQR, {kind}": without_estimator("linear", kind) for kind in ("uniform", "logarithmic", "zoom", "polar")},
    **{f"Theorem 1, {kind}": without_estimator("homogeneous", kind) for kind in ("logarithmic", "polar")},
    "polar with estimator": ESTIMATOR,
}
LQR = {"controller.kind": "linear", "quantizer.kind": "polar"}  # `tune` chooses whether it has an estimator
TRIGGERS = {
    "spherical (the paper)": SCHEMES["spherical (the paper)"],
    "LQR, periodic": LQR,
    **{f"LQR, {send}": LQR | {"encoder.send": send} for send in ("delta", "relative", "dynamic", "model")},
}
MEASURES = {"bits": ("uplink_rate", "bit/s"), "packets": ("packet_rate", "packets a second")}


class Study(NamedTuple):
    description: str
    schemes: dict
    deadlines: tuple
    measures: tuple
    stated: dict = CLIPPED


STUDIES = {
    "all-schemes": Study(
        "A study: every scheme tuned alike for three deadlines, with no margins, and judged on fresh starts.",
        SCHEMES,
        (2.5, 3.5, 7),
        ("bits",),
    ),
    "triggers": Study(
        "A study: periodic sending and the event triggers, tuned alike for bits and for packets on an ideal link.",
        TRIGGERS,
        (3.5, 7),
        ("bits", "packets"),
    ),
}
STUDIES["triggers-lossy"] = STUDIES["triggers"]._replace(
    description="The study of the event triggers, on an uplink that loses 10% of its packets.",
    stated=CLIPPED | {"uplink": [{"kind": "loss", "probability": "10%"}]},
)
# The tunings have seed 0 and runs of a few deadlines, so they see none of the study's runs.
STUDY = {"run.duration": 100, "sweep": {"initial_states": 20, "spread": "10%", "settle_within": 3.5}, "seed": 2024}


def value_text(value):
    """Return a value as TOML, with a matrix of several rows and columns one row to a line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {value_text(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list | dict) and len(value[0]) > 1:
        return "[\n" + "".join(f"    {value_text(row)},\n" for row in value) + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(value_text, value)) + "]"
    return json.dumps(value)


def table_text(header, table):
    return "\n".join([header, *(f"{key} = {value_text(value)}" for key, value in table.items())])


def scenario_text(comment, scenario):
    """Return a scenario as TOML under a comment. Its keys may be dotted."""
    tables = {"": {}}
    for key, value in flatten(scenario).items():
        table, _, name = key.rpartition(".")
        tables.setdefault(table, {})[name] = value
    command = f"Made by `python benchmarks/make_scenarios.py {scenario['name']}`. {comment}"
    top = textwrap.fill(command, WIDTH, initial_indent="# ", subsequent_indent="# ")
    return "\n\n".join(table_text(f"[{name}]" if name else top, table) for name, table in tables.items())


def tuned_keys(tuning):
    """Return the dotted keys of a tuning's scenario, with no more digits in its gains than matter."""
    keys = flatten(tuning.scenario)
    if not tuning.scenario["controller"].get("estimator"):  # Nothing else runs the model, which is the plant.
        keys = {key: value for key, value in keys.items() if not key.startswith("controller.model.")}
    for key in keys.keys() & {"controller.P", "controller.K"}:
        keys[key] = [[float(f"{entry:.{GAIN_DIGITS}g}") for entry in row] for row in keys[key]]
    return keys


def tuned(folder, stated, kept, deadline, **options):
    if (folder / "tune.json").exists() and not netquant.load(folder).summary["interrupted"]:
        tuning = netquant.load(folder)
    else:
        changes = stated | {key: value for key, value in kept.items() if value is not None}
        options |= {"keep": list(kept), "out": folder, "overwrite": True, "plots": False}
        tuning = netquant.tune(PAPER, changes, settle_within=deadline, **options)
    summary = tuning.summary
    answer = f"{summary['scheme']} on {summary['uplink_rate']:.4g} bit/s" if summary["found"] else "nothing found"
    print(f"{folder.name}: {answer}; {sum(summary['trials'].values())} trials", *summary["warnings"], flush=True)
    return tuning


def fitted_scenario(name, out, workers):
    description, deadline, stated, kept = FITTED[name]
    tuning = tuned(out / name, stated, kept, deadline, workers=workers)
    if not tuning.summary["found"]:
        raise SystemExit(f"{name}: nothing settles within {deadline} s; give it longer")
    met = " It meets them all." if tuning.summary["conditions_met"] else ""
    comment = f"It is what `tune` found for {deadline} s under the default conditions, keeping {', '.join(kept)}.{met}"
    names = {"name": name, "description": description}
    return scenario_text(" ".join([comment, *tuning.summary["warnings"]]), names | tuned_keys(tuning) | names)


def variant_text(study, name, out, workers):
    """Return one scheme of a study, with a point for each deadline at which it found a lower rate than before."""
    common, points, notes = flatten(PAPER | study.stated | STUDY | {"name": "", "format": 1}), {}, []
    for measure in study.measures:
        least_rate, (figure, unit) = math.inf, MEASURES[measure]
        for deadline in study.deadlines:
            goal = f"{deadline} s" if measure == "bits" else f"{deadline} s by {measure}"
            options = {"nominal": True, "minimize": measure, "workers": workers}
            tuning = tuned(out / f"{name}, {goal}", study.stated, study.schemes[name], deadline, **options)
            rate = tuning.summary[figure]
            if not tuning.summary["found"]:
                notes.append(f"# {name}: nothing was found for {goal}.")
            elif rate >= least_rate:
                notes.append(f"# {name}: the answer for {goal} took {rate:.0f} {unit}, more than a sooner one.")
            else:
                least_rate = rate
                points[goal] = {key: value for key, value in tuned_keys(tuning).items() if key not in common}
    if not points:
        return "\n".join(notes)
    first, *others = points.values()
    shared = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
    parts = [*notes, table_text("[[sweep.variants]]", {"name": name}), table_text("[sweep.variants.set]", shared)]
    for goal, keys in points.items():
        own = {key: value for key, value in keys.items() if key not in shared}
        parts.append(table_text(f"[[sweep.variants.points]]  # for {goal}", own))
    return "\n\n".join(parts)


def study_scenario(name, out, workers):
    comment = (
        "Each point is what `tune --nominal` found for one scheme and one deadline, with the same number of trials. "
        "The sweep judges them on other starts and longer runs."
    )
    study = STUDIES[name]
    head = scenario_text(comment, {"name": name, "description": study.description} | PAPER | study.stated | STUDY)
    return "\n\n".join([head, *(variant_text(study, scheme, out / name, workers) for scheme in study.schemes)])


if __name__ == "__main__":
    makers = dict.fromkeys(STUDIES, study_scenario) | dict.fromkeys(FITTED, fitted_scenario)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {', '.join(makers)}")
    parser.add_argument("--out", type=Path, default=Path("results/make-scenarios"))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(makers):
        parser.error(f"{', '.join(sorted(unknown))} is not among {', '.join(makers)}")
    for chosen in arguments.names or makers:
        text = makers[chosen](chosen, arguments.out, arguments.workers)
        (SCENARIOS / f"{chosen}.toml").write_text(text + "\n", encoding="utf-8")
