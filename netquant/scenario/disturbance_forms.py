"""Turn [plant.disturbance], or a list of such tables, into the sum of what acts on x', and the kicks.

Bad input raises ValueError("key: problem; fix").
"""

from typing import NamedTuple

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import NS
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.disturbances.kick import Kick
from netquant.parts.disturbances.summed import DisturbanceSum
from netquant.readers.values import as_matrix, as_vector
from netquant.scenario.kind_tables import make_kind
from netquant.scenario.plant_forms import ResolvedPlant
from netquant.scenario.schema import NO_DISTURBANCE, DisturbanceTable, PlantTable


class ResolvedDisturbances(NamedTuple):
    """All of a scenario's disturbances."""

    by_key: dict[str, Disturbance]  # each by its dotted key
    summed: DisturbanceSum | None
    kicks: tuple[Kick, ...]


def resolve_disturbances(plant_table: PlantTable, plant: ResolvedPlant) -> ResolvedDisturbances:
    """Check the disturbances' tables, give their arrays their shapes, and return the disturbances."""
    tables = {key: table for key, table in plant_table.disturbances.items() if table.kind != NO_DISTURBANCE}
    if not tables:
        plant_table.disturbance = None
    by_key = {key: _resolve(key, table, plant) for key, table in tables.items()}
    kicks = tuple(each for each in by_key.values() if isinstance(each, Kick))
    parts = tuple(each for each in by_key.values() if not isinstance(each, Kick))
    signals = sum(part.signals(plant.model.B) for part in parts)
    if signals > MAX_STATES:
        raise ValueError(f"plant.disturbance: together they have {signals} signals; the limit is {MAX_STATES}")
    return ResolvedDisturbances(by_key, DisturbanceSum(parts) if parts else None, kicks)


def _resolve(key: str, table: DisturbanceTable, plant: ResolvedPlant) -> Disturbance:
    kind, model = DISTURBANCES[table.kind], plant.model
    if table.matrix is not None:
        table.matrix = as_matrix(table.matrix, f"{key}.matrix", len(model.B), None, "one for each state")
    required = [name for name, field in kind.model_fields.items() if field.is_required()]
    for name in required if kind.is_plugin else ["amplitude", *required]:
        if getattr(table, name) is None:
            raise ValueError(f"{key}.{name}: it is missing; add it")
    if table.amplitude is not None:
        each = "column of its matrix" + (", which is B unless it is given" if table.matrix is None else "")
        columns = (model.B if table.matrix is None else table.matrix).shape[1]
        table.amplitude = as_vector(table.amplitude, f"{key}.amplitude", columns, each, broadcast=True)
    disturbance = make_kind(table, DISTURBANCES, table.kind)
    if isinstance(disturbance, Kick):
        if table.matrix is None:  # a discrete model holds B in delta form
            disturbance.matrix = model.B * (model.step_ns / NS or 1.0)
    elif table.matrix is not None:
        disturbance.matrix = plant.to_derivative @ table.matrix
    return disturbance
