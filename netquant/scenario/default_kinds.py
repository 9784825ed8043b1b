"""Choose the law and the quantizer where a scenario does not name them.

The default is the paper's scheme: a homogeneous law, and a quantizer that sends only the direction of the state.
Any key that rules that scheme out selects another.
"""

from netquant.parts.laws import LAWS
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.quantizers import QUANTIZERS, implied_kind
from netquant.parts.quantizers.base import Quantizer
from netquant.scenario.kind_tables import make_kind
from netquant.scenario.plant_forms import ResolvedPlant
from netquant.scenario.schema import Tables

# The keys of [controller] that imply a law.
_HOMOGENEOUS_KEYS = ("P", "mu", "settling_time")
_LINEAR_KEYS = ("K", "Q", "R")
_OTHER_LAWS_KEYS = {"pid": ("Kp", "Ki", "Kd"), "dynamic": ("A", "B", "C", "D")}


def choose_quantizer(tables: Tables, plant: ResolvedPlant) -> Quantizer:
    """Return the scenario's quantizer. A kind other than the paper's is also written into the table."""
    table, obstacle = tables.quantizer, _why_a_direction_is_not_enough(tables, plant)
    if not table.given("kind") and (obstacle or _law_needs_values(tables, plant)):
        table.kind = implied_kind(table.model_fields_set, tables.encoder.innovation, tables.reference is not None)
    quantizer = make_kind(table, QUANTIZERS, table.kind)
    if obstacle and not quantizer.sends_state:
        raise ValueError(
            f'quantizer.kind: "{quantizer.kind}" sends the direction of the whole state, but {obstacle}; '
            'use "polar", "uniform", "logarithmic" or "none"'
        )
    return quantizer


def choose_laws(tables: Tables, plant: ResolvedPlant, quantizer: Quantizer) -> tuple[Law, DesignedLaw]:
    """Return the law that runs and the law whose gains are designed. They differ if the first has no design."""
    table = tables.controller
    if not quantizer.sends_state or table.given(*_HOMOGENEOUS_KEYS):
        default = "homogeneous"
    elif table.given(*_LINEAR_KEYS) or plant.model.step_ns or _why_a_direction_is_not_enough(tables, plant):
        default = "linear"
    else:
        default = "homogeneous" if quantizer.provable else "linear"
    law = make_kind(table, LAWS, _requested_law(tables) or default)
    designed = law if isinstance(law, DesignedLaw) else make_kind(table, LAWS, default)
    assert isinstance(designed, DesignedLaw)
    designed.check(quantizer)
    return law, designed


def _requested_law(tables: Tables) -> str | None:
    """Return the law that the scenario names, or that keys such as Kp leave no doubt about."""
    table = tables.controller
    return table.kind or next((kind for kind, keys in _OTHER_LAWS_KEYS.items() if table.given(*keys)), None)


def _law_needs_values(tables: Tables, plant: ResolvedPlant) -> bool:
    """Return whether the scenario asks for a law that cannot act on a direction alone."""
    law = _requested_law(tables)
    if law not in (None, "homogeneous", "plugin"):
        return True
    if law == "homogeneous" or tables.controller.given(*_HOMOGENEOUS_KEYS):
        return False
    return bool(tables.controller.given("K") or plant.model.step_ns)


def _why_a_direction_is_not_enough(tables: Tables, plant: ResolvedPlant) -> str | None:
    if plant.measures_output:
        return "only y is measured"
    if tables.reference is not None:
        return "only the controller knows the reference"
    if tables.encoder.schedule != "all":
        return "encoder.schedule sends one value at a time"
    return None
