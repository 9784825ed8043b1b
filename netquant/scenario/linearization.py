"""A nonlinear plant's sizes, and its linearization at the origin."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.plugins import Context, construct, describe_failure, load_class
from netquant.core.size_limits import MAX_STATES
from netquant.core.types import Array, length
from netquant.parts.plants.nonlinear import returned_rates
from netquant.readers.files import Origin
from netquant.readers.system_objects import NonlinearSystem
from netquant.scenario.schema import PlantTable

_STEP = 1e-6
_BENT = 1e-6  # an output that strays this far from its tangent, as a share, is not linear


def _jacobian(function: Callable[[Array], Array], size: int) -> Array:
    """At zero. A slope that shrinks with the step is that of a higher power, and so is zero."""
    coarse, fine = (
        np.column_stack([(function(step * axis) - function(-step * axis)) / (2 * step) for axis in np.eye(size)])
        for step in (4 * _STEP, _STEP)
    )
    return np.where(np.abs(fine) < np.abs(coarse) / 2, 0.0, fine)


def _count_inputs(user: Any, n: int) -> int:
    """The fewest that it does not trip over."""
    for m in range(1, MAX_STATES + 1):
        with suppress(IndexError, ValueError):
            returned_rates(user.derivative(0.0, np.zeros(n), np.zeros(m)), n)
            return m
    return 1  # and the next call shows the cause


def _outputs(user: Any, n: int, m: int) -> dict[str, Any]:
    def output(joint: Array) -> Array:
        return np.asarray(user.output(joint[:n], joint[n:]), float)

    tangent, point = _jacobian(output, n + m), np.linspace(0.3, 0.7, n + m)
    if not length(output(point) - tangent @ point) <= _BENT * length(np.abs(tangent) @ point):
        return {"C": InputError("its output is not linear in the state; give plant.C, or measure the state")}
    return {"C": tangent[:, :n], "D": tangent[:, n:]}


def _examine(user: Any, table: PlantTable, origin: Origin, is_system: bool) -> dict[str, Any]:
    sizes = [len(np.atleast_1d(table.A))] if table.A is not None else []
    sizes += [np.size(own) for own in (table.x0, table.names) if own is not None]
    n = getattr(user, "states", None) if is_system or not sizes else sizes[0]
    if not isinstance(n, int):
        raise InputError("plant.x0: it is missing; add it, so that the number of states is known")
    m = getattr(user, "inputs", None)
    m = m if isinstance(m, int) else _count_inputs(user, n) if table.B is None else max(table.B.size // n, 1)
    if not (0 < n <= MAX_STATES and 0 < m <= MAX_STATES):
        raise InputError(f"plant.class: it has {n} states and {m} inputs, and each must be from 1 to {MAX_STATES}")

    def rates(joint: Array) -> Array:
        return returned_rates(user.derivative(0.0, joint[:n], joint[n:]), n).copy()

    found = _outputs(user, n, m) if is_system and user.output else {}
    if table.A is not None and table.B is not None:
        return found
    tangent, drift = _jacobian(rates, n + m), rates(np.zeros(n + m))
    if not np.isfinite(tangent).all():
        raise InputError("plant.class: derivative() is not finite around the origin; give plant.A and plant.B")
    if length(drift) > 1e-9 * np.abs(tangent).max():
        origin.warnings.append(
            f"The origin is not an equilibrium of plant.class: there x' = {drift.round(6).tolist()}. "
            "The design leaves that out; measure x and u from the operating point."
        )
    return found | {"A": tangent[:, :n], "B": tangent[:, n:]}


def linearize(table: PlantTable, origin: Origin, period: float) -> dict[str, Any]:
    """A and B, unless the table has both; and an nlsys's C and D."""
    path = str(table.class_path)
    try:
        kind = origin.objects.get(path) or load_class(path, [origin.folder, Path.cwd()])
    except InputError as error:
        raise ValueError(f"plant.class: {error}") from None
    try:
        with np.errstate(all="ignore"):
            user = construct(kind, Context(np.random.default_rng(0), period), table.options)
            return _examine(user, table, origin, isinstance(kind, NonlinearSystem))
    except InputError:
        raise
    except Exception as error:
        raise ValueError(f"plant.class: {describe_failure(path, error)}") from None
