"""Plants from .json, .npz and .mat files, and from state-space objects."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.limits import MAX_DATA_FILE_BYTES
from netquant.core.types import Array
from netquant.reading.files import read_bytes, read_json
from netquant.reading.section import canonical
from netquant.reading.values import numeric_array

_WANTED = ("a", "b", "x0", "dt", "ts")
_DISCRETE = "it is a discrete-time model; give the continuous-time A and B (MATLAB's d2c makes them)"


def _from_npz(content: bytes) -> dict[str, Any]:
    if any(member.file_size > MAX_DATA_FILE_BYTES for member in zipfile.ZipFile(io.BytesIO(content)).infolist()):
        raise ValueError("an array in it is beyond the size limit")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {name: archive[name] if canonical(name) in _WANTED else None for name in archive.files}


def _from_mat(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    variables = {name: value for name, value in loadmat(io.BytesIO(content)).items() if not name.startswith("__")}
    for name, value in variables.items():
        if getattr(value.dtype, "names", None) and value.size == 1:
            variables[name] = {field: value[field].item() for field in value.dtype.names}
    return variables


_BINARY_FORMATS = {
    ".npz": (_from_npz, "numpy.savez(file, A=A, B=B)"),
    ".mat": (_from_mat, "save(file, 'A', 'B', '-v7')"),
}


def _variables(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix == ".json":
        return read_json(path, MAX_DATA_FILE_BYTES)
    if suffix not in _BINARY_FORMATS:
        raise InputError(f"{path}: a plant file must end in .json, .npz or .mat")
    (read, command), content = _BINARY_FORMATS[suffix], read_bytes(path, MAX_DATA_FILE_BYTES)
    try:
        return read(content)
    except Exception as error:  # these readers raise many kinds for a damaged file
        raise InputError(f"{path}: cannot read it ({error}); write it with {command}") from None


def _by_name(table: Mapping[str, Any]) -> dict[str, Any]:
    """If there are both A and a, the capital is the matrix."""
    return {canonical(name): table[name] for name in sorted(table, reverse=True)}


def read_plant(path: Path) -> dict[str, Array]:
    """A, B and, if the file has one, x0. They may stand in one struct or nested object."""
    variables = _variables(path)
    tables = [_by_name(table) for table in (variables, *variables.values()) if isinstance(table, Mapping)]
    complete = [table for table in tables if "a" in table and "b" in table]
    if not complete or (len(complete) > 1 and complete[0] is not tables[0]):
        raise InputError(
            f"{path}: it needs one pair of matrices named A and B, but holds {', '.join(variables) or 'nothing'}; "
            "from a MATLAB ss object, get them with [A, B] = ssdata(sys)"
        )
    found, plant = tables[0] | complete[0], {}
    for key in ("A", "B", "x0", "dt", "Ts"):
        value = found.get(key.lower())
        try:
            if value is not None and (key in ("A", "B") or np.size(value) > 0):
                plant[key] = numeric_array(float(value) if isinstance(value, bool) and key == "dt" else value)
        except ValueError as error:
            raise InputError(f"{path}: {key}: {error}") from None
    for key in ("dt", "Ts"):
        if np.any(plant.pop(key, 0)):
            raise InputError(f"{path}: {key} is not 0, so {_DISCRETE}")
    return plant


def from_system(system: Any) -> dict[str, Any]:
    """A and B of a python-control or SciPy state-space object."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise InputError("it must be a state-space object; convert it with control.ss(...) or .to_ss()")
    if getattr(system, "dt", None):
        raise InputError(_DISCRETE)
    return {"A": np.asarray(system.A), "B": np.asarray(system.B)}
