"""Which law and quantizer a scenario means, where it does not name them."""

from netquant.core.errors import InputError
from netquant.parts.laws import LAWS
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.quantizers import QUANTIZERS, implied_kind
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.system_objects import from_system
from netquant.readers.values import numeric_array
from netquant.scenario.plant_forms import PlantFacts, transfer_matrices
from netquant.scenario.schema import ControllerTable, Tables

_HOMOGENEOUS_KEYS = frozenset(("P", "mu", "settling_time"))
_NAMING_KEYS = {"pid": {"Kp", "Ki", "Kd"}, "dynamic": {"A", "B", "C", "D"}}


def fetch_controller(table: ControllerTable) -> None:
    """Turn a transfer function or an object into the table's matrices."""
    given = {key: getattr(table, key) for key in table.given("system", "num", "den")}
    if not given:
        return
    key = next(iter(given))
    if table.given("A", "B", "C", "D") or (key == "system" and len(given) > 1):
        raise ValueError(f"controller.{key}: the controller is given twice; keep this, or its other form")
    if key != "system" and len(given) == 1:
        raise ValueError(f"controller.{'den' if key == 'num' else 'num'}: it is missing; give both num and den")
    try:
        found = (
            from_system(given[key]) if key == "system" else transfer_matrices(given["num"], given["den"], "controller")
        )
    except InputError as error:
        raise ValueError(f"controller.system: {error}") from None
    if "class" in found:
        raise ValueError('controller.system: it must be linear; for any other, use kind = "plugin"')
    if found.get("dt") is True and not table.given("dt"):
        raise ValueError("controller.system: it is discrete and does not say its step; add controller.dt")
    values = {name: numeric_array(found[name]) for name in "ABCD" if name in found}
    for name, value in (values | {"dt": found["dt"]} if found.get("dt") and not table.given("dt") else values).items():
        setattr(table, name, value)
    for name in given:
        setattr(table, name, None)
        table.model_fields_set.remove(name)


def _why_a_direction_will_not_do(tables: Tables, plant: PlantFacts) -> str | None:
    if plant.measures_output:
        return "only y is measured"
    if tables.reference is not None:
        return "only the controller knows the reference"
    return "encoder.schedule sends one value at a time" if tables.encoder.schedule != "all" else None


def _designed_kind(quantizer: Quantizer, keys: set[str], beyond_the_paper: bool) -> str:
    if not quantizer.sends_state or _HOMOGENEOUS_KEYS & keys:
        return "homogeneous"
    return "homogeneous" if quantizer.provable and not (beyond_the_paper or {"K", "Q", "R"} & keys) else "linear"


def choose_scheme(tables: Tables, plant: PlantFacts) -> tuple[Quantizer, Law, DesignedLaw]:
    """The paper's, unless the scenario rules that out. The third is the law whose gains are designed."""
    table, keys = tables.controller, tables.controller.model_fields_set
    kind = table.kind or next((kind for kind, naming in _NAMING_KEYS.items() if naming & keys), None)
    obstacle, papers = _why_a_direction_will_not_do(tables, plant), kind == "homogeneous" or _HOMOGENEOUS_KEYS & keys
    gain_alone = "K" in keys and not papers
    other_law = kind not in (None, "homogeneous", "plugin") or gain_alone or (plant.model.step_ns and not papers)
    if not tables.quantizer.given("kind") and (obstacle or other_law):
        tables.quantizer.kind = implied_kind(
            tables.quantizer.model_fields_set, tables.encoder.innovation, tables.reference is not None
        )
    quantizer = tables.quantizer.choose(QUANTIZERS, tables.quantizer.kind)
    if obstacle and not quantizer.sends_state:
        raise ValueError(
            f'quantizer.kind: "{quantizer.kind}" sends the direction of the whole state, but {obstacle}; '
            'use "polar", "uniform", "logarithmic" or "none"'
        )
    implied = _designed_kind(quantizer, keys, bool(obstacle or plant.model.step_ns))
    law = table.choose(LAWS, kind or implied)
    designed = law if isinstance(law, DesignedLaw) else table.choose(LAWS, implied)
    assert isinstance(designed, DesignedLaw)
    designed.check(quantizer)
    return quantizer, law, designed
