"""Plants from .json, .npz and .mat files."""

import io
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.readers.files import read_bytes, read_json
from netquant.readers.section import canonical, suggest
from netquant.readers.values import numeric_array

# A plant's keys, and the names under which files hold them.
SPELLINGS: dict[str, tuple[str, ...]] = {key: (key.lower(),) for key in ("A", "B", "C", "D", "E", "x0", "num", "den")}
SPELLINGS |= {"dt": ("dt", "ts", "tsam"), "names": ("names", "statename", "stname", "state_names")}
_OBJECT = "a MATLAB object"


def _from_npz(content: bytes) -> dict[str, Any]:
    if any(member.file_size > MAX_DATA_FILE_BYTES for member in zipfile.ZipFile(io.BytesIO(content)).infolist()):
        raise ValueError("an array in it is beyond the size limit")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        variables: dict[str, Any] = dict.fromkeys(archive.files, "a pickled object")
        for name in variables:
            with suppress(ValueError):
                variables[name] = archive[name]
        return variables


def _from_struct(value: Any) -> Any:
    if getattr(value.dtype, "names", None) and value.size == 1:
        fields = {field: value[field].item() for field in value.dtype.names}
        inherited = _from_struct(fields.pop("lti")) if "lti" in fields else {}  # Octave keeps the step there
        return fields | inherited if isinstance(inherited, dict) else fields
    return value


def _from_mat(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque, MatReadWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MatReadWarning)  # every object is read under the one name "None"
        found = {name: value for name, value in loadmat(io.BytesIO(content)).items() if not name.startswith("__")}
    return {
        _OBJECT if isinstance(value, MatlabOpaque) else name: None
        if isinstance(value, MatlabOpaque)
        else _from_struct(value)
        for name, value in found.items()
    }


_BINARY_FORMATS = {
    ".npz": (_from_npz, "numpy.savez(file, A=A, B=B)"),
    ".mat": (_from_mat, "save(file, 'A', 'B', '-v7')"),
}


def _variables(path: Path, notes: list[str]) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix == ".json":
        return read_json(path, MAX_DATA_FILE_BYTES, notes)
    if suffix not in _BINARY_FORMATS:
        raise InputError(f"{path}: a plant file must end in .json, .npz or .mat")
    (read, command), content = _BINARY_FORMATS[suffix], read_bytes(path, MAX_DATA_FILE_BYTES)
    try:
        return read(content)
    except Exception as error:  # these readers raise many kinds for a damaged file
        raise InputError(f"{path}: cannot read it ({error}); write it with {command}") from None


def _by_key(table: Mapping[str, Any]) -> dict[str, Any]:
    """If there are both A and a, the capital is the matrix."""
    named = {canonical(name): table[name] for name in sorted(table, reverse=True)}
    return {key: named[name] for key, names in SPELLINGS.items() for name in reversed(names) if name in named}


def _picked(path: Path, variables: dict[str, Any], picks: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    flat = dict(variables)
    for name, table in variables.items():
        if isinstance(table, Mapping):
            flat |= {f"{name}.{field}": value for field, value in table.items()}
    for key, name in picks:
        if name not in flat:
            raise InputError(f'{path}: it has no variable "{name}" for plant.variables.{key}; {suggest(name, flat)}')
    return {key: flat[name] for key, name in picks}


def _is_whole(table: Mapping[str, Any]) -> bool:
    return {"A", "B"} <= table.keys() or {"num", "den"} <= table.keys()


def _complaint(variables: dict[str, Any], found: Mapping[str, Any], models: int) -> str:
    held = ", ".join(variables) or "nothing"
    if list(variables) == [_OBJECT]:
        return f"it holds {_OBJECT}, which only MATLAB can read; save the matrices from [A, B, C, D] = ssdata(sys)"
    if models > 1:
        first = next(
            name for name, table in variables.items() if isinstance(table, Mapping) and _is_whole(_by_key(table))
        )
        return (
            f'it holds several models ({held}); pick one like plant.variables = {{ A = "{first}.A", B = "{first}.B" }}'
        )
    missing = [key for key in "AB" if key not in found]
    likely = {key: next((name for name in variables if name.upper().startswith(key)), "name") for key in missing}
    picks = ", ".join(f'{key} = "{name}"' for key, name in likely.items())
    return (
        f"it has no matrix named {' or '.join(missing)}, but holds {held}; say which is meant, like "
        f"plant.variables = {{ {picks} }}, and for a discrete-time model add plant.dt"
    )


def _names(value: Any) -> list[str] | None:
    """MATLAB's are cells, each an array of one text, or of none."""
    names = ["".join(map(str, np.ravel(cell))).strip() for cell in np.ravel(np.asarray(value, dtype=object))]
    return names if all(names) else None


def read_plant(path: Path, picks: tuple[tuple[str, str], ...] = ()) -> dict[str, Any]:
    """By the keys of a scenario. The variables may stand in one struct or nested object.

    `dt` is True if the model is discrete and does not say its step. An unreadable C, D or E is given as its error,
    since it may be something else of that name. `warnings` are about the names.
    """
    notes: list[str] = []
    variables = _variables(path, notes)
    found = _by_key(variables) | (picked := _picked(path, variables, picks))
    nested = {name: _by_key(table) for name, table in variables.items() if isinstance(table, Mapping)}
    nested = {name: table for name, table in nested.items() if _is_whole(table)}
    if (home := dict(picks).get("A", "").rpartition(".")[0]) in nested:
        found |= nested[home] | picked
    elif not _is_whole(found) and len(nested) == 1:
        found |= next(iter(nested.values())) | picked
    if not _is_whole(found):
        raise InputError(f"{path}: {_complaint(variables, found, len(nested))}")
    needed, unused = (("A", "B"), ("num", "den"))[:: 1 if {"A", "B"} <= found.keys() else -1]
    plant: dict[str, Any] = {"names": _names(found.pop("names", ""))}
    for key, value in found.items():
        try:
            if key not in unused and (key in needed or (value is not None and np.size(value) > 0)):
                plant[key] = numeric_array(-float(value) if isinstance(value, bool) and key == "dt" else value)
        except ValueError as error:
            plant[key] = InputError(f"{path}: {key}: {error}")
            if key not in ("C", "D", "E"):
                raise plant[key] from None
    plant["warnings"] = notes if plant["names"] else []
    if "dt" in plant:
        step = float(plant["dt"].flat[0])
        plant["dt"] = None if step in (0, -2) else True if step < 0 else step  # Octave's -2 is a plain gain
    return plant
