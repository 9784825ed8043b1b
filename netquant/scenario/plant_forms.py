"""From the many ways to write a plant to one. What a file or an object holds is copied into the plant's table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, Array, nanoseconds
from netquant.parts.plants.state_space import Model
from netquant.readers.files import Origin
from netquant.readers.plant_files import SPELLINGS, read_plant
from netquant.readers.section import canonical, suggest
from netquant.readers.system_objects import from_system
from netquant.readers.transfer_functions import realize
from netquant.readers.values import numeric_array, shaped, vector
from netquant.scenario.linearization import linearize
from netquant.scenario.schema import PlantTable, Tables

_SINGULAR = 1e13  # E's condition number, once its rows and columns are scaled


@dataclass(frozen=True)
class Nonlinear:
    path: str
    options: dict[str, Any]
    accuracy: float


@dataclass(frozen=True)
class PlantFacts:
    model: Model  # of a nonlinear plant, the one for its design
    x0: Array
    C: Array | None
    measures_output: bool
    names: list[str] | None
    nonlinear: Nonlinear | None
    to_rates: Array  # takes a term on the right of the equation, as it is written, to its share of x'


def _picks(table: PlantTable) -> tuple[tuple[str, str], ...]:
    keys = {canonical(key): key for key in SPELLINGS}
    for key in table.variables or {}:
        if canonical(key) not in keys:
            raise ValueError(f"plant.variables.{key}: unknown key; {suggest(key, SPELLINGS)}")
    return tuple((keys[canonical(key)], name) for key, name in (table.variables or {}).items())


def _fetch(table: PlantTable, origin: Origin) -> tuple[str, dict[str, Any]]:
    """The key that names a file or an object, and what that holds."""
    ways = [table.given("file"), table.given("system"), table.given("num", "den"), table.given("A", "B")]
    if len(given := [way[0] for way in ways if way]) > 1:
        raise ValueError(f"plant.{given[0]}: the plant is given twice; keep this, or plant.{given[1]}")
    if table.variables is not None and table.file is None:
        raise ValueError("plant.variables: it picks from a file; add plant.file")
    source, picks = "system" if table.file is None else "file", _picks(table)
    try:
        if table.file is not None:
            found = origin.read(str(table.file), read_plant, picks)[1]
        else:
            found = {} if table.system is None else from_system(table.system)
            found |= {key: numeric_array(found[key]) for key in "AB" if key in found}
    except ValueError as error:
        raise ValueError(f"plant.{source}: {error}") from None
    table.file = table.system = table.variables = None
    return source, {key: value for key, value in found.items() if value is not None}


def _adopt(table: PlantTable, found: dict[str, Any], source: str, origin: Origin) -> None:
    """The scenario's own keys win."""
    origin.warnings += found.get("warnings", [])
    E, n = found.get("E"), len(np.atleast_1d(found.get("A", ())))
    if E is not None and (isinstance(E, InputError) or np.atleast_2d(E).shape != (n, n)):
        origin.warnings.append(f"The E in plant.{source} is not used: it is not {n} by {n}, as in E x' = Ax + Bu.")
        del found["E"]
    if found.get("dt") is True and table.dt is None:
        raise ValueError(f"plant.{source}: it is a discrete-time model that does not say its step; add plant.dt")
    if "names" in found and n and len(set(found["names"])) != n:
        origin.warnings.append(f"The names in plant.{source} are not used: they are not one for each state.")
        del found["names"]
    for key in ("A", "B", "x0", "E", "num", "den", "dt", "names"):
        if key in found and getattr(table, key) is None:
            setattr(table, key, found[key])
    if "class" in found:
        table.class_path = origin.register_class(found["class"])


def _transfer_function(table: PlantTable) -> dict[str, Array]:
    if table.num is None or table.den is None:
        raise ValueError(f"plant.{'num' if table.num is None else 'den'}: it is missing; give both num and den")
    for key in table.given("C", "D", "E"):
        raise ValueError(f"plant.{key}: a transfer function has no {key} of its own; remove it, or give A and B")
    return transfer_matrices(table.num, table.den, "plant")


def transfer_matrices(num: Array, den: Array, prefix: str) -> dict[str, Array]:
    for key, polynomial in (("num", num), ("den", den)):
        if polynomial.ndim == 2 and min(polynomial.shape) > 1:
            raise ValueError(
                f"{prefix}.{key}: it must be one list of coefficients; for several channels, give matrices"
            )
    try:
        with np.errstate(all="ignore"):
            return realize([[num]], [[den]])
    except ValueError as error:
        raise ValueError(f"{prefix}.num, {prefix}.den: {error}") from None


def _matrices(table: PlantTable, derived: dict[str, Any]) -> tuple[Array, Array]:
    if "D" in derived and "C" not in derived:
        raise ValueError("plant.den: the plant has no state; give it a pole")
    for key in "AB":
        if getattr(table, key) is None and key not in derived:
            raise ValueError(
                f"plant.{key}: it is missing; add it, or give plant.file, plant.num and plant.den, or plant.class"
            )
    n = len(np.atleast_1d(derived["A"] if table.A is None else table.A))
    if table.A is not None:
        table.A = shaped(table.A, "plant.A", n, n, "A is square")
    if table.B is not None:
        table.B = shaped(table.B, "plant.B", n, None, "one for each state")
    return derived["A"] if table.A is None else table.A, derived["B"] if table.B is None else table.B


def _inverse_of_E(table: PlantTable, n: int) -> Array:
    assert table.E is not None
    table.E = E = shaped(table.E, "plant.E", n, n, "like A")
    rows = E / np.maximum(np.abs(E).max(axis=1, keepdims=True), 1e-300)
    if not np.linalg.cond(rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)) < _SINGULAR:
        raise ValueError("plant.E: it is singular, so some states are algebraic; solve for those, and leave them out")
    return np.linalg.inv(E)


def in_rates(A: Array, B: Array, to_rates: Array, step_ns: int) -> Model:
    """From matrices as they are written."""
    return Model(to_rates @ A - np.eye(len(A)) * (NS / step_ns if step_ns else 0.0), to_rates @ B, step_ns)


def _outputs(tables: Tables, offered: dict[str, Any], source: str, n: int, origin: Origin) -> Array | None:
    """A transfer function's C counts as written in the scenario."""
    table, measures, C, D = tables.plant, tables.sensor.measures, offered.get("C"), offered.get("D")
    if table.C is None and C is not None and not (measures == "output" or offered.get("transfer")):
        if measures is None and not np.array_equal(C, np.eye(n)):
            origin.warnings.append(
                f"The C in plant.{source} is not used, and the whole state is measured; "
                'set sensor.measures to "output" to send only y = Cx, or to "state".'
            )
        C = None
    if table.C is not None:
        C, D = table.C, table.D
    if C is None:
        if measures == "output":
            raise ValueError('sensor.measures: "output" needs plant.C, for y = Cx; add it')
        return None
    for unreadable in (own for own in (C, D) if isinstance(own, InputError)):
        raise ValueError(f"plant.{source}: {unreadable}")
    if D is not None and np.any(D):
        raise ValueError(
            f"plant.{'num' if table.num is not None else 'D'}: the input must not reach y at once (D is not 0); "
            "add the sensor's or the actuator's lag to the model"
        )
    C = shaped(numeric_array(C), "plant.C", None, n, "one for each state")
    table.C = C if table.num is None else None
    return C


def settle_plant(tables: Tables, origin: Origin) -> PlantFacts:
    table = tables.plant
    source, found = _fetch(table, origin)
    _adopt(table, found, source, origin)
    step_ns, derived, nonlinear = nanoseconds(min(table.dt or 0.0, MAX_SECONDS)), {}, None
    if table.dt and not step_ns:
        raise ValueError("plant.dt: it must be at least 1 ns, or 0 for continuous time")
    if table.class_path is not None:
        for key in (key for key in ("E", "num", "den", "dt") if np.any(getattr(table, key))):
            raise ValueError(f"plant.{key}: plant.class gives x' itself, in continuous time; remove one of them")
        derived = linearize(table, origin, tables.run.period)
        nonlinear = Nonlinear(table.class_path, table.options, table.accuracy)
    elif table.given("num", "den"):
        derived = _transfer_function(table) | {"transfer": True}
    A, B = _matrices(table, derived or {key: found[key] for key in "CD" if key in found and "A" not in found})
    n = len(A)
    to_rates = (np.eye(n) if table.E is None else _inverse_of_E(table, n)) * (NS / step_ns if step_ns else 1.0)
    if table.x0 is None and tables.reference is None:
        raise ValueError(f"plant.x0: it is missing; add it, with {n} numbers, or give a reference to track")
    if table.x0 is not None:
        table.x0 = vector(table.x0, "plant.x0", n, "state")
    if table.names is not None and len(table.names) != n:
        raise ValueError(f"plant.names: it has {len(table.names)} names, but needs {n}: one for each state")
    C = _outputs(tables, found | derived, source, n, origin)
    return PlantFacts(
        model=in_rates(A, B, to_rates, step_ns),
        x0=np.zeros(n) if table.x0 is None else table.x0,
        C=C,
        measures_output=C is not None and tables.sensor.measures != "state",
        names=table.names,
        nonlinear=nonlinear,
        to_rates=to_rates,
    )
