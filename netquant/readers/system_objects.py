"""Models from python-control and SciPy objects, which are recognised by their attributes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from netquant.core.errors import InputError
from netquant.core.plugins import Context
from netquant.core.types import Array
from netquant.readers.transfer_functions import realize


@dataclass
class NonlinearSystem:
    """An `nlsys`, which is called like a plant's class."""

    system: Any
    path: ClassVar[str] = "__main__:nlsys"  # its name in a stored scenario

    def __call__(self, context: Context, **params: Any) -> Any:
        system, own = self.system, params or None
        return SimpleNamespace(
            derivative=lambda time, x, u: system.dynamics(time, x, u, own),
            states=system.nstates,
            inputs=system.ninputs,
            output=self._output(own) if system.outfcn else None,
        )

    def _output(self, params: Any) -> Callable[[Array, Array], Array]:
        return lambda x, u: np.ravel(self.system.output(0.0, x, u, params))


def _matrices(system: Any) -> dict[str, Any]:
    if all(hasattr(system, key) for key in "AB"):
        found = {key: np.asarray(getattr(system, key)) for key in "ABCD" if hasattr(system, key)}
        return {key: matrix for key, matrix in found.items() if matrix.size}
    if hasattr(system, "to_tf") and not hasattr(
        system, "ninputs"
    ):  # SciPy's have one input, and a row of `num` for each output
        nums = np.atleast_2d((transfer := system.to_tf()).num)
        return realize([[num] for num in nums], [[transfer.den]] * len(nums))
    if hasattr(system, "num") and hasattr(system, "den"):
        return realize(system.num, system.den)
    if hasattr(system, "dynamics"):
        if system.dt:
            raise ValueError("a nonlinear system must be in continuous time")
        return {"class": NonlinearSystem(system)}
    raise ValueError("it must be a state-space model, a transfer function or an nlsys of python-control or SciPy")


def from_system(system: Any) -> dict[str, Any]:
    """By the keys of a scenario. `dt` is True if the model is discrete and does not say its step."""
    try:
        found = _matrices(system)
    except ValueError as error:
        raise InputError(str(error)) from None
    labels = list(getattr(system, "state_labels", None) or ())
    named = labels and not all(re.search(r"x\[\d+\]$", label) for label in labels)
    is_transfer = "class" not in found and not hasattr(system, "A")
    return found | {
        "dt": getattr(system, "dt", None) or None,
        "names": labels if named else None,
        "transfer": is_transfer,
    }
