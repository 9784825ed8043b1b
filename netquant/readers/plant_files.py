"""Plants from .json, .npz and .mat files.

A file holds named variables, and a model's may stand together in a struct or a nested object. This module finds which
variable is meant for each key of [plant].
"""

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
from netquant.readers.section import canonical_key, suggest
from netquant.readers.values import numeric_array

# A file may hold each key of a plant under these names, in any letter case. The first that it has is used.
VARIABLE_NAMES: dict[str, tuple[str, ...]] = {
    key: (key.lower(),) for key in ("A", "B", "C", "D", "E", "x0", "num", "den")
}
VARIABLE_NAMES |= {"dt": ("dt", "ts", "tsam"), "names": ("names", "statename", "stname", "state_names")}
_MATLAB_OBJECT = "a MATLAB object"  # Messages call a variable so if SciPy can read neither it nor its name.
_OCTAVE_STATIC_GAIN = -2  # Octave gives this as the sampling time of a plain gain.


def _read_npz(content: bytes) -> dict[str, Any]:
    """Return the arrays of an .npz file. Pickled objects are not loaded, because that can run code."""
    if any(member.file_size > MAX_DATA_FILE_BYTES for member in zipfile.ZipFile(io.BytesIO(content)).infolist()):
        raise ValueError("an array in it is beyond the size limit")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        variables: dict[str, Any] = dict.fromkeys(archive.files, "a pickled object")
        for name in variables:
            with suppress(ValueError):
                variables[name] = archive[name]
        return variables


def _unpack_struct(value: Any) -> Any:
    """Return a MATLAB struct as a dict, and anything else as it is."""
    if not getattr(value.dtype, "names", None) or value.size != 1:
        return value
    fields = {field: value[field].item() for field in value.dtype.names}
    inherited = _unpack_struct(fields.pop("lti")) if "lti" in fields else {}  # Octave keeps the sampling time there.
    return fields | inherited if isinstance(inherited, dict) else fields


def _read_mat(content: bytes) -> dict[str, Any]:
    """Return the variables of a .mat file."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque, MatReadWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MatReadWarning)  # SciPy reads every object under the one name "None".
        loaded = {name: value for name, value in loadmat(io.BytesIO(content)).items() if not name.startswith("__")}
    variables: dict[str, Any] = {}
    for name, value in loaded.items():
        if isinstance(value, MatlabOpaque):
            variables[_MATLAB_OBJECT] = None
        else:
            variables[name] = _unpack_struct(value)
    return variables


def _read_variables(path: Path, encoding_warnings: list[str]) -> dict[str, Any]:
    """Return all variables in a file, by name."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        return read_json(path, MAX_DATA_FILE_BYTES, encoding_warnings)
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: a plant file must end in .json, .npz or .mat")
    content = read_bytes(path, MAX_DATA_FILE_BYTES)
    try:
        return _read_npz(content) if suffix == ".npz" else _read_mat(content)
    except Exception as error:  # NumPy and SciPy raise many kinds of error for a damaged file.
        command = "numpy.savez(file, A=A, B=B)" if suffix == ".npz" else "save(file, 'A', 'B', '-v7')"
        raise InputError(f"{path}: cannot read it ({error}); write it with {command}") from None


def _match_names(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables that are named like a plant's keys, by those keys. Of A and a, the capital is the matrix."""
    by_name = {canonical_key(name): variables[name] for name in sorted(variables, reverse=True)}
    return {key: by_name[name] for key, names in VARIABLE_NAMES.items() for name in reversed(names) if name in by_name}


def _is_model(table: Mapping[str, Any]) -> bool:
    return {"A", "B"} <= table.keys() or {"num", "den"} <= table.keys()


def _explain_no_model(variables: dict[str, Any], model: Mapping[str, Any], nested_models: list[str]) -> str:
    """Say why no model was found among the variables, and how to name one."""
    held = ", ".join(variables) or "nothing"
    if list(variables) == [_MATLAB_OBJECT]:
        return f"it holds {held}, which only MATLAB can read; save the matrices from [A, B, C, D] = ssdata(sys)"
    if len(nested_models) > 1:
        picks = f'A = "{nested_models[0]}.A", B = "{nested_models[0]}.B"'
        return f"it holds several models ({held}); pick one like plant.variables = {{ {picks} }}"
    missing = [key for key in "AB" if key not in model]
    likely = {key: next((name for name in variables if name.upper().startswith(key)), "name") for key in missing}
    picks = ", ".join(f'{key} = "{name}"' for key, name in likely.items())
    return (
        f"it has no matrix named {' or '.join(missing)}, but holds {held}; say which is meant, like "
        f"plant.variables = {{ {picks} }}, and for a discrete-time model add plant.dt"
    )


def _find_model(path: Path, variables: dict[str, Any], picks: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    """Return a model's variables by key: those that the user picked, then those of its struct, then the others."""
    structs = {name: struct for name, struct in variables.items() if isinstance(struct, Mapping)}
    by_path = variables | {f"{name}.{field}": struct[field] for name, struct in structs.items() for field in struct}
    for key, name in picks:
        if name not in by_path:
            raise InputError(f'{path}: it has no variable "{name}" for plant.variables.{key}; {suggest(name, by_path)}')
    picked = {key: by_path[name] for key, name in picks}
    model = _match_names(variables) | picked

    nested_models = [name for name, struct in structs.items() if _is_model(_match_names(struct))]
    struct_of_A = dict(picks).get("A", "").rpartition(".")[0]
    if struct_of_A in nested_models:
        model |= _match_names(structs[struct_of_A]) | picked
    elif not _is_model(model) and len(nested_models) == 1:
        model |= _match_names(structs[nested_models[0]]) | picked
    if not _is_model(model):
        raise InputError(f"{path}: {_explain_no_model(variables, model, nested_models)}")
    return model


def _state_names(value: Any) -> list[str] | None:
    """Return the names of the states, unless one is empty. MATLAB's are cells, each an array of one text or none."""
    names = ["".join(map(str, np.ravel(cell))).strip() for cell in np.ravel(np.asarray(value, dtype=object))]
    return names if all(names) else None


def _sampling_time(value: float) -> float | bool | None:
    """Return None for continuous time, and True for a negative value, by which MATLAB leaves the time unspecified."""
    if value in (0, _OCTAVE_STATIC_GAIN):
        return None
    return True if value < 0 else value


def read_plant(path: Path, picks: tuple[tuple[str, str], ...] = ()) -> dict[str, Any]:
    """Return a file's model by the keys of [plant]. `picks` has a pair (key, variable) for each of plant.variables.

    `dt` is True if the model is discrete and does not give its sampling time. An unreadable C, D or E is returned as
    its error, since it may be something else of that name. `warnings` lists doubts about the names of the states.
    """
    encoding_warnings: list[str] = []
    model = _find_model(path, _read_variables(path, encoding_warnings), picks)
    if {"A", "B"} <= model.keys():
        required, ignored = ("A", "B"), ("num", "den")
    else:
        required, ignored = ("num", "den"), ("A", "B")
    if isinstance(model.get("dt"), bool):  # python-control writes True where MATLAB writes -1.
        model["dt"] = -1.0 if model["dt"] else 0.0
    names = _state_names(model.pop("names", ""))
    plant: dict[str, Any] = {"names": names, "warnings": encoding_warnings if names else []}
    for key, value in model.items():
        try:
            if key in required or (key not in ignored and value is not None and np.size(value) > 0):
                plant[key] = numeric_array(value)
        except ValueError as error:
            plant[key] = InputError(f"{path}: {key}: {error}")
            if key not in ("C", "D", "E"):
                raise plant[key] from None
    if "dt" in plant:
        plant["dt"] = _sampling_time(float(plant["dt"].flat[0]))
    return plant
